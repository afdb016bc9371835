from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.morphology import skeletonize

from fisbe_train.metrics.comparison import Comparison
from fisbe_train.metrics.matching import many_to_many, one_to_one

from helpers import bars, blobs, instances

seeds = st.integers(0, 10**6)


def dense_scores(comparison):
    scores = np.zeros((len(comparison.truth), len(comparison.predicted)))
    scores[comparison.neuron, comparison.prediction] = comparison.score
    return scores


@given(seeds)
def test_scores_equal_their_definitions(seed):
    truth, predicted = blobs(seed, 3), blobs(seed + 1, 4)

    def inside(a, b):
        return (skeletonize(a) & b).sum() / max(1, skeletonize(a).sum())

    def cldice(a, b):
        return 2 * inside(a, b) * inside(b, a) / (inside(a, b) + inside(b, a) or 1)

    for criterion, score in (
        ("cldice", cldice),
        ("iou", lambda a, b: (a & b).sum() / (a | b).sum()),
    ):
        found = dense_scores(Comparison(instances(truth), instances(predicted), criterion))
        assert found == pytest.approx(np.array([[score(a, b) for b in predicted] for a in truth]))


@given(seeds, st.sampled_from([0.05, 0.08, 0.11]))
def test_hungarian_matching_equals_brute_force(seed, threshold):
    comparison = Comparison(instances(blobs(seed, 4)), instances(blobs(seed + 1, 5)), "iou")
    scores = dense_scores(comparison)
    options = (scores[range(4), columns] for columns in permutations(range(5), 4))
    best = max(((each > threshold).sum(), each[each > threshold].sum()) for each in options)
    pairs = one_to_one(comparison, threshold, "hungarian", np.ones(4, bool))
    assert (len(pairs), comparison.score[pairs].sum()) == pytest.approx(best)


def test_greedy_takes_the_best_pair_even_if_that_costs_a_match():
    truth, predicted = bars((3, 20, 60), (3, 50, 80)), bars((3, 25, 65), (3, 10, 35))
    comparison = Comparison(instances(truth), instances(predicted), "iou")
    found = [one_to_one(comparison, 0.2, by, np.ones(2, bool)) for by in ("greedy", "hungarian")]
    assert [len(pairs) for pairs in found] == [1, 2]


def test_greedy_ties_go_to_the_lower_indices():
    same = instances(bars((3, 0, 50), (3, 0, 50), (3, 0, 50)))
    comparison = Comparison(same, same.select(np.array([True, True, False])), "cldice")
    pairs = one_to_one(comparison, 0.5, "greedy", np.ones(3, bool))
    assert comparison.neuron[pairs].tolist() == comparison.prediction[pairs].tolist() == [0, 1]


def algorithm_1(truth, predicted, threshold):
    """As printed in the paper, on dense masks. None if a tie makes the answer a matter of order."""
    skeletons = [skeletonize(mask) for mask in truth]
    free_truth, free_predicted = [mask.copy() for mask in skeletons], predicted.copy()

    def recall(g, a, b):
        return (a & b).sum() / max(1, skeletons[g].sum())

    pairs = np.ndindex(len(truth), len(predicted))
    queue = {(g, p): recall(g, skeletons[g], predicted[p]) for g, p in pairs}
    matched = set()
    while queue and (top := max(queue.values())) > threshold:
        (g, p), *tied = (pair for pair, value in queue.items() if value == top)
        if tied:
            return None
        del queue[g, p]
        matched.add((g, p))
        free_truth[g] &= ~predicted[p]
        free_predicted[p] &= ~truth[g]
        for m, n in queue:
            if m == g:
                queue[m, n] = recall(m, free_truth[m], predicted[n])
            if n == p:
                queue[m, n] = recall(m, skeletons[m], free_predicted[n])
    return matched


def test_many_to_many_equals_the_papers_algorithm():
    compared = 0
    for seed in range(60):
        truth, predicted = blobs(seed, 3, fill=0.3), blobs(seed + 100, 3, fill=0.3)
        if (expected := algorithm_1(truth, predicted, 0.15)) is not None:
            comparison = Comparison(instances(truth), instances(predicted), "cldice")
            pairs = many_to_many(comparison, 0.15)
            assert set(zip(comparison.neuron[pairs], comparison.prediction[pairs])) == expected
            compared += 1
    assert compared > 20
