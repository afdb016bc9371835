"""From a microscope's counts to the range 0 to 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fisbe_train.data.histogram import Histogram
from fisbe_train.errors import InputError, check_range
from fisbe_train.storage.images import ChunkCache, Image


def read_mirrored(
    read: Callable[[list[int], list[int]], np.ndarray],
    corner: Sequence[int],
    shape: Sequence[int],
    whole: Sequence[int],
) -> np.ndarray:
    """`read(corner, shape)`, as if a volume of the shape `whole` went on in its mirror images."""
    places = (np.arange(a, a + n) % (2 * side) for a, n, side in zip(corner, shape, whole))
    indices = [np.minimum(at, 2 * side - 1 - at) for at, side in zip(places, whole)]
    low = [int(each.min()) for each in indices]
    values = read(low, [int(each.max()) + 1 - start for each, start in zip(indices, low)])
    for axis, (each, start) in enumerate(zip(indices, low), 1):
        if (np.diff(each) != 1).any():
            values = values.take(each - start, axis)
    return values


@dataclass(frozen=True)
class Volume:
    """An image as a model sees it: clipped at `ceiling`, and scaled to the range 0 to 1."""

    image: Image
    ceiling: float
    mirror: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def read(
        self, corner: Sequence[int], shape: Sequence[int], cache: ChunkCache | None = None
    ) -> np.ndarray:
        """(C, *shape) float32 from `corner` on. Outside, the volume is 0 or its mirror image."""
        read = partial(self.image.read, cache=cache)
        values = (
            read_mirrored(read, corner, shape, self.shape) if self.mirror else read(corner, shape)
        )
        values *= np.float32(1 / self.ceiling)
        return np.clip(values, 0, 1, out=values)


@dataclass
class Normalization:
    """Which intensity becomes 1.

    Args:
        clip: A fixed intensity. 1500 suits FISBe, and saturates most other microscopes.
        percentile: If given, this percentile of each image is used instead, such as 99.99.
        mirror: Beyond its ends, an image goes on as its mirror image, not as 0. A step up from 0
            looks like a dim neuron, or like a membrane.
    """

    clip: float = 1500.0
    percentile: float | None = None
    mirror: bool = False

    def __post_init__(self) -> None:
        if not self.clip > 0:
            raise InputError(f"normalization.clip is {self.clip}. Give a positive intensity.")
        if self.percentile is not None:
            check_range("normalization.percentile", self.percentile, 1, 100)

    def __call__(self, image: Image) -> Volume:
        return Volume(image, self.ceiling(image), self.mirror)

    def ceiling(self, image: Image, histogram: Histogram | None = None) -> float:
        if self.percentile is None:
            return self.clip
        if value := (histogram or Histogram.of(image)).percentile(self.percentile):
            return value
        raise InputError(
            f"{image.path}: percentile {self.percentile} of the image is 0. "
            "Raise model.normalization.percentile."
        )
