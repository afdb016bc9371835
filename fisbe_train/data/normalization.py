"""From a microscope's counts to the range 0 to 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Literal

import numpy as np

from fisbe_train.data.histogram import Histogram
from fisbe_train.data.levels import Levels
from fisbe_train.errors import InputError, check_range
from fisbe_train.storage.images import ChunkCache, Image

_HEADROOM = 1.5  # above the brighter neurites. On FISBe, that gives about the published 1500
_LEAST_TIMES_NOISE = 30  # or an image with no neuron would be stretched until its noise is bright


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
    """An image as a model sees it, in the range 0 to 1.

    Attributes:
        image: In the microscope's counts.
        ceiling: The counts above black that become 1. Brighter voxels are clipped.
        mirror: Whether it goes on as its mirror image beyond its ends.
        black: For each channel, the counts that become 0. Default: 0.
    """

    image: Image
    ceiling: float
    mirror: bool = False
    black: tuple[float, ...] | None = None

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
        if self.black is not None:
            values -= np.array(self.black, np.float32)[:, None, None, None]
            if min(self.black) < 0 and not self.mirror:
                self._blacken_outside(values, corner)
        values *= np.float32(1 / self.ceiling)
        return np.clip(values, 0, 1, out=values)

    def _blacken_outside(self, values: np.ndarray, corner: Sequence[int]) -> None:
        for axis, (start, side) in enumerate(zip(corner, self.shape), 1):
            along = np.moveaxis(values, axis, 0)
            along[: max(0, -start)] = along[max(0, side - start) :] = 0


@dataclass
class Normalization:
    """Which intensities become 0 and 1.

    Args:
        clip: The intensity that becomes 1. 1500 suits FISBe, and saturates most other microscopes.
            With `auto`, it follows the brightness of each image's neurites.
        percentile: If given, this percentile of each image is used instead, such as 99.99.
        mirror: Beyond its ends, an image goes on as its mirror image, not as 0. A step up from 0
            looks like a dim neuron, or like a membrane.
        background: Take each channel's own black level off, such as a camera's offset.
    """

    clip: float | Literal["auto"] = 1500.0
    percentile: float | None = None
    mirror: bool = False
    background: bool = False

    def __post_init__(self) -> None:
        if self.clip != "auto" and not (isinstance(self.clip, Real) and self.clip > 0):
            raise InputError(
                f"normalization.clip is {self.clip}. Give a positive intensity, or auto."
            )
        if self.percentile is not None:
            check_range("normalization.percentile", self.percentile, 1, 100)

    def __call__(self, image: Image, histogram: Histogram | None = None) -> Volume:
        """The normalized `image`. Its `histogram`, if at hand, spares a reading."""
        if self.is_fixed:
            return Volume(image, float(self.clip), self.mirror)
        levels = Levels.of(image)
        black = levels.black if self.background else None
        if self.percentile is not None:
            ceiling = self._percentile(image, histogram or Histogram.of(image), levels)
        elif self.clip == "auto":
            ceiling = max(_HEADROOM * levels.bright, _LEAST_TIMES_NOISE * levels.noise)
            ceiling += 0 if self.background else max(levels.black)
        else:
            ceiling = self.clip
        return Volume(image, ceiling if ceiling > 0 else 1.0, self.mirror, black)  # or it is blank

    @property
    def is_fixed(self) -> bool:
        """Whether it treats every image alike."""
        return self.clip != "auto" and self.percentile is None and not self.background

    def _percentile(self, image: Image, histogram: Histogram, levels: Levels) -> float:
        assert self.percentile is not None
        value = histogram.percentile(self.percentile)
        if value > levels.plausible:
            value = histogram.up_to(levels.plausible).percentile(self.percentile)
        value -= min(levels.black) if self.background else 0
        if value <= 0:
            raise InputError(
                f"{image.path}: percentile {self.percentile} of the image is black. "
                "Raise model.normalization.percentile"
                + (", or add --model.normalization.background true." if value < 0 else ".")
            )
        return value
