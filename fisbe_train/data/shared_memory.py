"""Workers hand their batches over in /dev/shm, which in a container has only 64 MB."""

import shutil
from collections.abc import Callable, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fisbe_train import console
from fisbe_train.data.batch import Batch, collate
from fisbe_train.data.crop import Crop

_FOLDER = Path("/dev/shm")
_BATCHES_A_WORKER, _BATCHES_IN_USE = 2, 2  # DataLoader's prefetching; this step's and the last's
_LABEL_LAYERS = 4  # as many neurons as share a voxel after an overlay


def free_bytes() -> float:
    return shutil.disk_usage(_FOLDER).free if _FOLDER.is_dir() else float("inf")


def collate_for(
    batch_shape: Sequence[int], workers: int, loaders: int
) -> Callable[[Sequence[Crop]], Any]:
    """`collate`, or if its batches may not fit into shared memory, one that sends them by pipe.

    Args:
        batch_shape: The (B, C, Z, Y, X) of a batch's images.
        workers: Those of one loader.
        loaders: How many there are on this machine.
    """
    crops, channels, *shape = batch_shape
    voxel_bytes = 4 * channels + 4 * _LABEL_LAYERS + 1
    batches = loaders * (workers * _BATCHES_A_WORKER + _BATCHES_IN_USE)
    needed, free = batches * crops * prod(shape) * voxel_bytes, free_bytes()
    if not workers or needed <= free:
        return collate
    console.note(
        f"{_FOLDER} has {free / 1e6:,.0f} MB free, and the crops may need {needed / 1e6:,.0f}. "
        "They go through pipes instead, which is slower. In Docker, raise --shm-size."
    )
    return _collate_for_pipe


def _collate_for_pipe(crops: Sequence[Crop]) -> "_PipedBatch":
    return _PipedBatch(collate(crops))


class _PipedBatch:
    """Is pickled as NumPy arrays, which torch leaves alone, and is unpickled as a `Batch`."""

    def __init__(self, batch: Batch) -> None:
        self.arrays = tuple(np.asarray(tensor) for tensor in batch)

    def __reduce__(self) -> tuple[Callable[..., Batch], tuple[np.ndarray, ...]]:
        return _batch_of, self.arrays


def _batch_of(*arrays: np.ndarray) -> Batch:
    return Batch(*map(torch.from_numpy, arrays))
