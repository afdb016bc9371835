"""Step 3 of the assembly: a few good patches that cover the foreground."""

import numpy as np
from numba import njit

from .patches import Lists, Patches, VoxelSet, find_near, new_window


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
    passes = np.arange(256) / 255 > threshold
    arguments = (patches.voxels, patches.values, patches.slots(), passes)
    return _drop_needless(_choose(*arguments, ranked, foreground, wanted), wanted)


@njit(cache=True, nogil=True)
def _choose(
    centers: np.ndarray,
    values: np.ndarray,
    slots: np.ndarray,
    passes: np.ndarray,
    ranked: np.ndarray,
    foreground: VoxelSet,
    wanted: np.ndarray,
) -> Lists:
    """Take each patch in turn if it holds a wanted voxel that no better patch does."""
    open_voxels = wanted.copy()
    window = new_window(foreground)
    start, items = [0], [np.int64(0) for _ in range(0)]
    for row in ranked:
        count, needed = 0, False
        for k in range(find_near(foreground, centers[row], foreground.patch_size // 2, -1, window)):
            if window[1, k] == 0 or passes[values[row, slots[window[1, k]]]]:
                needed |= open_voxels[window[0, k]]
                window[0, count] = window[0, k]
                count += 1
        if needed:
            for k in range(count):
                open_voxels[window[0, k]] = False
                items.append(window[0, k])
            start.append(len(items))
    return Lists(np.array(start), np.array(items))


def _drop_needless(chosen: Lists, wanted: np.ndarray) -> Lists:
    keep = _find_needed(chosen, wanted, np.bincount(chosen.items, minlength=len(wanted)))
    sizes = np.diff(chosen.start)
    return Lists(np.concatenate([[0], np.cumsum(sizes[keep])]), chosen.items[keep.repeat(sizes)])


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
