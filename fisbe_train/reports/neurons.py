"""What became of each neuron: the rows of `neurons.csv`."""

from collections import defaultdict
from typing import Any

import numpy as np

from fisbe_train.metrics.scoring import Evaluation


def neuron_rows(evaluation: Evaluation) -> list[dict[str, Any]]:
    comparison = evaluation.comparison
    truth, predicted = comparison.truth, comparison.predicted
    neuron, prediction = comparison.neuron, comparison.prediction
    ascending = np.argsort(-comparison.score, kind="stable")[::-1]
    best = {neuron[pair]: pair for pair in ascending if comparison.score[pair] > 0}
    matched = set(neuron[evaluation.all.matches])

    pieces: dict[Any, list[Any]] = defaultdict(list)
    merged: dict[Any, list[Any]] = defaultdict(list)
    partners: dict[Any, set[Any]] = defaultdict(set)
    for pair in evaluation.split_pairs:
        pieces[neuron[pair]].append(predicted.ids[prediction[pair]])
    for pair in evaluation.merge_pairs:
        merged[prediction[pair]].append(neuron[pair])
    for together in merged.values():
        for one in together:
            partners[one].update(truth.ids[other] for other in together if other != one)

    return [
        {
            "neuron": int(truth.ids[i]),
            "voxels": len(truth[i]),
            "dim": bool(evaluation.dim.members[i]),
            "overlapping": bool(evaluation.overlapping.members[i]),
            "coverage": float(evaluation.all.coverage[i]),
            "best_match": int(predicted.ids[prediction[best[i]]]) if i in best else None,
            "best_score": float(comparison.score[best[i]]) if i in best else 0.0,
            "true_positive": i in matched,
            "false_splits": max(0, len(pieces[i]) - 1),
            "split_into": sorted(map(int, pieces[i])) if len(pieces[i]) > 1 else [],
            "merged_with": sorted(map(int, partners[i])),
        }
        for i in range(len(truth))
    ]
