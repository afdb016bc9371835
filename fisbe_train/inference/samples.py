"""Segmenting one whole sample, in Lightning's loops."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from fisbe_train.data.catalog import Sample
from fisbe_train.errors import InputError, TooMuchForeground
from fisbe_train.geometry.instances import Instances
from fisbe_train.inference.budget import giving_up_early
from fisbe_train.storage.images import Image


@dataclass(frozen=True)
class Prediction:
    """A sample's instances. If the model gave up on it, there are none, and `failure` says why."""

    instances: Instances
    failure: str | None = None


def predict_sample(
    segment: Callable[[Image], Instances], sample: Sample, in_training: bool
) -> Prediction:
    """Segment a sample, or say why not. In a training, nothing about one sample ends the run."""
    tolerated = (InputError, MemoryError, torch.OutOfMemoryError) if in_training else ()
    try:
        with giving_up_early(in_training):
            return Prediction(segment(sample.image))
    except (TooMuchForeground, *tolerated) as error:
        is_memory = not isinstance(error, InputError)
        failure = "The memory ran out. Lower model.tile_size." if is_memory else str(error)
        return Prediction(Instances.empty(sample.image.shape), failure)
    finally:
        sample.image.close()
