"""The network's output, and the sparse forms of it that the assembly works on.

An offset (dz, dy, dx) is one integer, its *code*: its flat index in a cube of side 2 × patch size
− 1, counted from the middle. Codes add as offsets do, and sort in raster order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from fisbe_train.instances import offsets_of
from fisbe_train.parallel import map_ranges


@dataclass(frozen=True)
class Patches:
    """The prediction at the voxels that may be foreground.

    Attributes:
        shape: The volume's (Z, Y, X).
        voxels: (N,) int64 flat indices, ascending.
        foreground: (N,) the chance that the voxel is in a neuron.
        overlap: (N,) the chance that it is in more than one.
        values: (N, size³) uint8: 255 × the chance that each neighbor is in the same neuron.
    """

    shape: tuple[int, ...]
    voxels: np.ndarray
    foreground: np.ndarray
    overlap: np.ndarray
    values: np.ndarray

    @property
    def size(self) -> int:
        return round(self.values.shape[1] ** (1 / 3))

    def slots(self) -> np.ndarray:
        """By code, the column of `values`. Negative codes count from the end."""
        side = 2 * self.size - 1
        z, y, x = np.indices((self.size,) * 3).reshape(3, -1) - self.size // 2
        slots = np.zeros(side**3, np.int64)
        slots[(z * side + y) * side + x] = np.arange(self.size**3)
        return slots


class VoxelSet(NamedTuple):
    """Voxels, with a table that finds those near any one of them."""

    voxels: np.ndarray  # (M,) flat indices, ascending
    row_start: np.ndarray  # (Z × Y + 1,) where each row (z, y) starts in `voxels`
    shape: tuple[int, ...]
    patch_size: int

    @classmethod
    def of(cls, patches: Patches, chosen: np.ndarray) -> "VoxelSet":
        voxels, (size_z, size_y, size_x) = patches.voxels[chosen], patches.shape
        rows = np.bincount(voxels // size_x, minlength=size_z * size_y)
        return cls(voxels, offsets_of(rows), patches.shape, patches.size)


class Lists(NamedTuple):
    """A list for each of many things: list `i` is `items[start[i]:start[i + 1]]`."""

    start: np.ndarray
    items: np.ndarray


class SparsePatches(NamedTuple):
    """Each patch of a VoxelSet, on the voxels of that set alone."""

    start: np.ndarray  # (M + 1,)
    codes: np.ndarray  # int16 offsets from the center, ascending within a patch
    values: np.ndarray  # uint8


@njit(cache=True, nogil=True)
def new_window(voxels: VoxelSet) -> np.ndarray:
    """Room for what `find_near` writes."""
    return np.empty((2, (2 * voxels.patch_size - 1) ** 3), np.int64)


@njit(cache=True, nogil=True)
def find_near(voxels: VoxelSet, center: int, radius: int, after: int, window: np.ndarray) -> int:
    """Write the index and the code of each voxel in a cube to `window`, and return their number.

    Args:
        voxels: The set to search.
        center: The flat index of the cube's center.
        radius: How far the cube reaches.
        after: Only voxels with a higher index than this are wanted.
        window: (2, …) for the indices, ascending, and the codes.
    """
    flat, row_start, (size_z, size_y, size_x), patch_size = voxels
    side = 2 * patch_size - 1
    z, y, x = center // (size_y * size_x), center // size_x % size_y, center % size_x
    count = 0
    for near_z in range(max(0, z - radius), min(size_z, z + radius + 1)):
        for near_y in range(max(0, y - radius), min(size_y, y + radius + 1)):
            row = near_z * size_y + near_y
            low, end = max(row_start[row], after + 1), row_start[row + 1]
            middle, high = row * size_x + x, end
            while low < high:
                half = (low + high) // 2
                low, high = (half + 1, high) if flat[half] < middle - radius else (low, half)
            row_code = ((near_z - z) * side + near_y - y) * side
            while low < end and flat[low] <= middle + radius:
                window[0, count], window[1, count] = low, row_code + flat[low] - middle
                low, count = low + 1, count + 1
    return count


def count_near(voxels: VoxelSet, radius: int, later_only: bool) -> np.ndarray:
    """(M + 1,) the `start` of lists that hold an entry for each voxel near each voxel."""
    counts = np.empty(len(voxels.voxels), np.int64)
    map_ranges(lambda *span: _count_near(voxels, radius, later_only, counts, *span), len(counts))
    return offsets_of(counts)


@njit(cache=True, nogil=True)
def _count_near(
    voxels: VoxelSet, radius: int, later_only: bool, counts: np.ndarray, start: int, stop: int
) -> None:
    window = new_window(voxels)
    for i in range(start, stop):
        counts[i] = find_near(voxels, voxels.voxels[i], radius, i if later_only else -1, window)


def restrict(patches: Patches, rows: np.ndarray, voxels: VoxelSet) -> SparsePatches:
    """The patches in `rows`, which are those of `voxels`, cut down to these voxels."""
    start = count_near(voxels, patches.size // 2, later_only=False)
    sparse = SparsePatches(start, np.empty(start[-1], np.int16), np.empty(start[-1], np.uint8))
    arguments = (patches.values, patches.slots(), rows, voxels, sparse)
    map_ranges(lambda *span: _restrict(*arguments, *span), len(rows))
    return sparse


@njit(cache=True, nogil=True)
def _restrict(
    values: np.ndarray,
    slots: np.ndarray,
    rows: np.ndarray,
    voxels: VoxelSet,
    sparse: SparsePatches,
    start: int,
    stop: int,
) -> None:
    window = new_window(voxels)
    for i in range(start, stop):
        for k in range(find_near(voxels, voxels.voxels[i], voxels.patch_size // 2, -1, window)):
            code = window[1, k]
            sparse.codes[sparse.start[i] + k] = code
            # A voxel is always in its own patch.
            sparse.values[sparse.start[i] + k] = values[rows[i], slots[code]] if code else 255
