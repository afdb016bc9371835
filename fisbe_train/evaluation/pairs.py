"""Scoring a ground truth and a prediction that are stored as arrays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fisbe_train import console
from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import Instances
from fisbe_train.metrics.counts import Counts
from fisbe_train.metrics.scoring import Evaluation, Rules
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.axes import arranged, label_layout, spatial
from fisbe_train.storage.containers import GROUND_TRUTH, IMAGE, PREDICTION, open_array
from fisbe_train.storage.discovery import Files
from fisbe_train.storage.images import Image
from fisbe_train.storage.labels import read_dim_ids, read_instances, spatial_shape
from fisbe_train.storage.metadata import VoxelSize


@dataclass(frozen=True)
class ArrayPair:
    """Two label arrays whose shapes are known to fit. Nothing is read until `evaluate`."""

    truth: Array
    prediction: Array | None
    ndim: int

    @classmethod
    def of(
        cls, truth: Array, prediction: Array | None, ndim: int | None, axes: str | None = None
    ) -> "ArrayPair":
        """Without `ndim`, the data is 3D unless one of the arrays has only two axes."""
        arrays = [truth] if prediction is None else [truth, prediction]
        if ndim is None:
            ndim = 2 if any(len(array.shape) == 2 for array in arrays) else 3
        if ndim not in (2, 3):
            raise InputError(f"ndim is {ndim}. Give 2 or 3.")
        if ndim == 3 and min(len(array.shape) for array in arrays) >= 3:
            arrays = _arranged_alike(arrays, axes)
        shapes = [spatial_shape(array, ndim) for array in arrays]
        if shapes[0] != shapes[-1]:
            stacks = ndim == 3 and shapes[0][1:] == shapes[1][1:]
            raise InputError(
                f"The prediction {arrays[1].source} has shape {shapes[1]}, and the ground truth "
                f"{truth.source} has {shapes[0]}. Set --axes, or crop or pad the prediction"
                + (", or add --ndim 2 for stacks of 2D masks." if stacks else ".")
            )
        return cls(arrays[0], None if prediction is None else arrays[1], ndim)

    @classmethod
    def open(
        cls,
        truth: str | Path,
        prediction: str | Path | None,
        truth_key: str | None,
        prediction_key: str | None,
        ndim: int | None,
        axes: str | None = None,
    ) -> "ArrayPair":
        predicted = (
            None if prediction is None else open_array(prediction, prediction_key, PREDICTION)
        )
        return cls.of(open_array(truth, truth_key, GROUND_TRUTH), predicted, ndim, axes)

    @property
    def voxel_size(self) -> VoxelSize | None:
        return self.truth.voxel_size or getattr(self.prediction, "voxel_size", None)

    def evaluate(
        self,
        partly: bool,
        rules: Rules,
        dim_ids: np.ndarray | None = None,
        more: Callable[[Instances, Instances], Counts] | None = None,
    ) -> Evaluation:
        """`more` gives the sums of further scores, from the ground truth and the prediction."""
        # The prediction comes first: a fault is likelier there.
        predicted = None if self.prediction is None else read_instances(self.prediction, self.ndim)
        truth = read_instances(self.truth, self.ndim)
        if predicted is None:
            predicted = Instances.empty(truth.shape)
        elif len(predicted) and predicted.sizes.max() <= rules.min_size and self.prediction:
            console.warn(
                f"{self.prediction.source}: all {len(predicted)} instances have "
                f"{rules.min_size} voxels or fewer, and are dropped. --min_size sets that."
            )
        dim_ids = read_dim_ids(self.truth) if dim_ids is None else dim_ids
        return Evaluation(
            truth, predicted, partly, dim_ids, rules, more(truth, predicted) if more else None
        )


def _arranged_alike(arrays: list[Array], axes: str | None) -> list[Array]:
    """As (layers, Z, Y, X). Where one array leaves its axes in doubt, the other can settle it."""
    for leader in arrays:
        with suppress(InputError):
            shape = spatial(leader, label_layout(leader, axes))
            found = [arranged(array, label_layout(array, axes, shape)) for array in arrays]
            if found[0].shape[1:] == found[-1].shape[1:]:
                return found
    return [arranged(array, label_layout(array, axes)) for array in arrays]


def image_beside(truth: Files, shape: tuple[int, ...], axes: str | None) -> Image | None:
    """The image that goes with a ground truth, if there is one that fits."""
    with suppress(InputError):
        image = Image(
            truth.image, axes=axes, role=replace(IMAGE, alone=truth.image != truth.labels)
        )
        return image if image.shape == shape else None
    return None
