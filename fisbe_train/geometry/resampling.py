"""Moving instances to another grid over the same volume, voxel list by voxel list."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from fisbe_train.geometry.fragment_graph import Agglomerated, Runs
from fisbe_train.geometry.instances import Instances, expand_runs
from fisbe_train.geometry.stretches import Joined
from fisbe_train.geometry.thinning import skeletonize

_DENSE_SHARE = 0.25  # of a volume. Beyond it, instances are cells that touch, and no thin neurites


def nearest_indices(old_side: int, new_side: int) -> np.ndarray:
    """(new_side,) along one axis, the old voxel in which each new one has its center."""
    return (2 * np.arange(new_side) + 1) * old_side // (2 * new_side)


def resample_instances(instances: Instances, shape: Sequence[int]) -> Instances:
    """A new voxel is in the instances that hold its center. They keep their ids.

    A thin neurite could pass between the centers of a coarser grid. So the new voxels that its
    skeleton runs through are in it too.
    """
    shape = tuple(shape)
    if shape == instances.shape:
        return instances
    found = _nearest(instances, shape)
    if isinstance(instances, Agglomerated):
        fragments = Runs.of(_nearest(instances.graph.fragments.instances(), shape))
        found, graph = found.larger_than(0), replace(instances.graph, fragments=fragments)
        return Agglomerated(shape, found.voxels, found.offsets, found.ids, graph)
    is_coarser = any(new < old for new, old in zip(shape, instances.shape))
    if is_coarser and len(instances.voxels) < _DENSE_SHARE * prod(instances.shape):
        skeletons = (_holding(each, instances.shape, shape) for each in skeletonize(instances))
        found = Instances.from_voxels(shape, map(np.append, found, skeletons), instances.ids)
    if isinstance(instances, Joined):
        factors = np.divide(shape, instances.shape)
        places = ((instances.graph.places + 0.5) * factors - 0.5).astype(np.float32)
        stretches = _nearest(instances.graph.stretches, shape)
        moved = replace(instances.graph, stretches=stretches, places=places)
        found = Joined.of(found, moved, instances.confidence)
    return found.larger_than(0)


def _nearest(instances: Instances, shape: tuple[int, ...]) -> Instances:
    # Along each axis, where the new voxels of each old one start.
    starts = [
        np.searchsorted(nearest_indices(old, new), np.arange(old + 1))
        for old, new in zip(instances.shape, shape)
    ]

    def moved(voxels: np.ndarray) -> np.ndarray:
        for axis, start in enumerate(starts):
            sides = (prod(shape[:axis]), instances.shape[axis], prod(instances.shape[axis + 1 :]))
            before, along, after = np.unravel_index(voxels, sides)
            counts = np.diff(start)[along]
            rows = np.repeat(before, counts) * shape[axis] + expand_runs(start[along], counts)
            voxels = rows * sides[2] + np.repeat(after, counts)
        return voxels

    return Instances.from_voxels(shape, map(moved, instances), instances.ids)


def _holding(voxels: np.ndarray, old: tuple[int, ...], new: tuple[int, ...]) -> np.ndarray:
    """The new voxels in which old ones have their centers, and for a finer axis, its middle one."""
    places = zip(np.unravel_index(voxels, old), old, new)
    return np.ravel_multi_index([nearest_indices(b, a)[at] for at, a, b in places], new)
