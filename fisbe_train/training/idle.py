"""Weights that take no part in a step."""

from collections.abc import Iterable

import torch


def zero_loss(weights: Iterable[torch.Tensor]) -> torch.Tensor:
    """A loss of 0 that depends on each of the `weights`, as DDP wants a gradient for every one."""
    return torch.stack([0 * each.sum() for each in weights]).sum()
