"""Laying SWC tracings onto their image. The unit is the one in which they lie on the signal."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fisbe_train import limits
from fisbe_train.data.resampling import known_voxel_size
from fisbe_train.errors import InputError
from fisbe_train.geometry.trees import Tree
from fisbe_train.parallel import thread_map
from fisbe_train.storage.arrays import Box
from fisbe_train.storage.images import Image
from fisbe_train.storage.swc import read_tree, swc_files

_PROBES = 600  # points along a tracing, each compared with the image to its sides
_SIDES = np.array([(0, *step) for step in product((-1, 0, 1), repeat=2) if any(step)])
_CROSS = np.array([(0, 0, 0), (0, 0, 1), (0, 0, -1), (0, 1, 0), (0, -1, 0)])
_SIDE_DISTANCE = 6  # pixels beyond the radius
# The share of those comparisons that a tracing must win. By chance, it wins half.
_ON_SIGNAL, _ON_SIGNAL_LIKE_THE_OTHERS = 0.7, 0.6
_CHANCE_MARGIN = 1.2  # over the root of the number of points: four standard deviations
_LEAST_INSIDE = 0.1  # of its length. An image may be cut from the one that was traced
_JOINING_DISTANCE = 8  # pixels from a tree's root to the tree that it branches from
_STEP = 0.5  # voxels


@dataclass(frozen=True)
class Tracings:
    """An image's neurons. Their points are in voxels, and their radii in pixels along x."""

    trees: list[Tree]
    units: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class _Fit:
    """How a tracing lies on the image, if it is in some unit."""

    tree: Tree
    wins: float
    inside: float
    points: int

    @property
    def merit(self) -> float:
        return (self.wins - 0.5) * np.sqrt(self.inside)

    @property
    def is_sure(self) -> bool:
        beyond_chance = 0.5 + _CHANCE_MARGIN / np.sqrt(max(1, self.points))
        return self.wins >= max(_ON_SIGNAL, beyond_chance) and self.inside >= _LEAST_INSIDE


def read_tracings(path: Path, image: Image) -> Tracings:
    """A folder has a file for each neuron. In a single file, each separate tree is one."""
    if not (files := swc_files(path)):
        raise InputError(f"{path} holds no SWC files. Put one for each neuron in it.")
    stored = [read_tree(file) for file in files]
    fits = _fit_all([_in_each_unit(tree, image) for tree in stored], image)
    best = [max(each, key=lambda unit: each[unit].merit * each[unit].is_sure) for each in fits]
    sure = Counter(unit for unit, each in zip(best, fits) if each[unit].is_sure)
    units = []
    for file, tree, unit, each in zip(files, stored, best, fits):
        if not each[unit].is_sure:  # a short or dim one may have the unit of the others
            unit = max(sure, key=sure.__getitem__, default=unit)
            if not sure or each[unit].wins < _ON_SIGNAL_LIKE_THE_OTHERS:
                raise _lies_on_nothing(file, tree, image)
        units.append(unit)
    trees = [each[unit].tree for each, unit in zip(fits, units)]
    warnings = [
        f"{file}: {1 - each[unit].inside:.0%} of it lies outside {image.path}, and is left out."
        for file, each, unit in zip(files, fits, units)
        if each[unit].inside < 1 - _LEAST_INSIDE
    ]
    if path.is_file() and len(trees := _separate(trees[0])) > 1:
        warnings.append(
            f"{path} holds {len(trees)} separate trees, and each is taken as a neuron. If they "
            f"are one, move the file into a folder {path.stem}_swc."
        )
    return Tracings(trees, sorted(set(units)), warnings)


def along(tree: Tree, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) points and (N,) radii: `count` of them at even steps, or all that make a line."""
    above = np.where(tree.parents < 0, np.arange(len(tree.parents)), tree.parents)
    lengths = np.linalg.norm(tree.points - tree.points[above], axis=1)
    ends = np.cumsum(lengths + 1e-9)
    steps = count or int(ends[-1] / _STEP) + 1
    if steps > limits.TRACED_STEPS:
        raise InputError(f"A tracing is {ends[-1]:.3g} voxels long. Check its nodes and parents.")
    places = (np.arange(steps) + 0.5) * ends[-1] / steps
    child = np.searchsorted(ends, places)
    share = ((ends[child] - places) / (lengths[child] + 1e-9))[:, None]
    nodes = np.column_stack([tree.points, tree.radii])
    found = nodes[child] * (1 - share) + nodes[above[child]] * share
    found = found if count else np.concatenate([nodes, found])
    return found[:, :3], found[:, 3]


def _in_each_unit(tree: Tree, image: Image) -> dict[str, Tree]:
    found = {"voxels": tree}
    if size := known_voxel_size(image):
        for name, unit in (("µm", 1), ("nm", 1e-3)):
            points, radii = tree.points * unit / size, tree.radii * unit / size[2]
            found[name] = Tree(points, radii, tree.parents)
    if image.corner:
        for name, each in list(found.items()):
            found[f"{name} of the larger image"] = replace(each, points=each.points - image.corner)
    return found


def _fit_all(candidates: list[dict[str, Tree]], image: Image) -> list[dict[str, _Fit]]:
    """In one pass over the image."""
    probes = [_probes(tree, image.shape) for each in candidates for tree in each.values()]
    places = np.concatenate([points.reshape(-1, 3) for points, _ in probes])
    values = _brightness(image, places)
    parts = np.split(values, np.cumsum([points.size // 3 for points, _ in probes])[:-1])
    fits = []
    for (points, inside), part in zip(probes, parts):
        means = part.reshape(points.shape[:-1]).mean(axis=2)
        won = np.sign(means[:, :1] - means[:, 1:]) / 2 + 0.5
        wins = float(won[np.isfinite(won)].mean()) if np.isfinite(won).any() else 0.0
        fits.append((wins, inside, len(points)))
    ordered = iter(fits)
    return [{unit: _Fit(each[unit], *next(ordered)) for unit in each} for each in candidates]


def _probes(tree: Tree, shape: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """(N, 9, 5, 3): a cross of voxels at points of a tree and to their sides. Its share inside."""
    points, radii = along(tree, _PROBES)
    is_inside = ((points > -1) & (points < shape)).all(axis=1)
    voxels = np.rint(points[is_inside]).clip(0, np.subtract(shape, 1)).astype(np.int64)
    voxels, first = np.unique(voxels, axis=0, return_index=True)
    distances = _SIDE_DISTANCE + np.rint(radii[is_inside][first].clip(0, max(shape)))
    steps = np.concatenate([[(0, 0, 0)], _SIDES]) * distances.astype(np.int64)[:, None, None]
    return (voxels[:, None] + steps)[:, :, None] + _CROSS, float(is_inside.mean())


def _brightness(image: Image, places: np.ndarray) -> np.ndarray:
    """(N,) the sum of the channels at some voxels. Beyond the image's edge, it is that edge's."""
    places = places.clip(0, np.subtract(image.shape, 1))
    order = np.argsort(places[:, 0])
    depths, values = places[order, 0], np.empty(len(places))

    def read(box: Box) -> None:
        low, high = np.array([(span.start, span.stop) for span in box]).T
        near = order[slice(*np.searchsorted(depths, [low[0], high[0]]))]
        own = near[((places[near] >= low) & (places[near] < high)).all(axis=1)]
        if len(own):
            values[own] = image.stored(box)[:, *(places[own] - low).T].sum(axis=0, dtype=float)

    thread_map(read, image.boxes())
    return values


def _lies_on_nothing(file: Path, tree: Tree, image: Image) -> InputError:
    last, changed = np.subtract(image.shape, 1), {}
    for unit, each in _in_each_unit(tree, image).items():
        for axis, name in enumerate("zyx"):
            mirrored = np.where(np.arange(3) == axis, last - each.points, each.points)
            changed[f"in {unit} with {name} mirrored"] = replace(each, points=mirrored)
    for name, order in (("x and y", [0, 2, 1]), ("x and z", [2, 1, 0])):
        for unit, each in _in_each_unit(replace(tree, points=tree.points[:, order]), image).items():
            changed[f"in {unit} with {name} swapped"] = each
    (fits,) = _fit_all([changed], image)
    tried, cure = "voxels or in µm", "Check that it was traced in this image, and the voxel size."
    if known_voxel_size(image) is None:
        tried, cure = "voxels", "If it is in µm, set --voxel_size Z Y X: the image gives none."
    if sure := [change for change in fits if fits[change].is_sure]:
        cure = f"It would {max(sure, key=lambda change: fits[change].merit)}. Export it that way."
    return InputError(f"{file} does not lie on the signal of {image.path}, in {tried}. {cure}")


def _separate(tree: Tree) -> list[Tree]:
    """Some programs start a new tree for each branch. Its root then lies at another."""
    count = len(tree.parents)
    pieces = _components(np.flatnonzero(tree.parents >= 0), tree.parents[tree.parents >= 0], count)
    roots = np.flatnonzero(tree.parents < 0)
    near = KDTree(tree.points).query_ball_point(tree.points[roots], _JOINING_DISTANCE)
    others = np.concatenate([np.empty(0, int), *near]).astype(int)
    own = np.repeat(roots, [len(each) for each in near])
    groups = _components(pieces[own], pieces[others], pieces.max() + 1)[pieces]
    trees = []
    for group in np.unique(groups):
        kept = groups == group
        parents = np.where(tree.parents < 0, -1, (np.cumsum(kept) - 1)[tree.parents])
        trees.append(Tree(tree.points[kept], tree.radii[kept], parents[kept]))
    return [each for each in trees if len(each.points) > 1] or trees


def _components(a: np.ndarray, b: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(len(a), bool), (a, b)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1]
