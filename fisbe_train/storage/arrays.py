"""One way to read a part of an array, wherever it is stored."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any

import numpy as np

from fisbe_train.errors import InputError
from fisbe_train.storage.metadata import VoxelSize

Box = tuple[slice, ...]


def box_between(low: np.ndarray, high: np.ndarray) -> Box:
    return tuple(map(slice, low.tolist(), high.tolist()))


@dataclass(frozen=True)
class Array:
    """An array on disk or in memory. A fault in reading it names its source.

    Attributes:
        axes: A letter for each axis, if its file names them.
        voxel_size: Z, Y and X in micrometers, if its file gives them.
        is_fisbe: Whether it lies under one of FISBe's keys, where channels and layers come first.
    """

    source: str
    data: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)
    axes: str | None = None
    voxel_size: VoxelSize | None = None
    is_fisbe: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(side) for side in self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype).newbyteorder("=")

    @property
    def chunks(self) -> tuple[int, ...]:
        """The unit of reading. An array that is stored in one piece can be read anywhere."""
        chunks = getattr(self.data, "chunks", None) or [min(64, side) for side in self.shape]
        return tuple(max(1, int(side)) for side in chunks)

    def read(self, box: Box) -> np.ndarray:
        with naming_faults(self.source):
            return np.asarray(self.data[box], self.dtype)

    def blocks(self, budget: int = 2**24) -> list[Box]:
        """Cut the array into blocks of whole chunks, each about `budget` bytes."""
        block = [min(chunk, max(1, side)) for chunk, side in zip(self.chunks, self.shape)]
        for axis in reversed(range(len(block))):
            room = max(1, budget // (prod(block) * self.dtype.itemsize))
            block[axis] = min(block[axis] * room, max(1, self.shape[axis]))
        spans = (
            [slice(start, min(start + step, side)) for start in range(0, side, step)]
            for step, side in zip(block, self.shape)
        )
        return list(product(*spans))


@contextmanager
def naming_faults(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{source} cannot be read: permission denied. Check its mode.") from error
    except Exception as error:  # each codec and container has error types of its own
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"{source} is damaged or truncated ({cause}). Copy or write it again."
        ) from error
