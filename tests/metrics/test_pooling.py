"""Scores over many samples: the torchmetrics Metric, the bootstrap, and stability over runs."""

import numpy as np
import pytest

from fisbe_train.metrics.counts import THRESHOLDS, Counts
from fisbe_train.metrics.scoring import Evaluation, Rules, pooled_scores
from fisbe_train.metrics.statistics import bootstrap_intervals, stability
from fisbe_train.metrics.torch_metric import FisbeScores

from helpers import blobs, instances

RULES = Rules(min_size=0)


def samples():
    for seed in range(5):
        truth = blobs(seed, 3)
        yield instances(np.roll(truth, 1, axis=-1)), instances(truth), seed % 2 == 1


def test_the_metric_equals_the_core_and_leaves_out_undefined_scores():
    metric = FisbeScores(RULES)
    for sample in samples():
        metric.update(*sample)
    found = {key: value.item() for key, value in metric.compute().items()}
    sets = pooled_scores(Evaluation(t, p, partly, rules=RULES) for p, t, partly in samples())
    assert found["S"] == pytest.approx(sets["combined"]["S"])
    assert found["partly/C_ovlp"] == pytest.approx(sets["partly"]["C_ovlp"])
    assert found["completely/FM"] == sets["completely"]["FM"]
    assert "C_dim" not in found
    metric.reset()
    assert not metric.counts.any()


def test_uneven_shares_merge_to_exactly_the_whole():
    whole, few, many = (FisbeScores(RULES) for _ in range(3))
    for number, sample in enumerate(samples()):
        whole.update(*sample)
        (few if number == 2 else many).update(*sample)
    few.merge_state(many)
    assert few.compute() == whole.compute()


def counts(coverage):
    return Counts(samples=1, neurons=1, coverage=coverage, true_positives=np.zeros(len(THRESHOLDS)))


def test_the_interval_is_that_of_a_mean():
    coverages = np.random.default_rng(0).random(60)  # S is half their mean
    low, high = bootstrap_intervals([counts(each) for each in coverages], [])["completely"]
    assert (low + high) / 2 == pytest.approx(coverages.mean() / 2, abs=0.003)
    assert (high - low) / 2 == pytest.approx(1.96 * coverages.std() / 60**0.5 / 2, rel=0.1)


def test_the_sets_are_drawn_apart_and_one_sample_gives_no_interval():
    intervals = bootstrap_intervals([counts(1)] * 3, [counts(0)])
    assert intervals == {"combined": [0.25, 0.25], "completely": [0.5, 0.5], "partly": None}
    assert bootstrap_intervals([counts(1)], [])["combined"] is None


def test_stability_uses_the_population_deviation():
    sets = [counts(coverage).scores() for coverage in (0.2, 0.6)]
    result = stability([{"combined": each, "completely": each, "partly": None} for each in sets])
    assert result["combined"]["C"].pop("runs") == [0.2, 0.6]
    assert result["combined"]["C"] == pytest.approx({"mean": 0.4, "std": 0.2})
    assert result["partly"] is None
    assert result["combined"]["C_dim"] is None
