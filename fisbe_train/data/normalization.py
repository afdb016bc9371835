"""From a microscope's counts to the range 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fisbe_train.data.cache import cached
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
        if (percentile := self.percentile) is None:
            return Volume(image, self.clip)
        stored = cached(
            image.path,
            f"percentile {percentile} {image.key}",
            lambda: {"ceiling": np.array(_percentile(image, percentile))},
        )
        return Volume(image, float(stored["ceiling"]))


def _percentile(image: Image, percentile: float) -> float:
    """From a histogram over the leading bits of float32, which is exact for 12-bit counts."""
    dropped = 12
    counts = np.zeros(1 << (31 - dropped), np.int64)
    for _, block in image.blocks():
        bits = np.abs(np.maximum(block, 0, dtype=np.float32)).view(np.int32)
        counts += np.bincount(bits.ravel() >> dropped, minlength=len(counts))
    found = np.searchsorted(np.cumsum(counts), counts.sum() * (percentile / 100))
    value = float(np.int32(found << dropped).view(np.float32))
    if value == 0:
        raise InputError(
            f"{image.path}: percentile {percentile} of the image is 0. "
            "Raise normalization.percentile."
        )
    return value
