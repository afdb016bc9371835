"""Matching: which pairs of a `Comparison` count. Each function returns indices of pairs."""

import heapq
from collections import defaultdict
from itertools import count
from typing import Literal

import numpy as np
from scipy import sparse

from fisbe_train.geometry.instances import find_sorted
from fisbe_train.metrics.comparison import Comparison

Strategy = Literal["greedy", "hungarian"]


def one_to_one(
    comparison: Comparison, threshold: float, strategy: Strategy, subset: np.ndarray
) -> np.ndarray:
    """Match the neurons in `subset` by pairs that score strictly above `threshold`."""
    pairs = np.flatnonzero((comparison.score > threshold) & subset[comparison.neuron])
    if not len(pairs):
        return pairs
    match = _greedy if strategy == "greedy" else _hungarian
    chosen = match(comparison.neuron[pairs], comparison.prediction[pairs], comparison.score[pairs])
    return np.sort(pairs[chosen])


def _greedy(neuron: np.ndarray, prediction: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Best score first. Ties go to the lower neuron, then to the lower prediction."""
    chosen, neurons, predictions = [], set(), set()
    for pair in np.argsort(-score, kind="stable"):
        if neuron[pair] not in neurons and prediction[pair] not in predictions:
            neurons.add(neuron[pair])
            predictions.add(prediction[pair])
            chosen.append(pair)
    return np.array(chosen)


def _hungarian(neuron: np.ndarray, prediction: np.ndarray, score: np.ndarray) -> np.ndarray:
    """As many pairs as possible, and among such matchings the highest summed score."""
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    row, column = (np.unique(side, return_inverse=True)[1] for side in (neuron, prediction))
    rows, columns = row.max() + 1, column.max() + 1
    pairs = sparse.csr_array((2 + score / (2 * rows), (row, column)))
    # Each neuron also gets a column of its own, worth less, which stands for no match.
    weights = sparse.hstack([pairs, sparse.eye_array(rows)], format="csr")
    weights.indices, weights.indptr = weights.indices.astype("i4"), weights.indptr.astype("i4")
    matched_row, matched_column = min_weight_full_bipartite_matching(weights, maximize=True)
    real = matched_column < columns
    wanted = matched_row[real].astype(np.int64) * columns + matched_column[real]
    return np.searchsorted(row * columns + column, wanted)


def many_to_many(comparison: Comparison, threshold: float) -> np.ndarray:
    """Algorithm 1 of the FISBe paper: match by recall, and use up the voxels that are matched."""
    candidates = np.flatnonzero(comparison.recall > threshold).tolist()
    neuron, prediction = comparison.neuron, comparison.prediction
    cores, core_sizes = comparison.truth_cores.voxels, comparison.truth_cores.sizes
    of_neuron, of_prediction = defaultdict(list), defaultdict(list)
    for pair in candidates:
        of_neuron[neuron[pair]].append(pair)
        of_prediction[prediction[pair]].append(pair)

    free_in_neuron = np.ones(len(cores), bool)
    free_in_prediction = {pair: cores[comparison.points(pair)] for pair in candidates}
    queue: list[tuple[float, int, int]] = []
    latest: dict[int, int] = {}  # a pair's newest entry in the queue; the older ones are void
    tickets = count()

    def update(pair: int, free_voxels: int) -> None:
        latest[pair] = next(tickets)
        if (recall := free_voxels / core_sizes[neuron[pair]]) > threshold:
            heapq.heappush(queue, (-recall, latest[pair], pair))

    for pair in candidates:
        update(pair, len(free_in_prediction[pair]))
    matched = []
    while queue:
        _, ticket, pair = heapq.heappop(queue)
        if ticket != latest[pair]:
            continue
        matched.append(pair)
        free_in_neuron[comparison.points(pair)] = False
        for other in of_neuron[neuron[pair]]:
            update(other, int(free_in_neuron[comparison.points(other)].sum()))
        used = comparison.truth[neuron[pair]]
        for other in of_prediction[prediction[pair]]:
            free = free_in_prediction[other]
            free_in_prediction[other] = free[find_sorted(used, free) < 0]
            update(other, len(free_in_prediction[other]))
    return np.array(matched, np.int64)
