"""Where a segmentation differs from a ground truth: the benchmark's false splits and merges."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fisbe_train.geometry.instances import Instances
from fisbe_train.metrics.scoring import Evaluation


@dataclass(frozen=True)
class Mistake:
    """In words; the ids of the predicted neurons in it; and (2, 3) where its two parts meet."""

    text: str
    neurons: tuple[int, ...]
    places: np.ndarray


def find_mistakes(truth: Instances, predicted: Instances) -> list[Mistake]:
    """One for each that FS and FM count."""
    evaluation = Evaluation(truth, predicted)
    comparison = evaluation.comparison
    true_ids = truth.ids[comparison.neuron]
    found_ids = comparison.predicted.ids[comparison.prediction]

    def cable(pair: int) -> np.ndarray:
        voxels = comparison.truth_cores.voxels[comparison.points(pair)]
        return np.stack(np.unravel_index(voxels, truth.shape), axis=1)

    mistakes = []
    for pairs, ids in ((evaluation.split_pairs, true_ids), (evaluation.merge_pairs, found_ids)):
        for number in np.unique(ids[pairs]):
            own = pairs[ids[pairs] == number]
            main, *others = own[np.argsort(-comparison.recall[own], stable=True)]
            for other in others:
                distances, nearest = KDTree(cable(main)).query(cable(other))
                at = distances.argmin()
                places = np.stack([cable(main)[nearest[at]], cable(other)[at]])
                neurons = tuple(dict.fromkeys(found_ids[[main, other]].tolist()))
                text = (
                    f"False split: true neuron {number} lies in {neurons[0]} and {neurons[-1]}."
                    if ids is true_ids
                    else f"False merge: {number} holds true neurons {true_ids[main]} and "
                    f"{true_ids[other]}."
                )
                mistakes.append(Mistake(text, neurons, places))
    return mistakes
