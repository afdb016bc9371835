"""Localization: how well each neuron and each prediction that touches it coincide."""

from typing import Literal

import numpy as np

from fisbe_train.geometry.instances import Instances, offsets_of
from fisbe_train.geometry.thinning import skeletonize

Criterion = Literal["cldice", "iou"]
BACKGROUND = -1


class Comparison:
    """The pairs of a neuron and a prediction that have anything in common.

    An instance's *core* is what gets counted: its skeleton for clDice, all of it for IoU.

    Attributes:
        neuron, prediction: (pairs,) indices, ascending by neuron, then by prediction.
        score: (pairs,) clDice or IoU.
        recall: (pairs,) the share of the neuron's core that lies in the prediction.
    """

    def __init__(
        self,
        truth: Instances,
        predicted: Instances,
        criterion: Criterion,
        truth_cores: Instances | None = None,
    ) -> None:
        self.truth, self.predicted = truth, predicted
        thin = criterion == "cldice"
        if truth_cores is None:
            truth_cores = skeletonize(truth) if thin else truth
        self.truth_cores = truth_cores
        self.predicted_cores = skeletonize(predicted) if thin else predicted

        # Two kinds of hit: a neuron's core voxel in a prediction, and a prediction's in a neuron.
        point, holder = predicted.locate(self.truth_cores.voxels)
        entry, core = self.predicted_cores.locate(truth.voxels)
        width = max(1, len(predicted))
        recall_keys = self.truth_cores.owners()[point] * width + holder
        precision_keys = truth.owners()[entry] * width + core
        keys = np.union1d(recall_keys, precision_keys)
        self.neuron, self.prediction = np.divmod(keys, width)

        recall_pair = np.searchsorted(keys, recall_keys)
        self._precision_pair = np.searchsorted(keys, precision_keys)
        self._precision_voxel = truth.voxels[entry]
        recalled = np.bincount(recall_pair, minlength=len(keys))
        self._precise = np.bincount(self._precision_pair, minlength=len(keys))
        self._points = point[np.argsort(recall_pair, kind="stable")]
        self._point_offsets = offsets_of(recalled)

        # One division of whole numbers, so that a score of exactly 0.9 does not pass `> 0.9`.
        truth_size = self.truth_cores.sizes[self.neuron]
        predicted_size = self.predicted_cores.sizes[self.prediction]
        if thin:
            both = self._precise * truth_size + recalled * predicted_size
            self.score = 2 * self._precise * recalled / np.maximum(both, 1)
        else:
            self.score = recalled / (truth_size + predicted_size - recalled)
        self.recall = recalled / np.maximum(truth_size, 1)

    def points(self, pair: int) -> np.ndarray:
        """The neuron's core voxels that lie in the prediction, as indices into all cores'."""
        return self._points[self._point_offsets[pair] : self._point_offsets[pair + 1]]

    def owners(self, subset: np.ndarray) -> np.ndarray:
        """For each prediction, the neuron of `subset` that holds most of its core.

        That is BACKGROUND if as much or more lies in none of them. Other ties go to the first.
        """
        counted = subset[self.neuron[self._precision_pair]]
        inside = Instances.from_pairs(
            self.truth.shape,
            self.prediction[self._precision_pair[counted]],
            self._precision_voxel[counted],
        )
        pairs = np.flatnonzero(subset[self.neuron] & (self._precise > 0))
        pairs = pairs[np.argsort(-self._precise[pairs], kind="stable")]
        touching, first = np.unique(self.prediction[pairs], return_index=True)
        wins = self._precise[pairs[first]] > self.predicted_cores.sizes[touching] - inside.sizes
        owners = np.full(len(self.predicted), BACKGROUND)
        owners[touching[wins]] = self.neuron[pairs[first[wins]]]
        return owners

    def covered(self, owners: np.ndarray) -> np.ndarray:
        """Which voxels of the neurons' cores lie in a prediction that their neuron owns."""
        owned = owners[self.prediction] == self.neuron
        keep = np.zeros(len(self.truth_cores.voxels), bool)
        keep[self._points[np.repeat(owned, np.diff(self._point_offsets))]] = True
        return keep

    def coverage(self, owners: np.ndarray) -> np.ndarray:
        """For each neuron, the share of its core that is `covered`."""
        covered = self.truth_cores.keep_voxels(self.covered(owners))
        return covered.sizes / np.maximum(self.truth_cores.sizes, 1)
