import numpy as np
import pytest

from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import Instances
from fisbe_train.metrics.scoring import Evaluation, Rules, pooled_scores

from helpers import bars, instances

TWO = bars((3, 0, 100), (9, 0, 100))


def evaluate(truth, predicted, partly=False, dim_ids=(), min_size=0, **rules):
    by = Rules(min_size, **rules)
    return Evaluation(instances(truth), instances(predicted), partly, dim_ids, by)


# Figure 6 of the FISBe paper: the prediction, then avF1, C, clDice_TP, FS, FM, and TP, FP and FN.
EDGE_CASES = {
    "a perfect": (TWO, 1, 1, 1, 0, 0, [2, 0, 0]),
    "b nothing": (bars(), 0, 0, None, 0, 0, [0, 0, 2]),
    "c everything": (np.ones((1, *TWO.shape[1:]), bool), 0, 0, None, 0, 1, [0, 1, 2]),
    "d merged": (TWO.any(0)[None], 4 / 9, 0.5, 2 / 3, 0, 1, [1, 0, 1]),
    "e shattered": (
        bars(*((row, x, x + 4) for row in (3, 9) for x in range(0, 100, 4))),
        *(0, 1, None, 0, 0, [0, 50, 2]),
    ),
    "f half of each": (bars((3, 0, 51), (9, 0, 51)), 2 / 3, 0.51, 102 / 151, 0, 0, [2, 0, 0]),
    "g one of two": (TWO[:1], 2 / 3, 0.5, 1, 0, 0, [1, 0, 1]),
    "h one and a speck": (bars((3, 0, 100), (9, 0, 4)), 0.5, 0.52, 1, 0, 0, [1, 1, 1]),
    "i noise": (
        bars((3, 0, 100), (9, 0, 100), *((15, x, x + 3) for x in range(0, 40, 10))),
        *(0.5, 1, 1, 0, 0, [2, 4, 0]),
    ),
}


@pytest.mark.parametrize("case", EDGE_CASES)
def test_the_papers_edge_cases(case):
    predicted, *expected, counts = EDGE_CASES[case]
    scores = evaluate(TWO, predicted).scores()
    assert [scores[key] for key in ("avF1", "C", "clDice_TP", "FS", "FM")] == pytest.approx(
        expected
    )
    assert [scores["thresholds"]["0.5"][key] for key in ("TP", "FP", "FN")] == counts
    assert scores["S"] == pytest.approx((expected[0] + expected[1]) / 2)


def test_a_prediction_of_exactly_min_size_is_dropped():
    assert evaluate(TWO, TWO, min_size=100).scores()["S"] == 0
    assert evaluate(TWO, TWO, min_size=99).scores()["S"] == 1


def test_a_score_of_exactly_the_threshold_does_not_pass():
    evaluation = evaluate(bars((3, 0, 90)), bars((3, 9, 99)))
    assert evaluation.comparison.score.tolist() == [0.9]
    assert [evaluation.scores()["thresholds"][t]["TP"] for t in ("0.85", "0.9")] == [1, 0]


def test_coverage_counts_a_voxel_once_where_predictions_overlap():
    assert evaluate(TWO[:1], bars((3, 0, 60), (3, 20, 80))).scores()["C"] == 0.8


def test_background_wins_a_tie_for_ownership():
    truth = bars((3, 0, 50))
    assert evaluate(truth, bars((3, 30, 70))).scores()["C"] == 0
    assert evaluate(truth, bars((3, 29, 70))).scores()["C"] == 0.42


def test_partly_labeled_samples_count_only_false_positives_in_neurons():
    predicted = bars((3, 0, 80), (3, 80, 100), (15, 0, 100))
    false = [evaluate(TWO, predicted, p).scores()["thresholds"]["0.5"]["FP"] for p in (False, True)]
    assert false == [2, 1]


def test_a_prediction_in_an_overlap_is_no_merge():
    truth = bars((3, 0, 60), (3, 40, 100))
    assert [evaluate(truth, truth).scores()[key] for key in ("FS", "FM", "S")] == [0, 0, 1]
    assert evaluate(truth, bars((3, 40, 60))).scores()["FM"] == 0


def test_a_subset_is_scored_as_if_it_were_the_whole_ground_truth():
    truth = bars((3, 0, 80), (3, 30, 100), (9, 0, 100))
    scores = evaluate(truth, bars((3, 10, 80)), dim_ids=[2]).scores()
    assert scores["C"] == pytest.approx(70 / 80 / 3)
    assert scores["C_dim"] == pytest.approx(50 / 70)
    assert scores["C_ovlp"] == pytest.approx(70 / 80 / 2)
    assert [evaluate(TWO, TWO).scores()[key] for key in ("C_dim", "tp_ovlp")] == [None, None]


def test_samples_are_pooled_within_a_set_and_the_sets_are_averaged():
    perfect, missed = evaluate(TWO[:1], TWO[:1]), evaluate(TWO, bars())
    sets = pooled_scores([perfect, missed, evaluate(TWO, TWO, partly=True)])
    assert [sets["completely"][key] for key in ("avF1", "C")] == pytest.approx([0.5, 1 / 3])
    assert [sets["combined"][key] for key in ("avF1", "C", "tp")] == pytest.approx(
        [0.75, 2 / 3, 0.6]
    )
    alone = pooled_scores([perfect, missed])
    assert alone["partly"] is None
    assert alone["combined"] == alone["completely"]


def test_empty_ground_truth_gives_scores():
    assert [evaluate(bars(), each).scores()["S"] for each in (TWO, bars())] == [0, 0]


def test_foreground_only_cuts_the_predictions_first():
    scores = evaluate(bars((3, 0, 40)), bars((3, 0, 100), (9, 0, 9)), foreground_only=True).scores()
    assert (scores["S"], scores["n_predictions"]) == (1, 1)


def test_different_shapes_are_refused():
    with pytest.raises(InputError, match=r"\(4, 4, 5\).*\(4, 4, 4\)"):
        Evaluation(Instances.empty((4, 4, 4)), Instances.empty((4, 4, 5)))
