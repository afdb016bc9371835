"""Step 3 of the assembly: a few good patches that cover the foreground."""

import numpy as np
from numba import njit

from fisbe_train.instances import Instances, offsets_of
from fisbe_train.thinning import skeletonize

from .patches import Lists, Patches, VoxelSet, in_patch, new_window, slot

# The share of a patch that must be new, round by round. Neighbors rank alike, so taking any patch
# that adds one voxel would take nearly all of them.
_NEW_SHARES = (0.5, 0.15, 0.0)


def skeleton_and_beyond(foreground: VoxelSet) -> np.ndarray:
    """(foreground,) bool: its skeleton, and the voxels that no patch on the skeleton sees.

    Without the latter, a soma would be cut down to a tube, and what thinning erases would be lost.
    """
    flat, shape = foreground.voxels, foreground.shape
    skeleton = skeletonize(Instances.from_voxels(shape, [flat])).voxels
    out_of_reach = _see_none(VoxelSet.of(skeleton, shape, foreground.patch_size), flat)
    return np.isin(flat, skeleton) | out_of_reach


@njit(cache=True, nogil=True)
def _see_none(voxels: VoxelSet, centers: np.ndarray) -> np.ndarray:
    window = new_window(voxels)
    return np.array([in_patch(voxels, center, window) == 0 for center in centers])


def cover_foreground(
    patches: Patches, ranked: np.ndarray, foreground: VoxelSet, wanted: np.ndarray, threshold: float
) -> Lists:
    """Choose patches greedily, and then drop those that are not needed.

    Args:
        patches: The prediction.
        ranked: The rows of `patches` to choose from, best first.
        foreground: The voxels that a patch can hold.
        wanted: (foreground,) bool: those that must be covered.
        threshold: A voxel is in a patch if its value is higher.

    Returns:
        For each chosen patch, its voxels, as indices into `foreground`.
    """
    cut = np.float32(255 * threshold)
    chosen = _choose(patches.voxels, patches.values, cut, ranked, foreground, wanted)
    return _drop_needless(chosen, wanted)


@njit(cache=True, nogil=True)
def _choose(
    centers: np.ndarray,
    values: np.ndarray,
    cut: np.float32,
    ranked: np.ndarray,
    foreground: VoxelSet,
    wanted: np.ndarray,
) -> Lists:
    """Go through the patches, best first, and take those that cover enough anew."""
    size, window = foreground.patch_size, new_window(foreground)
    open_voxels = wanted.copy()
    new_share = np.ones(len(ranked))  # as last seen. It can only fall
    start, items = [0], [np.int64(0) for _ in range(0)]
    for needed in _NEW_SHARES:
        for turn, row in enumerate(ranked):
            if new_share[turn] <= needed:
                continue
            count, old_and_new, new = 0, 0, 0
            for k in range(in_patch(foreground, centers[row], window)):
                voxel, at = window[k, 0], slot(size, window[k, 1], window[k, 2], window[k, 3])
                holds = (at == slot(size, 0, 0, 0)) | (values[row, at] > cut)  # with no branch
                old_and_new += holds & wanted[voxel]
                new += holds & open_voxels[voxel]
                window[count, 0], count = voxel, count + holds
            new_share[turn] = new / max(1, old_and_new)
            if new_share[turn] > needed:
                for k in range(count):
                    open_voxels[window[k, 0]] = False
                    items.append(np.int64(window[k, 0]))
                start.append(len(items))
    return Lists(np.array(start), np.array(items))


def _drop_needless(chosen: Lists, wanted: np.ndarray) -> Lists:
    keep = _find_needed(chosen, wanted, np.bincount(chosen.items, minlength=len(wanted)))
    sizes = np.diff(chosen.start)
    return Lists(offsets_of(sizes[keep]), chosen.items[keep.repeat(sizes)])


@njit(cache=True, nogil=True)
def _find_needed(chosen: Lists, wanted: np.ndarray, holders: np.ndarray) -> np.ndarray:
    """From the worst patch up, keep those that are the last to hold a wanted voxel."""
    keep = np.zeros(len(chosen.start) - 1, np.bool_)
    for patch in range(len(keep) - 1, -1, -1):
        own = chosen.items[chosen.start[patch] : chosen.start[patch + 1]]
        for voxel in own:
            keep[patch] |= wanted[voxel] and holders[voxel] == 1
        if not keep[patch]:
            for voxel in own:
                holders[voxel] -= 1
    return keep
