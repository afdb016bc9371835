"""How a network sees intensities."""

from math import log1p

import torch


def lift_dim(image: torch.Tensor, gain: float) -> torch.Tensor:
    """log(1 + gain × image), scaled back to the range 0 to 1. A gain of 0 changes nothing."""
    return torch.log1p(gain * image) / log1p(gain) if gain else image
