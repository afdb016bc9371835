"""From a microscope's counts to the range 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fisbe_train.data.histogram import Histogram
from fisbe_train.errors import InputError, check_range
from fisbe_train.storage.images import ChunkCache, Image


@dataclass(frozen=True)
class Volume:
    """An image as a model sees it: clipped at `ceiling`, and scaled to the range 0 to 1."""

    image: Image
    ceiling: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.image.shape

    def read(
        self, corner: Sequence[int], shape: Sequence[int], cache: ChunkCache | None = None
    ) -> np.ndarray:
        """(C, *shape) float32 from `corner` on. What lies outside the volume is 0."""
        values = self.image.read(corner, shape, cache)
        values *= np.float32(1 / self.ceiling)
        return np.clip(values, 0, 1, out=values)


@dataclass
class Normalization:
    """Which intensity becomes 1.

    Args:
        clip: A fixed intensity. 1500 suits FISBe, and saturates most other microscopes.
        percentile: If given, this percentile of each image is used instead, such as 99.99.
    """

    clip: float = 1500.0
    percentile: float | None = None

    def __post_init__(self) -> None:
        if not self.clip > 0:
            raise InputError(f"normalization.clip is {self.clip}. Give a positive intensity.")
        if self.percentile is not None:
            check_range("normalization.percentile", self.percentile, 1, 100)

    def __call__(self, image: Image) -> Volume:
        return Volume(image, self.ceiling(image))

    def ceiling(self, image: Image, histogram: Histogram | None = None) -> float:
        if self.percentile is None:
            return self.clip
        if value := (histogram or Histogram.of(image)).percentile(self.percentile):
            return value
        raise InputError(
            f"{image.path}: percentile {self.percentile} of the image is 0. "
            "Raise model.normalization.percentile."
        )
