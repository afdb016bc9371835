"""Lee's thinning on voxel lists: scikit-image's skeletons, without a dense volume.

T.-C. Lee, R. L. Kashyap and C.-N. Chu (1994), Building skeleton models via 3-D medial
surface/axis thinning algorithms.

A voxel's 3×3×3 neighborhood is a 27-bit integer, with bit `9 z + 3 y + x` for each neighbor.
"""

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from numba import njit

from fisbe_train.geometry.instances import Instances
from fisbe_train.parallel import map_ranges

_CUBE = np.array(list(product((-1, 0, 1), repeat=3)))
_CENTER = 1 << 13
_ALL = (1 << 27) - 1
# The order in which borders are peeled: y−, y+, x+, x−, z+, z−.
_SIDES = np.array([(0, -1, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1), (1, 0, 0), (-1, 0, 0)])


def _bits(chosen: np.ndarray) -> int:
    return sum(1 << int(bit) for bit in np.flatnonzero(chosen))


_X_LOW, _X_HIGH = _bits(_CUBE[:, 2] == -1), _bits(_CUBE[:, 2] == 1)
_Y_LOW, _Y_HIGH = _bits(_CUBE[:, 1] == -1), _bits(_CUBE[:, 1] == 1)

# The 6 faces, 12 edges and 8 corners of the center voxel: the neighbors that share each, and its
# sign in the Euler characteristic.
_CELLS = [cell for cell in _CUBE if cell.any()]
_SHARERS = np.array([_bits(((cell == _CUBE) | (_CUBE == 0)).all(1)) & ~_CENTER for cell in _CELLS])
_SIGNS = np.array([1 if np.count_nonzero(cell) % 2 else -1 for cell in _CELLS])


def skeletonize(instances: Instances) -> Instances:
    """Thin each instance by itself. A skeleton can be empty: Lee's method erases some even bars."""
    if len(instances.shape) == 2:
        return _skeletonize_2d(instances)
    instances = _shrink_filled(instances)
    keep = np.empty(len(instances.voxels), bool)
    arguments = (instances.voxels, instances.offsets, instances.shape, keep)
    map_ranges(lambda start, stop: _thin_each(*arguments, start, stop), len(instances))
    return instances.keep_voxels(keep)


def _shrink_filled(instances: Instances) -> Instances:
    """Skip ahead for an instance that fills the volume, as an untrained network's may.

    Each round of thinning takes exactly one layer off each side of a solid box.
    """
    shape = instances.shape
    rounds = (min(shape) - 4) // 2
    filled = instances.sizes == prod(shape)
    if rounds < 1 or not filled.any():
        return instances
    inner = (slice(rounds, -rounds),) * 3
    lists = (v.reshape(shape)[inner].ravel() if full else v for v, full in zip(instances, filled))
    return Instances.from_voxels(shape, lists, instances.ids)


def _skeletonize_2d(instances: Instances) -> Instances:
    """In 2D scikit-image, and so the benchmark, uses Zhang's method. Boxes are cheap there."""
    from skimage import morphology

    keep = np.empty(len(instances.voxels), bool)
    for start, voxels in zip(instances.offsets, instances):
        if len(voxels):
            y, x = (axis - axis.min() for axis in np.divmod(voxels, instances.shape[1]))
            box = np.zeros((y.max() + 1, x.max() + 1), bool)
            box[y, x] = True
            keep[start : start + len(voxels)] = morphology.skeletonize(box)[y, x]
    return instances.keep_voxels(keep)


class _Bitmap(NamedTuple):
    """One bit for each voxel of a box, stored only for the rows (z, y) that hold any."""

    row_start: np.ndarray  # by row number: its first byte. Empty rows share the first bytes.
    data: np.ndarray  # uint8
    height: int


# A voxel of the box is `row number << 32 | x`, which sorts in raster order.
_ROW = 32
_X = (1 << _ROW) - 1


@njit(cache=True, nogil=True)
def _thin_each(
    voxels: np.ndarray,
    offsets: np.ndarray,
    shape: tuple[int, ...],
    keep: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for instance in range(start, stop):
        first, last = offsets[instance], offsets[instance + 1]
        if last - first <= 2:  # end points and lone voxels stay
            keep[first:last] = True
            continue
        points, solid = _pack(voxels[first:last], shape)
        _peel(points, solid, 4 if shape[0] == 1 else 6)
        for i, point in enumerate(points):
            keep[first + i] = _get(solid, point)


@njit(cache=True, nogil=True)
def _pack(voxels: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, _Bitmap]:
    """Place the voxels in their bounding box, with a margin of one."""
    _, size_y, size_x = shape
    low_z, high_z = voxels[0] // (size_y * size_x), voxels[-1] // (size_y * size_x)
    low_y, high_y, low_x, high_x = size_y, 0, size_x, 0
    rows, row_end = 0, 0
    for voxel in voxels:
        if voxel >= row_end:
            row = voxel // size_x
            rows, row_end = rows + 1, (row + 1) * size_x
            low_y, high_y = min(low_y, row % size_y), max(high_y, row % size_y)
        x = voxel - row_end + size_x
        low_x, high_x = min(low_x, x), max(high_x, x)

    height, row_bytes = high_y - low_y + 3, (high_x - low_x + 3) // 8 + 2
    row_start = np.zeros((high_z - low_z + 3) * height, np.int64)
    solid = _Bitmap(row_start, np.zeros((rows + 1) * row_bytes, np.uint8), height)
    points = np.empty_like(voxels)
    rows, row_end, box_row = 0, 0, 0
    for i, voxel in enumerate(voxels):
        if voxel >= row_end:
            row = voxel // size_x
            rows, row_end = rows + 1, (row + 1) * size_x
            box_row = (row // size_y - low_z + 1) * height + row % size_y - low_y + 1
            row_start[box_row] = rows * row_bytes
        points[i] = box_row << _ROW | (voxel - row_end + size_x - low_x + 1)
        _flip(solid, points[i])
    return points, solid


@njit(cache=True, nogil=True)
def _peel(points: np.ndarray, solid: _Bitmap, sides: int) -> None:
    """Delete border voxels from `solid`, side by side, until none can go."""
    steps = ((_SIDES[:, 0] * solid.height + _SIDES[:, 1]) << _ROW) + _SIDES[:, 2]
    # Only the surface is searched, so a thick body costs its volume, not volume × depth.
    buried = _Bitmap(solid.row_start, solid.data.copy(), solid.height)
    surface = [point for point in points if _is_exposed(solid, point, steps)]
    for point in surface:
        _flip(buried, point)

    changed = True
    while changed:
        changed = False
        for side in range(sides):
            deleted = _delete_in_order(solid, _candidates(solid, surface, steps[side]))
            changed |= len(deleted) > 0
            for point in deleted:
                for step in steps:
                    if _get(buried, point + step):
                        _flip(buried, point + step)
                        surface.append(point + step)
        surface = [point for point in surface if _get(solid, point)]


@njit(cache=True, nogil=True)
def _candidates(solid: _Bitmap, surface: list[int], step: int) -> np.ndarray:
    """The voxels on one side that could each be deleted, in raster order."""
    found = np.empty(len(surface), np.int64)
    count, last, verdict = 0, 0, False
    for point in surface:
        if _get(solid, point) and not _get(solid, point + step):
            around = _neighbors(solid, point)
            if around != last:  # flat walls repeat one neighborhood
                is_end = around & (around - 1) == 0
                last, verdict = around, not is_end and _keeps_euler(around) and _is_simple(around)
            if verdict:
                found[count] = point
                count += 1
    return found[np.argsort(found[:count], kind="mergesort")]  # they come nearly sorted


@njit(cache=True, nogil=True)
def _delete_in_order(solid: _Bitmap, candidates: np.ndarray) -> np.ndarray:
    """Delete the candidates that are still simple when their turn comes, and return them."""
    count, last, verdict = 0, 0, True
    for point in candidates:
        around = _neighbors(solid, point)
        if around != last:
            last, verdict = around, _is_simple(around)
        if verdict:
            _flip(solid, point)
            candidates[count] = point
            count += 1
    return candidates[:count]


@njit(cache=True, nogil=True)
def _keeps_euler(around: int) -> bool:
    """Whether the part of the voxel's surface that neighbors touch has Euler characteristic 1."""
    characteristic = 0
    for cell in range(26):
        characteristic += _SIGNS[cell] * (around & _SHARERS[cell] != 0)
    return characteristic == 1


@njit(cache=True, nogil=True)
def _is_simple(around: int) -> bool:
    """Whether the neighbors hold together, under 26-connectivity, without the center."""
    reached = around & -around
    while True:
        grown = reached | (reached & ~_X_HIGH) << 1 | (reached & ~_X_LOW) >> 1
        grown |= (grown & ~_Y_HIGH) << 3 | (grown & ~_Y_LOW) >> 3
        grown = (grown | grown << 9 | grown >> 9) & around
        if grown == reached:
            return reached == around
        reached = grown


@njit(cache=True, nogil=True, forceinline=True)
def _neighbors(bitmap: _Bitmap, point: int) -> int:
    row, x = point >> _ROW, (point & _X) - 1
    around = 0
    for z in range(3):
        for y in range(3):
            at = bitmap.row_start[row + (z - 1) * bitmap.height + y - 1] + (x >> 3)
            two_bytes = np.int64(bitmap.data[at]) | np.int64(bitmap.data[at + 1]) << 8
            around |= int(two_bytes >> (x & 7) & 7) << (9 * z + 3 * y)
    return around & _ALL & ~_CENTER


@njit(cache=True, nogil=True, forceinline=True)
def _is_exposed(bitmap: _Bitmap, point: int, steps: np.ndarray) -> bool:
    enclosed = True
    for step in steps:
        enclosed &= _get(bitmap, point + step)
    return not enclosed


@njit(cache=True, nogil=True, forceinline=True)
def _get(bitmap: _Bitmap, point: int) -> bool:
    x = point & _X
    return bitmap.data[bitmap.row_start[point >> _ROW] + (x >> 3)] >> (x & 7) & 1 != 0


@njit(cache=True, nogil=True, forceinline=True)
def _flip(bitmap: _Bitmap, point: int) -> None:
    x = point & _X
    bitmap.data[bitmap.row_start[point >> _ROW] + (x >> 3)] ^= 1 << (x & 7)
