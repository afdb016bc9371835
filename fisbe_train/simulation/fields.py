"""Random numbers, and random values that change smoothly in space."""

from collections.abc import Sequence

import numpy as np

_WAVES = 8


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Each factor between `low` and `high` is as likely as any other."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def sometimes(rng: np.random.Generator, probability: float, low: float, high: float) -> float:
    """A value from `low` to `high` with this probability, and else 0."""
    return float(rng.uniform(low, high)) * (rng.random() < probability)


def direction(rng: np.random.Generator) -> np.ndarray:
    """(3,) of length 1."""
    return unit(rng.standard_normal(3))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)


def waves(points: np.ndarray, wavelength: float, rng: np.random.Generator) -> np.ndarray:
    """(N,) float32 with a standard deviation of 1, at (N, 3) points."""
    frequencies = rng.normal(0, 2 * np.pi / wavelength / np.sqrt(3), (3, _WAVES))
    phases = points @ frequencies + rng.uniform(0, 2 * np.pi, _WAVES)
    return np.sin(phases.astype(np.float32)).sum(axis=1) / np.float32(np.sqrt(_WAVES / 2))


class Field:
    """The same for every voxel of a volume. It changes over about `scale` voxels."""

    def __init__(self, shape: Sequence[int], scale: float, rng: np.random.Generator) -> None:
        self.shape, self.scale = tuple(shape), scale
        self.phase = rng.random(3)
        knots = [int(side / scale) + 3 for side in shape]
        self.knots = 1.8 * rng.standard_normal(knots, np.float32)  # interpolation lowers the spread

    def planes(self, span: slice = slice(None)) -> np.ndarray:
        """(planes, Y, X) float32."""
        z, y, x = (np.arange(side) for side in self.shape)
        places = (at / self.scale + phase for at, phase in zip((z[span], y, x), self.phase))
        return interpolate(self.knots, list(places))


def interpolate(values: np.ndarray, places: Sequence[np.ndarray]) -> np.ndarray:
    """(Z, Y, X) values at the given places along each axis, linearly."""
    first = int(np.clip(places[0].min(), 0, len(values) - 1))
    values, places = (
        values[first : int(max(places[0].max(), 0)) + 2],
        [places[0] - first, *places[1:]],
    )
    for axis in (2, 1, 0):
        last = values.shape[axis] - 1
        at = places[axis].clip(0, last)
        low = at.astype(int)
        weight = (at - low).astype(np.float32).reshape(-1, *[1] * (2 - axis))
        below = values.take(low, axis)
        values = below + weight * (values.take(np.minimum(low + 1, last), axis) - below)
    return values
