"""Vaa3D's v3draw, and its compressed v3dpbd. Both have one short header, and no voxel size."""

import struct
from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from numba import njit

from fisbe_train import limits
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.decoded import Decoded
from fisbe_train.storage.readers import require
from fisbe_train.storage.series import Series

_RAW, _PACKED = b"raw_image_stack_by_hpeng", b"v3d_volume_pkbitdf_encod"
_SIZES_AT, _HEADER_BYTES, _OLD_HEADER_BYTES = 27, 43, 35  # old files have sizes of two bytes
_TYPES = {1: "u1", 2: "u2", 4: "f4"}
# By the bytes of a value: the first code of each kind of run, and the bits for each of its values.
# A run of no bits repeats one value.
_RUNS = {1: {0: 8, 33: 2, 128: 0}, 2: {0: 16, 32: 3, 80: 4, 183: 5, 223: 0}}


def open_series(path: Path) -> Series:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    key, order = header[: len(_RAW)], ">" if header[len(_RAW) :].startswith(b"B") else "<"
    if key not in (_RAW, _PACKED):
        raise ValueError("it does not start as Vaa3D's files do")
    item, *sizes = struct.unpack_from(f"{order}h4i", header, _SIZES_AT - 2)
    old_sizes, start = struct.unpack_from(f"{order}4h", header, _SIZES_AT), _HEADER_BYTES
    if key == _RAW and prod(old_sizes) * item + _OLD_HEADER_BYTES == path.stat().st_size:
        sizes, start = list(old_sizes), _OLD_HEADER_BYTES
    if item not in (_TYPES if key == _RAW else _RUNS) or min(sizes) < 1:
        raise ValueError(f"its header gives the type {item} and the sizes {sizes}")
    shape, dtype = tuple(sizes[::-1]), np.dtype(order + _TYPES[item])
    limits.check_array(str(path), shape, (1, 1, *shape[2:]), item)
    if key == _RAW:
        return {"": Array(str(path), np.memmap(path, dtype, "r", start, shape), axes="CZYX")}
    require("v3dpy.loaders", "vaa3d", path)
    data = Decoded([path], "", shape, dtype, partial(_unpack, path, prod(shape), item))
    return {"": Array(str(path), data, axes="CZYX")}


def _unpack(path: Path, count: int, item: int) -> Iterator[np.ndarray]:
    """The library checks no bounds: it leaves zeros for a short file, and crashes on a long one."""
    values, lengths = np.zeros((2, 256), np.int64)
    for first, bits in _RUNS[item].items():
        values[first:] = np.arange(1, 257 - first)
        lengths[first:] = 1 + (-(-values[first:] * bits // 8) if bits else item)
    found = _count_values(np.memmap(path, np.uint8, "r", _HEADER_BYTES), values, lengths)
    if found != count:
        raise ValueError(f"it holds {found:,} values, and its header says {count:,}")
    unpacked = require("v3dpy.loaders", "vaa3d", path).PBD().load(str(path))
    # The library has put the bytes into this machine's order, whatever its dtype says.
    yield unpacked.view(f"u{item}")


@njit(cache=True, nogil=True)
def _count_values(stream: np.ndarray, values: np.ndarray, lengths: np.ndarray) -> int:
    """Of the runs that are whole. `values` and `lengths` are those of a run, by its code."""
    at = count = 0
    while at < len(stream) and at + lengths[stream[at]] <= len(stream):
        count += values[stream[at]]
        at += lengths[stream[at]]
    return count
