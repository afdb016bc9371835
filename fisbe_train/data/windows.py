"""Whole training volumes with their labels, for a model that learns from more than crops."""

from dataclasses import dataclass

import numpy as np

from fisbe_train.data.augmentations import add_crop
from fisbe_train.data.centers import BiasedCenters
from fisbe_train.data.crop import Crop, cut_crop, lattice
from fisbe_train.data.normalization import Volume
from fisbe_train.data.sampler import Source, Sources
from fisbe_train.geometry.shapes import Shape
from fisbe_train.storage.images import Image

_ON_A_NEURON = BiasedCenters(anywhere=0, neuron=1, overlap=0, jitter=0)
_BRIGHTNESS_SPREAD = 0.3  # of its logarithm


@dataclass(frozen=True)
class Window:
    """A volume to segment, and what is known of it. The rest is as in a `Crop`."""

    volume: Volume
    labels: np.ndarray
    inside: np.ndarray
    partly: bool


def draw_window(
    sources: Sources, number: int, most: Shape, overlay: float, rng: np.random.Generator
) -> Window:
    """Two labeled volumes that are added up are a new problem, with exact labels."""
    source = sources.whole(2 * number, rng)
    z, y, x = np.minimum(most, source.volume.shape).tolist()
    crop = _cut(source, (z, y, x), rng)
    if rng.random() < overlay:
        add_crop(crop, _cut(sources.whole(2 * number + 1, rng), (z, y, x), rng))
    volume = Volume(Image(crop.image, axes="CZYX"), 1.0, source.volume.mirror, floor=-1.0)
    return Window(volume, crop.labels, crop.inside, crop.partly)


def _cut(source: Source, shape: Shape, rng: np.random.Generator) -> Crop:
    """Mirrored, recolored and scaled at random. It lies within its sample if that is as large."""
    before = np.array(shape) // 2
    last = np.maximum(np.subtract(source.volume.shape, shape), 0) + before
    center = np.clip(_ON_A_NEURON.draw(source.index, rng), before, last)
    points = lattice(shape) + center[:, None, None, None]
    crop = cut_crop(source.volume, source.index, source.partly, points, shape, None, source.labeled)
    axes = tuple((np.flatnonzero(rng.random(3) < 0.5) - 3).tolist())
    image, crop.labels, crop.inside = (
        np.flip(each, axes).copy() for each in (crop.image, crop.labels, crop.inside)
    )
    scale = np.float32(rng.lognormal(0, _BRIGHTNESS_SPREAD))
    crop.image = np.minimum(scale * image[rng.permutation(len(image))], 1)
    return crop
