"""evalinstseg's false splits and false merges at one threshold. They are not FS and FM."""

import numpy as np

from fisbe_train.geometry.instances import find_sorted
from fisbe_train.geometry.thinning import skeletonize
from fisbe_train.metrics.comparison import BACKGROUND
from fisbe_train.metrics.counts import THRESHOLDS
from fisbe_train.metrics.scoring import Evaluation


class FalseLabels:
    """Which predictions are pieces of a neuron, and which hold several."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation, self.comparison = evaluation, evaluation.comparison
        self.recall = self.comparison.recall.copy()
        if evaluation.rules.criterion == "cldice":
            self._discount_overlaps()

    def splits(self, threshold: float) -> np.ndarray:
        """(predictions,) bool: those that a neuron owns, and that are not matched."""
        is_split = self.evaluation.all.owners != BACKGROUND
        is_split[self.comparison.prediction[self.evaluation.matches(threshold)]] = False
        return is_split

    def merged_pairs(self, threshold: float) -> np.ndarray:
        """The pairs of each prediction that holds more than `threshold` of two neurons or more."""
        pairs = np.flatnonzero(self.recall > threshold)
        predictions = self.comparison.prediction[pairs]
        return pairs[np.bincount(predictions)[predictions] > 1]

    def merges(self, threshold: float) -> int:
        """The neurons of such predictions, beyond the first of each."""
        predictions = self.comparison.prediction[self.merged_pairs(threshold)]
        return len(predictions) - len(np.unique(predictions))

    def _discount_overlaps(self) -> None:
        """A neuron counts only if it also passes when it is thinned without its shared voxels.

        Or else a faultless prediction would merge each two neurons that run together.
        """
        comparison, truth = self.comparison, self.comparison.truth
        pairs = self.merged_pairs(min(THRESHOLDS))
        pairs = pairs[self.evaluation.overlapping.members[comparison.neuron[pairs]]]
        if not len(pairs):
            return
        is_wanted = np.isin(truth.owners(), comparison.neuron[pairs])
        is_shared = find_sorted(truth.overlap_voxels(), truth.voxels) >= 0
        skeletons = skeletonize(truth.keep_voxels(is_wanted & ~is_shared))
        for pair in pairs:
            skeleton = skeletons[comparison.neuron[pair]]
            inside = find_sorted(comparison.predicted[comparison.prediction[pair]], skeleton) >= 0
            self.recall[pair] = min(self.recall[pair], inside.sum() / max(len(skeleton), 1))
