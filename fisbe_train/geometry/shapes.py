"""Sizes that users give as one number, or as one for each of Z, Y and X."""

from fisbe_train import limits
from fisbe_train.errors import InputError

Shape = tuple[int, int, int]
Size = int | tuple[int, int, int]


def as_shape(size: Size, name: str, least: int = 1) -> Shape:
    z, y, x = (size,) * 3 if isinstance(size, int) else size
    if min(z, y, x) < least:
        raise InputError(f"{name} is {size}. Give at least {least}.")
    if z * y * x > limits.CROP_VOXELS:
        raise InputError(f"{name} is {size}. Give at most {limits.CROP_VOXELS:,} voxels.")
    return z, y, x
