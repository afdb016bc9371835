"""A network's feature maps, kept only in the small blocks of a volume that are needed.

A layer runs on a large batch of blocks, and takes each one's border from its neighbors. So nothing
is computed twice, as the margins of tiles are.

A block is named by a *key*: its z, y and x, counted in blocks, in one int64.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import gcd

import numpy as np
import torch

from fisbe_train.geometry.shapes import Shape

SIDE = 4  # voxels. Larger blocks convolve a tenth faster, and hold far more that is not needed
KERNEL = 3
SPAN = SIDE + KERNEL - 1  # of the window that a convolution makes one block of
_BITS = 20
_SHIFTS = (2 * _BITS, _BITS, 0)


def keys_of(places: np.ndarray) -> np.ndarray:
    """(N,) from (N, 3) places, none of which is negative."""
    z, y, x = places.astype(np.int64).T
    return z << _SHIFTS[0] | y << _SHIFTS[1] | x


def places_of(keys: np.ndarray) -> np.ndarray:
    return (keys[:, None] >> _SHIFTS) & (2**_BITS - 1)


@dataclass(frozen=True)
class Reach:
    """Which voxels of a layer each block of a network's output depends on.

    Attributes:
        start, stop: (3, P) along each axis, the range of voxels for each place of such a block.
    """

    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of_output(cls, wanted: np.ndarray, shape: Sequence[int] | None = None) -> "Reach":
        """Each of the `wanted` blocks depends on itself, as far as it lies within a `shape`."""
        start = SIDE * np.tile(np.arange(places_of(wanted).max() + 1), (3, 1))
        return cls(start, (start + SIDE).clip(max=np.array(shape)[:, None] if shape else None))

    def before_convolution(self, kernel: int) -> "Reach":
        return Reach(self.start, self.stop + kernel - 1)

    def before_pooling(self, factor: Shape) -> "Reach":
        column = np.array(factor)[:, None]
        return Reach(self.start * column, self.stop * column)

    def before_upsampling(self, factor: Shape) -> "Reach":
        column = np.array(factor)[:, None]
        return Reach(self.start // column, -(-self.stop // column))

    def blocks(self, wanted: np.ndarray) -> np.ndarray:
        """The sorted keys of the layer's blocks that the `wanted` ones of the output depend on."""
        keys = wanted
        for shift, start, stop in zip(_SHIFTS, self.start, self.stop):
            place = (keys >> shift) & (2**_BITS - 1)
            first, last = start[place] // SIDE, (stop[place] - 1) // SIDE
            others = keys - (place << shift)
            steps = range(int((last - first).max()) + 1)
            keys = _distinct([others + (np.minimum(first + k, last) << shift) for k in steps])
        return keys


def _distinct(parts: list[np.ndarray]) -> np.ndarray:
    keys = np.sort(np.concatenate(parts))
    return keys[np.append(True, keys[1:] != keys[:-1])]


@dataclass(frozen=True)
class Blocks:
    """Feature maps.

    Attributes:
        keys: (N,) int64, sorted.
        values: (N, SIDE, SIDE, SIDE, C), contiguous.
    """

    keys: np.ndarray
    values: torch.Tensor

    @classmethod
    def collect(cls, keys: np.ndarray, batches: Iterable[torch.Tensor]) -> "Blocks":
        """From (B, C, SIDE, SIDE, SIDE) batches, in the order of `keys`."""
        values, done = None, 0
        for batch in batches:
            if values is None:
                values = batch.new_empty((len(keys), SIDE, SIDE, SIDE, batch.shape[1]))
            values[done : done + len(batch)] = batch.movedim(1, -1)
            done += len(batch)
        assert values is not None
        return cls(keys, values)

    def parts(self, keys: np.ndarray, batch: int, factor: Shape) -> Iterator[torch.Tensor]:
        """For each block of a layer that is `factor` times finer, the voxels that it lies in.

        Yields:
            (B, C, *(SIDE / factor)).
        """
        places, part = np.divmod(places_of(keys), factor)
        index = np.column_stack([np.searchsorted(self.keys, keys_of(places)), part])
        sides = [side for each in factor for side in (each, SIDE // each)]
        values = self.values.view(len(self.keys), *sides, -1)
        for rows in torch.from_numpy(index).to(values.device).split(batch):
            block, z, y, x = rows.T
            yield values[block, z, :, y, :, x].movedim(-1, 1)

    def windows(
        self, keys: np.ndarray, batch: int, span: Shape, offset: Shape, step: Shape = (1, 1, 1)
    ) -> Iterator[torch.Tensor]:
        """For each of `keys`, the voxels from `offset` past its corner on, in batches.

        Args:
            keys: Blocks of the next layer.
            batch: The most windows at once.
            span: A window's size.
            offset: In voxels.
            step: How many of these blocks lie in one of the next layer's.

        Yields:
            (B, C, *span), with the channels last in memory. Where a block is missing, a window
            holds other values: no needed voxel depends on those.
        """
        run, channels = gcd(SIDE, span[2], offset[2]), self.values.shape[-1]
        runs = self.values.view(-1, run * channels)
        first_runs, neighbor, within = self._runs(keys, span, offset, step, run)
        for part in first_runs.T.contiguous().split(batch):
            rows = part.gather(1, neighbor.expand(len(part), -1)).add_(within)
            yield runs.index_select(0, rows.flatten()).view(-1, *span, channels).movedim(-1, 1)

    def windows_by_voxel(
        self, keys: np.ndarray, batch: int, span: Shape, offset: Shape
    ) -> Iterator[torch.Tensor]:
        """The same as `windows`, but laid out as (*span, B, C)."""
        voxels = self.values.flatten(0, 3)
        first_voxels, neighbor, within = self._runs(keys, span, offset, (1, 1, 1), run=1)
        for part in first_voxels.split(batch, dim=1):
            rows = part.index_select(0, neighbor).add_(within[:, None])
            yield voxels.index_select(0, rows.flatten()).view(*span, -1, voxels.shape[1])

    def _runs(
        self, keys: np.ndarray, span: Shape, offset: Shape, step: Shape, run: int
    ) -> list[torch.Tensor]:
        """(blocks, N) the first run of each block that a window touches, and `_pattern`'s rest."""
        around, which, in_block = _pattern(span, offset, run)
        corners = keys_of(places_of(keys) * step)
        found = np.searchsorted(self.keys, around[:, None] + corners).clip(max=len(self.keys) - 1)
        arrays = (found * (SIDE**3 // run), which, in_block)
        return [torch.from_numpy(each).to(self.values.device) for each in arrays]


@lru_cache
def _pattern(span: Shape, offset: Shape, run: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A window as runs of so many voxels along x, none of which leaves its block.

    Returns:
        The keys of the blocks that it touches, relative to its own; each run's block, as an index
        into those; and each run's place in its block.
    """
    starts = np.indices(span)[..., ::run].reshape(3, -1).T + offset
    around, which = np.unique(keys_of(starts // SIDE), return_inverse=True)
    in_block = np.ravel_multi_index(tuple((starts % SIDE).T), (SIDE,) * 3) // run
    return around, which, in_block
