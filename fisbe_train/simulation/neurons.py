"""The shapes of neurons, as chains of overlapping balls. Lengths are in voxels of about 0.44 µm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from fisbe_train.geometry.shapes import Shape
from fisbe_train.geometry.trees import Tree
from fisbe_train.simulation.fields import direction, log_uniform, sometimes, unit, waves

STEP = 0.8  # between the balls of a neurite
THINNEST = 0.45
_LEAST_CABLE = 130  # which makes a mask of well over the 800 voxels that the benchmark asks for
_MARGIN = 6  # a neurite is followed so far out of the volume
_MOST_BRANCHES = 4000


@dataclass(frozen=True)
class Neuron:
    """(N, 3) z, y and x of its balls, and their (N,) radii.

    Attributes:
        trunk: (T, 3) its main path, which another neuron may run along.
        tufts: The centers of its tufts, which another may grow into.
    """

    points: np.ndarray
    radii: np.ndarray
    trunk: np.ndarray
    tufts: tuple[np.ndarray, ...] = ()


def grow_neurons(shape: Shape, count: int, rng: np.random.Generator) -> list[Neuron]:
    """Later ones cross earlier ones, run beside them, and share their tufts."""
    neurons: list[Neuron] = []
    for _ in range(count):
        neurons.append(_Growth(shape, neurons, rng).grow())
    return neurons


def place_tracing(tree: Tree, shape: Shape, rng: np.random.Generator) -> Neuron:
    """A tracing in voxels, turned at random. It is centered, or if too large, some part of it."""
    children = np.flatnonzero(tree.parents >= 0)
    nodes = np.column_stack([tree.points, tree.radii])
    starts, ends = nodes[children], nodes[tree.parents[children]]
    counts = (np.linalg.norm((ends - starts)[:, :3], axis=1) / STEP).astype(int)
    edge = np.repeat(np.arange(len(children)), counts)
    share = (np.arange(len(edge)) - (np.cumsum(counts) - counts)[edge] + 1) / (counts[edge] + 1)
    balls = np.vstack([nodes, starts[edge] + share[:, None] * (ends - starts)[edge]])

    points = Rotation.from_quat(rng.standard_normal(4)).apply(balls[:, :3])
    low, high = points.min(axis=0), points.max(axis=0)
    center = (low + high) / 2 if (high - low < shape).all() else rng.choice(points)
    points += rng.uniform(0.4, 0.6, 3) * shape - center
    # Many tracings give no radius, or the same one for all nodes.
    has_radii = np.ptp(tree.radii) > 0
    radii = (
        balls[:, 3] if has_radii else rng.uniform(0.8, 1.8) * np.exp(0.25 * waves(points, 12, rng))
    )
    near = ((points > -_MARGIN) & (points < np.add(shape, _MARGIN))).all(axis=1)
    return Neuron(points[near], radii[near].clip(THINNEST, 25), points[near])


class _Growth:
    """One neuron. It draws a style, and then its trunk, branches, tufts and soma in that style."""

    def __init__(self, shape: Shape, earlier: Sequence[Neuron], rng: np.random.Generator) -> None:
        self.shape, self.earlier, self.rng = np.array(shape), earlier, rng
        self.caliber = log_uniform(rng, 0.9, 3.1)  # the trunk's radius
        self.winding = rng.uniform(0.07, 0.24)  # of branches, in radians a step
        self.branch_spacing = log_uniform(rng, 10, 90)
        self.branch_length = log_uniform(rng, 10, 36)
        self.thinning = rng.uniform(0.55, 0.95)  # from a neurite to its branch
        self.bouton_radius = sometimes(rng, 0.6, 1.4, 3.2)
        self.bouton_spacing = log_uniform(rng, 7, 60)
        self.has_strings = self.bouton_radius > 0 and rng.random() < 0.3
        self.lumpiness = rng.uniform(0.08, 0.35)
        self.paths: list[np.ndarray] = []
        self.radii: list[np.ndarray] = []

    def grow(self) -> Neuron:
        rng, trunk = self.rng, self._trunk()
        if rng.random() < 0.3:
            self._add_soma(trunk)
        self._add(trunk, np.full(len(trunk), self.caliber))
        tufts = [self._add_tuft(trunk) for _ in range(rng.poisson(0.3 * self.shape.max() / 96))]
        pending = [(trunk, self.caliber, 0)]
        while pending and len(self.paths) < _MOST_BRANCHES:
            path, radius, order = pending.pop(0)
            for _ in range(rng.poisson(len(path) * STEP / self.branch_spacing) * (order < 3)):
                pending.append((*self._add_branch(path, radius, order), order + 1))
        while sum(map(len, self.paths)) * STEP < min(_LEAST_CABLE, 3 * self.shape.min()):
            self._add_branch(trunk, self.caliber, 0)
        points, radii = np.concatenate(self.paths), np.concatenate(self.radii)
        return Neuron(points, radii.clip(THINNEST), trunk, tuple(tufts))

    def _trunk(self) -> np.ndarray:
        rng = self.rng
        start = (rng.uniform(0.25, 0.75, 3) * self.shape)[None]
        if (self.earlier and rng.random() < 0.6) or len(self.earlier) == 1:
            other = self.earlier[int(rng.integers(len(self.earlier)))]
            is_tract = rng.random() < 0.3 and len(other.trunk) > 30
            start = self._beside(other.trunk) if is_tract else self._within(other.points)[None]
        first = unit(start[0] - start[1]) if len(start) > 1 else direction(rng)
        last = unit(start[-1] - start[-2]) if len(start) > 1 else -first
        winding = rng.uniform(0.02, 0.09)
        before, after = (
            self._wander(end, heading, rng.uniform(0.3, 1.3) * self.shape.max(), winding)
            for end, heading in ((start[0], first), (start[-1], last))
        )
        return np.vstack([before[::-1], start, after])

    def _within(self, points: np.ndarray) -> np.ndarray:
        return self.rng.choice(points).clip(0, self.shape - 1)

    def _beside(self, path: np.ndarray) -> np.ndarray:
        """A part of a tract: it keeps near the path, and slowly twists around it."""
        rng = self.rng
        length = rng.integers(len(path) // 4, len(path))
        part = path[(first := rng.integers(len(path) - length)) : first + length]
        along = unit(np.gradient(part, axis=0))
        aside = direction(rng) + 0.4 * np.stack([waves(part, 90, rng) for _ in range(3)], axis=1)
        aside -= along * (aside * along).sum(axis=1, keepdims=True)
        return _smoothed(part + unit(aside) * (self.caliber + rng.uniform(1.5, 5)))

    def _wander(
        self, start: np.ndarray, heading: np.ndarray, length: float, winding: float
    ) -> np.ndarray:
        """(N, 3) a random walk, up to where it leaves the volume."""
        count = max(2, int(length / STEP))
        turns = self.rng.normal(0, winding, (count, 3)).cumsum(axis=0)
        wiggles = _smoothed(self.rng.normal(0, 4 * winding, (count, 3)))
        points = start + (STEP * unit(heading + turns + wiggles)).cumsum(axis=0)
        near = ((points > -_MARGIN) & (points < self.shape + _MARGIN)).all(axis=1)
        return points[: max(2, np.logical_and.accumulate(near).sum())]

    def _add_branch(self, path: np.ndarray, radius: float, order: int) -> tuple[np.ndarray, float]:
        """It leaves at an acute angle more often than not, and is thinner."""
        rng, at = self.rng, self.rng.integers(len(path) - 1)
        heading = unit(0.6 * unit(path[at + 1] - path[at]) + direction(rng))
        scale = max(1, self.shape.max() / 200) if order == 0 else 0.75**order
        length = scale * self.branch_length * rng.lognormal(0, 0.6)
        branch = self._wander(path[at], heading, length, self.winding)
        radius *= self.thinning * rng.uniform(0.8, 1.1)
        self._add(branch, self._twig_radii(len(branch), radius))
        return branch, radius

    def _twig_radii(self, count: int, radius: float) -> np.ndarray:
        rng = self.rng
        radii = np.linspace(1, rng.uniform(0.6, 1), count) * radius
        if self.has_strings:
            radii = np.minimum(radii, rng.uniform(THINNEST, 0.7))
        if self.bouton_radius:
            is_bouton = rng.random(count) < STEP / self.bouton_spacing
            is_bouton[-1] = rng.random() < 0.6
            swollen = self.bouton_radius * rng.lognormal(-0.1, 0.2, count)
            radii = np.where(is_bouton, np.maximum(radii, swollen), radii)
        return radii

    def _add_tuft(self, trunk: np.ndarray) -> np.ndarray:
        """Twigs grow to random places in an ellipsoid, each from the nearest one so far."""
        rng = self.rng
        others = [center for neuron in self.earlier for center in neuron.tufts]
        center = self._within(trunk) + rng.normal(0, 8, 3)
        if others and rng.random() < 0.5:
            center = rng.choice(others) + rng.normal(0, 6, 3)
        extent = rng.uniform(10, 36, 3)
        count = int(np.clip(extent.prod() / log_uniform(rng, 5, 10) ** 3 * 4, 6, 160))
        targets = unit(rng.standard_normal((count, 3))) * rng.random((count, 1)) ** (1 / 3)
        radius = min(self.caliber, rng.uniform(0.6, 2.0))
        grown = trunk[::3]
        for target in center + extent * targets:
            start = grown[((grown - target) ** 2).sum(axis=1).argmin()]
            share = np.linspace(0, 1, 3 + int(1.2 * np.linalg.norm(target - start) / STEP))[:, None]
            bends = np.sin(np.pi * share * np.arange(1, 4)) @ rng.normal(0, 0.04, (3, 3))
            twig = start + share * (target - start) + len(share) * STEP * bends
            self._add(twig, self._twig_radii(len(twig), radius * rng.uniform(0.7, 1.1)))
            grown = np.vstack([grown, twig[::3]])
        return center

    def _add_soma(self, trunk: np.ndarray) -> None:
        """A fly's soma sits on a long, thin fiber, away from the rest."""
        rng = self.rng
        fiber = self._wander(self._within(trunk), direction(rng), rng.uniform(15, 70), 0.06)
        radius = min(log_uniform(rng, 4.5, 15), self.shape.min() / 7)
        widths = np.full(len(fiber), self.caliber * rng.uniform(0.5, 1))
        from_end = np.arange(len(fiber))[::-1] * STEP
        self._add(fiber, widths + 0.5 * radius * np.exp(-from_end / (0.7 * radius)))
        self.paths.append(fiber[-1] + rng.normal(0, 0.2 * radius, (3, 3)))
        self.radii.append(radius * rng.uniform(0.8, 1, 3))

    def _add(self, path: np.ndarray, radii: np.ndarray) -> None:
        lumps = np.exp(self.lumpiness * waves(path, self.rng.uniform(8, 30), self.rng))
        self.paths.append(path)
        self.radii.append(radii * lumps)


def _smoothed(values: np.ndarray, width: int = 5) -> np.ndarray:
    """The running mean of (N, 3) values."""
    padded = np.pad(values, ((width // 2 + 1, width // 2), (0, 0)), "edge").cumsum(axis=0)
    return (padded[width:] - padded[:-width]) / width
