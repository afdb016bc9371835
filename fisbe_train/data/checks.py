"""The quick checks on images that `fit`, `predict` and `inspect` share."""

from collections.abc import Sequence

import numpy as np

from fisbe_train import console
from fisbe_train.data.histogram import Histogram
from fisbe_train.data.normalization import Normalization
from fisbe_train.storage.images import Image

_MOST_CLIPPED = 0.25  # of the values that stand out from the background
_LEAST_USED = 0.05  # of the range from 0 to 1
_PERCENTILE = "Train with --model.normalization.percentile 99.99"


def normalization_warning(
    image: Image, histogram: Histogram, normalization: Normalization
) -> str | None:
    """Whether the normalization would saturate or flatten the image, and the cure."""
    lowest, highest = histogram.values[[0, -1]].tolist()
    if lowest == highest:
        return (
            f"{image.path} is blank: all its values are {lowest:g}. Check the key and --channels."
        )
    ceiling = normalization.ceiling(image, histogram)
    if normalization.percentile is None:
        setting, cure = f"the clip at {ceiling:g}", f"{_PERCENTILE}, or set its .clip."
    else:
        setting = f"percentile {normalization.percentile:g}, which is {ceiling:g},"
        cure = "Raise model.normalization.percentile."
    background = histogram.percentile(50)
    signal = histogram.above(min(ceiling, 4 * background))
    if (clipped := histogram.above(ceiling)) > _MOST_CLIPPED * signal:
        return (
            f"{image.path}: {setting} would saturate {clipped / signal:.0%} of the values above "
            f"the background. They reach {highest:g}. {cure}"
        )
    possible = np.iinfo(image.dtype).max if image.dtype.kind in "ui" else np.inf
    if highest < _LEAST_USED * ceiling or possible < ceiling / 4:
        return (
            f"{image.path}: {setting} would flatten it. Its {image.dtype} values reach only "
            f"{highest:.3g}. {cure}"
        )
    return None


def quick_warning(image: Image, normalization: Normalization) -> str | None:
    """Look at some blocks. Only where they raise a doubt, look at all, as neurons are rare.

    Floats are read whole, so that a NaN is found now, and not hours into a run.
    """
    is_quick = image.dtype.kind != "f" and normalization.percentile is None
    try:
        if is_quick and not normalization_warning(image, Histogram.of_some(image), normalization):
            return None
        return normalization_warning(image, Histogram.of(image), normalization)
    finally:
        image.close()


def axes_note(image: Image) -> str | None:
    if image.layout.reason != "shape" or image.layout.axes.lstrip("Q") in ("ZYX", "CZYX"):
        return None
    return (
        f"{image.path} does not name its axes. By its shape, it is read as {image.layout.axes}. "
        "--axes sets that."
    )


def warn_of(images: Sequence[Image], warnings: Sequence[str | None]) -> None:
    """Print each kind of doubt once, however many images raise it."""
    for messages in (map(axes_note, images), warnings):
        if found := [message for message in messages if message]:
            more = f" `fisbe-train inspect` shows {len(found) - 1} more." * (len(found) > 1)
            console.warn(found[0] + more)
