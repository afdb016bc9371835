"""What the methods share: the U-Net, the sparse pass over a volume, and merging."""

from .unet import UNet

__all__ = ["UNet"]
