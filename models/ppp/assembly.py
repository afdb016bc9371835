"""From patches to instances that can overlap, in the paper's six steps."""

from typing import Literal

import numpy as np

from fisbe_train.instances import Instances

from .consensus import find_consensus, rank_patches, restrict
from .cover import cover_foreground, skeleton_and_beyond
from .graph import build_graph, mutex_watershed, positive_components
from .patches import Lists, Patches, VoxelSet

Cover = Literal["skeleton", "foreground"]
Partition = Literal["mutex_watershed", "components"]


def assemble(
    patches: Patches,
    foreground_threshold: float = 0.9,
    overlap_threshold: float = 0.1,
    patch_threshold: float = 0.5,
    cover: Cover = "skeleton",
    partition: Partition = "mutex_watershed",
) -> Instances:
    """See `PatchPerPix` for the settings."""
    is_foreground = patches.foreground > foreground_threshold
    is_single = is_foreground & (patches.overlap <= overlap_threshold)
    if not is_single.any():
        return Instances.empty(patches.shape)
    foreground, single = (
        VoxelSet.of(patches.voxels[chosen], patches.shape, patches.size)
        for chosen in (is_foreground, is_single)
    )
    rows = np.flatnonzero(is_single)
    values = restrict(patches, rows, single)

    consensus = find_consensus(single, values, patch_threshold)
    ranks = rank_patches(single, values, consensus, patch_threshold)
    del values
    ranked = rows[np.argsort(-ranks, kind="stable")]
    everything = np.ones(len(foreground.voxels), bool)
    wanted = skeleton_and_beyond(foreground) if cover == "skeleton" else everything
    chosen = cover_foreground(patches, ranked, foreground, wanted, patch_threshold)
    graph = build_graph(single, consensus, _without_overlaps(chosen, is_single[is_foreground]))
    parts = (mutex_watershed if partition == "mutex_watershed" else positive_components)(graph)
    return paint(foreground, chosen, parts)


def paint(foreground: VoxelSet, chosen: Lists, parts: np.ndarray) -> Instances:
    """Step 6. An instance is the union of its patches, so two of them can share voxels."""
    labels = np.repeat(parts, np.diff(chosen.start))
    return Instances.from_pairs(foreground.shape, labels, foreground.voxels[chosen.items])


def _without_overlaps(chosen: Lists, is_single: np.ndarray) -> Lists:
    """From indices into the foreground to indices into its single-instance part."""
    kept = is_single[chosen.items]
    start = np.searchsorted(np.flatnonzero(kept), chosen.start)
    return Lists(start, (np.cumsum(is_single) - 1)[chosen.items[kept]])
