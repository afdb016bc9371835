"""What PatchPerPix learns from a batch: instances per voxel, and the patch around a voxel."""

import torch
from torch.nn import functional

from fisbe_train.data.batch import Batch

_UNKNOWN = -1


def numinst_targets(batch: Batch, unlabeled_weight: float) -> tuple[torch.Tensor, torch.Tensor]:
    """(B, Z, Y, X) classes (0, 1, or 2 for more), and their weights in the loss."""
    classes = (batch.labels[:, :2] > 0).sum(dim=1)
    unknown = (classes == 0) & batch.partly[:, None, None, None]
    return classes, torch.where(unknown, unlabeled_weight, 1.0) * batch.inside


def patch_targets(
    batch: Batch, centers: torch.Tensor, size: int, foreground_only: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """Which neighbors share each center's neuron, and for which of them that is to be learned.

    This holds in partly labeled crops too, because a labeled neuron is labeled whole.

    Args:
        batch: The crops.
        centers: (N, 4) the crop, z, y and x of voxels that lie in exactly one neuron.
        size: The side of a patch.
        foreground_only: Leave out the neighbors that are in no labeled neuron.

    Returns:
        Two (N, size³) bool tensors.
    """
    radius = size // 2
    labels = torch.where(batch.inside[:, None], batch.labels, _UNKNOWN)
    labels = functional.pad(labels, [radius] * 6, value=_UNKNOWN)
    layers = labels.transpose(0, 1).flatten(1)  # (L, padded voxels of all crops)
    steps = centers.new_tensor(labels[:, 0].contiguous().stride())
    offsets = torch.cartesian_prod(*[torch.arange(size, device=centers.device)] * 3)
    around = (centers * steps).sum(dim=1, keepdim=True) + (offsets * steps[1:]).sum(dim=1)
    first = layers[0].take(around)
    own = first[:, size**3 // 2, None]
    same = first == own
    for layer in layers[1:]:
        same |= layer.take(around) == own
    return same, first > (0 if foreground_only else _UNKNOWN)
