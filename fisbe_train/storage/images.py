"""Images on disk, read box by box."""

import os
from collections.abc import Iterator, MutableMapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from cachetools import LRUCache

from fisbe_train.errors import InputError
from fisbe_train.storage.arrays import IMAGE, Array, Box, Role, open_array

_MOST_CHANNELS = 8

ChunkCache = MutableMapping[tuple[Path, tuple[int, ...]], np.ndarray]


class RecentChunks(LRUCache):
    """The chunks that were read last. One that is larger than the whole cache is not kept."""

    @staticmethod
    def getsizeof(value: np.ndarray) -> int:
        return value.nbytes

    def __setitem__(self, key: Any, value: np.ndarray) -> None:
        if value.nbytes <= self.maxsize:
            super().__setitem__(key, value)


class Image:
    """A (C, Z, Y, X) or (Z, Y, X) image in a file. It can be sent to another process.

    Attributes:
        channels: C, or 1.
        shape: (Z, Y, X).
    """

    def __init__(self, path: str | Path, key: str | None = None, role: Role = IMAGE) -> None:
        self.path = Path(path).expanduser()
        self.key, self._role = key, role
        self._opened: tuple[int, Array] | None = None
        stored = self._array.shape
        if len(stored) not in (3, 4) or (len(stored) == 4 and stored[0] > _MOST_CHANNELS):
            raise InputError(
                f"{self.path}: the image has shape {stored}. Store it as (C, Z, Y, X), with at "
                f"most {_MOST_CHANNELS} channels, or as (Z, Y, X)."
            )
        if 0 in stored or self._array.dtype.kind not in "uif":
            raise InputError(
                f"{self.path}: an array of {self._array.dtype} with shape {stored} is no image. "
                "Check the key."
            )
        self.channels = stored[0] if len(stored) == 4 else 1
        self.shape = stored[-3:]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_opened": None}

    @property
    def _array(self) -> Array:
        """Each process opens the file for itself: a forked handle shares its read position."""
        if self._opened is None or self._opened[0] != os.getpid():
            self._opened = os.getpid(), open_array(self.path, self.key, self._role)
        return self._opened[1]

    def read(
        self, corner: Sequence[int], shape: Sequence[int], cache: ChunkCache | None = None
    ) -> np.ndarray:
        """(C, *shape) float32 from `corner` on. What lies outside the volume is 0."""
        result = np.zeros((self.channels, *shape), np.float32)
        start = np.array(corner, np.int64)
        low, high = np.maximum(start, 0), np.minimum(start + shape, self.shape)
        if (low >= high).any():
            return result
        if cache is None:
            result[:, *_box(low - start, high - start)] = self._read(_box(low, high))
            return result
        size = np.array(self._array.chunks[-3:])
        for index in product(*map(range, low // size, -(-high // size))):
            origin = size * index
            if (chunk := cache.get((self.path, index))) is None:
                chunk = self._read(_box(origin, np.minimum(origin + size, self.shape)))
                cache[self.path, index] = chunk
            a, b = np.maximum(low, origin), np.minimum(high, origin + size)
            result[:, *_box(a - start, b - start)] = chunk[:, *_box(a - origin, b - origin)]
        return result

    def blocks(self) -> Iterator[tuple[Box, np.ndarray]]:
        """The whole image, piece by piece: a (Z, Y, X) box, and all its channels as stored."""
        for box in self._array.blocks():
            if len(box) == 3 or box[0].start == 0:
                yield box[-3:], self._read(box[-3:])

    def _read(self, box: Box) -> np.ndarray:
        array = self._array
        data = array.read((slice(None), *box)) if len(array.shape) == 4 else array.read(box)[None]
        if data.dtype.kind == "f" and not np.isfinite(data).all():
            raise InputError(f"{self.path}: the image holds NaN or infinity. Replace them by 0.")
        return data


def _box(low: np.ndarray, high: np.ndarray) -> Box:
    return tuple(map(slice, low.tolist(), high.tolist()))
