"""Cutting a volume into tiles whose outputs join without a seam."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import nn

from fisbe_train import console
from fisbe_train.data.normalization import Volume
from fisbe_train.errors import InputError
from fisbe_train.inference.probe import probe
from fisbe_train.shapes import Shape, Size, as_shape

_HALO_IF_PADDED = 16
_STRIDE_IF_UNKNOWN = 8


@dataclass(frozen=True)
class Tile:
    """A box of the volume that one run of the network is responsible for, and its input's size."""

    corner: tuple[int, ...]
    shape: tuple[int, ...]
    input_shape: tuple[int, ...]


@dataclass(frozen=True)
class Tiling:
    """How a network is laid over a volume.

    Attributes:
        size: The network's input.
        margin: The context on each side of a tile. It includes what the network trims.
        stride: Tiles step by a multiple of the network's total pooling, or seams would show.
        shrink: Whether the network takes inputs that are smaller by a multiple of `stride`.
        features: The network's output channels.
    """

    size: Shape
    margin: Shape
    stride: Shape
    shrink: bool
    features: int

    @classmethod
    def of(cls, network: nn.Module, channels: int, size: Size, halo: Size | None = None) -> Tiling:
        """Work out the tiling of a network, which may give its total pooling as `total_stride`.

        Args:
            network: Maps (B, channels, Z, Y, X) to (B, features, …), the center of the input.
            channels: The input's channels.
            size: The input's size.
            halo: Voxels to discard at each side of the output. Default: none for a network with
                valid padding, and 16 for a padded one, whose borders are unreliable.
        """
        shape = as_shape(size, "model.tile_size")
        geometry = probe(network, channels, shape, "model.tile_size")
        if halo is None:
            halo = 0 if any(geometry.trim) else min(_HALO_IF_PADDED, min(shape) // 4)
        z, y, x = np.add(geometry.trim, as_shape(halo, "model.tile_halo", 0)).tolist()
        known = getattr(network, "total_stride", None)
        stride = as_shape(known or _STRIDE_IF_UNKNOWN, "total_stride")
        tiling = cls(shape, (z, y, x), stride, known is not None, geometry.features)
        if tiling.step.min() < 1:
            raise InputError(
                f"A tile of {shape} is all margin, which is {tiling.margin} on each side. "
                "Raise model.tile_size, or lower model.tile_halo."
            )
        return tiling

    @property
    def step(self) -> np.ndarray:
        return (np.array(self.size) - 2 * np.array(self.margin)) // self.stride * self.stride

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        tiles, step = [], self.step
        for corner in product(*(range(0, side, by) for side, by in zip(shape, step))):
            own = np.minimum(step, np.subtract(shape, corner))
            spare = (step - own) // self.stride * self.stride * self.shrink
            tiles.append(Tile(corner, tuple(own.tolist()), tuple((self.size - spare).tolist())))
        return tiles


def run_tiled(
    network: Callable[[torch.Tensor], torch.Tensor],
    volume: Volume,
    tiling: Tiling,
    device: torch.device,
) -> Iterator[tuple[Tile, torch.Tensor]]:
    """Yield each tile with the network's (features, *tile.shape) output there.

    The next tile is read and decompressed while the network runs.
    """

    def read(tile: Tile) -> np.ndarray:
        return volume.read(np.subtract(tile.corner, tiling.margin).tolist(), tile.input_shape)

    tiles = tiling.tiles(volume.shape)
    with ThreadPoolExecutor(1) as reader, console.progress("Tiles", len(tiles)) as update:
        ahead = reader.submit(read, tiles[0])
        for done, tile in enumerate(tiles, 1):
            image = torch.from_numpy(ahead.result())[None].to(device)
            if done < len(tiles):
                ahead = reader.submit(read, tiles[done])
            output = network(image)[0]
            start = tiling.margin - np.subtract(tile.input_shape, output.shape[1:]) // 2
            yield tile, output[:, *map(slice, start.tolist(), (start + tile.shape).tolist())]
            update(done, "")
