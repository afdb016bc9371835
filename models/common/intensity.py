"""How a network sees intensities."""

from math import log1p

import torch


def log_transform(image: torch.Tensor, gain: float) -> torch.Tensor:
    """log(1 + gain × image), scaled back to the range 0 to 1. A gain of 0 changes nothing.

    A shifted crop has values below 0. They mirror those above it, and so keep their order.
    """
    if not gain:
        return image
    return torch.log1p(gain * image.abs()).copysign(image) / log1p(gain)
