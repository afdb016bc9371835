"""From a neuron's shape to its dye and its mask, as lists of voxels."""

from dataclasses import dataclass

import numpy as np
from numba import njit, types
from numba.typed import Dict

from fisbe_train.geometry.shapes import Shape
from fisbe_train.simulation.fields import log_uniform, sometimes, waves
from fisbe_train.simulation.neurons import Neuron

_THINNEST_MASK = 1.9  # a radius, in voxels
_MOST_BLUR_IN_MASK = 2.8  # a σ, likewise. Nobody labels all of a long smear
_LEAST_SOMA = 4.5  # likewise. A larger ball has a nucleus
_NUCLEUS = 0.65  # of its radius
_TAG_PROBABILITY = 0.25  # MultiColor FlpOut switches each of its tags on or not


@dataclass(frozen=True)
class Dye:
    """(N,) ascending flat indices, and (N, C) float32: what each gives off in each channel."""

    voxels: np.ndarray
    light: np.ndarray


def draw_color(channels: int, rng: np.random.Generator) -> np.ndarray:
    """(C,), at most 1. Many neurons have one tag alone, and so the same color as others."""
    tags = rng.random(channels) < (_TAG_PROBABILITY if rng.random() < 0.8 else 1)
    tags[rng.integers(channels)] = True
    color = tags * rng.lognormal(0, 0.55, channels)
    return color / color.max()


def gaps(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(N,) the share of the dye that is left at (N, 3) points: 1, but in some short stretches."""
    depth = (waves(points, rng.uniform(15, 50), rng) - rng.uniform(0.9, 2.2)).clip(0)
    return np.exp(-rng.uniform(2, 8) * depth)


def stain(
    neuron: Neuron, shape: Shape, color: np.ndarray, blur: np.ndarray, rng: np.random.Generator
) -> tuple[Dye, np.ndarray]:
    """A neuron's dye, and the flat indices of its mask.

    Args:
        neuron: Its shape.
        shape: The volume's.
        color: (C,) how bright a typical neurite of it should be in each channel, after the blur.
        blur: (3,) the microscope's σ. A mask is about as wide as the neurite then looks.
        rng: For its beads and gaps, and the drift of its color.
    """
    points, radii = neuron.points, neuron.radii
    # Thin neurites are fainter, down to strings that cannot be seen.
    peak = np.minimum(radii / np.median(radii), 2) ** rng.uniform(0, 1.5)
    peak *= np.exp(rng.uniform(0.1, 0.45) * waves(points, rng.uniform(5, 16), rng))
    peak *= np.exp(rng.uniform(0.05, 0.4) * waves(points, rng.uniform(50, 200), rng))
    if rng.random() < 0.6:
        peak *= np.where(radii < _LEAST_SOMA, gaps(points, rng), 1)
    lost_to_blur = 1 + 2 * blur[0] * blur[1] / radii**2

    blurred = np.hypot(radii[:, None], np.minimum(blur, _MOST_BLUR_IN_MASK))
    mask_radii = np.maximum(blurred + 0.5, _THINNEST_MASK)
    nucleus = sometimes(rng, 0.55, 0.4, 0.9)
    voxels, dye, in_mask = fill_balls(
        points, radii, peak * lost_to_blur, mask_radii, nucleus, shape
    )
    order = np.argsort(voxels)
    voxels, dye, in_mask = voxels[order], dye[order], in_mask[order]

    lit = dye > 0
    places = np.stack(np.unravel_index(voxels[lit], shape), axis=1)
    dye = dye[lit] * np.exp(rng.uniform(0.05, 0.45) * waves(places, rng.uniform(5, 10), rng))
    drift, mottling = rng.uniform(0.03, 0.3), sometimes(rng, 0.4, 0.05, 0.35)
    length = log_uniform(rng, 50, 200)
    tints = [drift * waves(places, length, rng) + mottling * waves(places, 12, rng) for _ in color]
    light = dye[:, None] * np.exp(np.stack(tints, axis=1)) * color
    return Dye(voxels[lit], light.astype(np.float32)), voxels[in_mask]


@njit(cache=True, nogil=True)
def fill_balls(
    points: np.ndarray,
    radii: np.ndarray,
    values: np.ndarray,
    mask_radii: np.ndarray,
    nucleus: float,
    shape: Shape,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels in or near any ball, the highest value that a ball gives each, and the mask.

    A ball's edge is one voxel wide. `nucleus` is how much darker a large one is at its center.
    """
    rows = Dict.empty(types.int64, types.int64)
    voxels, filled, in_mask = [0][:0], [0.0][:0], [False][:0]
    for ball in range(len(points)):
        (at_z, at_y, at_x), radius = points[ball], radii[ball]
        reach_z, reach_y, reach_x = mask_radii[ball]
        reach = max(radius + 0.5, reach_z, reach_y, reach_x)
        low = np.maximum(np.ceil(points[ball] - reach), 0).astype(np.int64)
        for z in range(low[0], min(shape[0], int(at_z + reach) + 1)):
            for y in range(low[1], min(shape[1], int(at_y + reach) + 1)):
                for x in range(low[2], min(shape[2], int(at_x + reach) + 1)):
                    dz, dy, dx = z - at_z, y - at_y, x - at_x
                    distance = np.sqrt(dz**2 + dy**2 + dx**2)
                    value = values[ball] * min(1.0, radius + 0.5 - distance)
                    is_in = (dz / reach_z) ** 2 + (dy / reach_y) ** 2 + (dx / reach_x) ** 2 <= 1
                    if value <= 0 and not is_in:
                        continue
                    if radius >= _LEAST_SOMA and distance < _NUCLEUS * radius:
                        value *= 1 - nucleus
                    voxel = (z * shape[1] + y) * shape[2] + x
                    row = rows.setdefault(voxel, len(voxels))
                    if row == len(voxels):
                        voxels.append(voxel)
                        filled.append(0.0)
                        in_mask.append(False)
                    filled[row], in_mask[row] = max(filled[row], value), in_mask[row] or is_in
    return np.array(voxels), np.array(filled), np.array(in_mask)
