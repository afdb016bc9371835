"""What a model trains on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from fisbe_train.data.crop import Crop


class Batch(NamedTuple):
    """Crops, stacked.

    Attributes:
        image: (B, C, Z, Y, X) float32, from 0 to 1.
        labels: (B, L, Z, Y, X) int32. At each voxel, the neurons there, and then zeros.
        inside: (B, Z, Y, X) bool. False where a crop is padding, or masked as not labeled.
        partly: (B,) bool. Whether a crop's unlabeled voxels are unknown, not background.
        voxel_size: (B, 3) float32, in µm. It is 1 for a sample that gives none.
    """

    image: torch.Tensor
    labels: torch.Tensor
    inside: torch.Tensor
    partly: torch.Tensor
    voxel_size: torch.Tensor | None = None


def collate(crops: Sequence[Crop]) -> Batch:
    layers = max(len(crop.labels) for crop in crops)
    labels = np.zeros((len(crops), layers, *crops[0].inside.shape), np.int32)
    for stack, crop in zip(labels, crops):
        stack[: len(crop.labels)] = crop.labels
    return Batch(
        torch.from_numpy(np.stack([crop.image for crop in crops])),
        torch.from_numpy(labels),
        torch.from_numpy(np.stack([crop.inside for crop in crops])),
        torch.tensor([crop.partly for crop in crops]),
        torch.tensor([crop.voxel_size for crop in crops], dtype=torch.float32),
    )
