"""Steps 1 and 2 of the assembly: what the patches agree on, and how well each patch agrees.

Both work on the single-instance foreground, voxel by voxel. Sums are whole numbers, so the result
does not depend on the number of threads.
"""

import numpy as np
from numba import njit

from fisbe_train.parallel import map_ranges

from .patches import Lists, SparsePatches, VoxelSet, count_near, find_near, new_window

FULL = 127  # the int8 of a consensus of 1
NO_VOTE = -128
_ONE_VOTE = 1 << 20  # votes are counted in the high bits of their sum


def vote_table(threshold: float) -> np.ndarray:
    """(256, 256) what a patch with the values a and b says of two voxels, plus _ONE_VOTE."""
    a, b = np.meshgrid(np.arange(256) / 255, np.arange(256) / 255)
    high, low = np.maximum(a, b), np.minimum(a, b)
    together = (high * low - threshold**2) / (1 - threshold**2)
    # Above a threshold of 0.5 the formula can turn a vote against into one for. It stops at 0.
    apart = np.minimum(-(high * (1 - low) - threshold**2) / (1 - threshold**2), 0)
    votes = np.round(FULL * np.where(low > threshold, together, apart)) + _ONE_VOTE
    return np.where(high > threshold, votes, 0).astype(np.int32)


def find_consensus(voxels: VoxelSet, patches: SparsePatches, threshold: float) -> Lists:
    """Step 1. For each voxel, the mean vote on it and each later voxel within a patch's width."""
    start = count_near(voxels, voxels.patch_size - 1, later_only=True)
    consensus = Lists(start, np.empty(start[-1], np.int8))
    votes = vote_table(threshold)
    map_ranges(lambda *span: _vote(voxels, patches, votes, consensus, *span), len(voxels.voxels))
    return consensus


@njit(cache=True, nogil=True)
def _vote(
    voxels: VoxelSet,
    patches: SparsePatches,
    votes: np.ndarray,
    consensus: Lists,
    start: int,
    stop: int,
) -> None:
    first, codes, values = patches
    window = new_window(voxels)
    sums = np.zeros(window.shape[1], np.int32)
    for i in range(start, stop):
        for k in range(find_near(voxels, voxels.voxels[i], voxels.patch_size // 2, -1, window)):
            patch, shift = window[0, k], window[1, k]
            own, end = _find(codes, first[patch], first[patch + 1], -shift), first[patch + 1]
            value = values[own]
            # Unsigned indices spare the hot loop numba's check for negative ones.
            for other in range(np.uint64(own + 1), np.uint64(end)):
                sums[np.uint64(codes[other] + shift)] += votes[value, values[other]]
        for k in range(find_near(voxels, voxels.voxels[i], voxels.patch_size - 1, i, window)):
            count = (sums[window[1, k]] + _ONE_VOTE // 2) // _ONE_VOTE
            mean = round((sums[window[1, k]] - count * _ONE_VOTE) / count) if count else NO_VOTE
            consensus.items[consensus.start[i] + k] = mean
            sums[window[1, k]] = 0


def rank_patches(
    voxels: VoxelSet, patches: SparsePatches, consensus: Lists, threshold: float
) -> np.ndarray:
    """Step 2. (M,) each patch's mean agreement with the consensus, from −1 to 1."""
    passes = (np.arange(256) / 255 > threshold).astype(np.int32)
    parts = map_ranges(
        lambda *span: _agree(voxels, patches, consensus, passes, *span), len(voxels.voxels)
    )
    agreement, pairs = np.sum(parts, axis=0)
    return agreement / (FULL * np.maximum(pairs, 1))


@njit(cache=True, nogil=True)
def _agree(
    voxels: VoxelSet,
    patches: SparsePatches,
    consensus: Lists,
    passes: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """(2, M) each patch's agreement, and its pairs, over the pairs whose first voxel is in range.

    A pair inside the patch adds its consensus. A pair with one voxel inside takes it away.
    """
    first, codes, values = patches
    window = new_window(voxels)
    by_code = np.zeros(window.shape[1], np.int32)
    totals = np.zeros((2, len(voxels.voxels)), np.int32)
    for i in range(start, stop):
        for k in range(find_near(voxels, voxels.voxels[i], voxels.patch_size - 1, i, window)):
            by_code[window[1, k]] = consensus.items[consensus.start[i] + k]
        for k in range(find_near(voxels, voxels.voxels[i], voxels.patch_size // 2, -1, window)):
            patch, shift = window[0, k], window[1, k]
            own, end = _find(codes, first[patch], first[patch + 1], -shift), first[patch + 1]
            everything, inside, inside_count = 0, 0, 0
            for other in range(np.uint64(own + 1), np.uint64(end)):
                agreed, is_inside = by_code[np.uint64(codes[other] + shift)], passes[values[other]]
                everything += agreed
                inside += agreed * is_inside
                inside_count += is_inside
            own_inside = passes[values[own]]
            totals[0, patch] += 2 * inside - everything if own_inside else -inside
            totals[1, patch] += end - own - 1 if own_inside else inside_count
    return totals


@njit(cache=True, nogil=True, inline="always")
def _find(codes: np.ndarray, low: int, high: int, code: int) -> int:
    while high - low > 1:
        half = (low + high) // 2
        low, high = (half, high) if codes[half] <= code else (low, half)
    return low
