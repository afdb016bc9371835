"""Our scores against those that the official evaluator gave."""

import json

import numpy as np
import pytest

from fisbe_train.cli import main
from fisbe_train.metrics.counts import F1_THRESHOLDS
from fisbe_train.metrics.scoring import Evaluation, Rules, pooled_scores
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.labels import read_instances

from helpers import metrics_in


@pytest.fixture(scope="module")
def official(shared):
    return json.loads((shared / "conformance" / "cases.json").read_text())


def evaluate_cases(shared, official, **rules):
    with np.load(shared / "conformance" / "cases.npz") as arrays:
        for name, case in official["cases"].items():
            pair = (read_instances(Array(name, arrays[f"{name}_{end}"])) for end in ("gt", "pred"))
            by = Rules(official["min_size"], **rules)
            yield case, Evaluation(*pair, case["partly"], case["dim_neurons"], by)


def counts(scores):
    return [
        [scores["thresholds"][str(t)][key] for key in ("TP", "FP", "FN")] for t in F1_THRESHOLDS
    ]


def assert_agrees(scores, expected):
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=1e-5)


def test_every_case_and_set(shared, official):
    cases, evaluations = zip(*evaluate_cases(shared, official))
    assert len(cases) == 40
    for case, evaluation in zip(cases, evaluations):
        assert_agrees(evaluation.scores(), case["scores"])
        assert counts(evaluation.scores()) == case["tp_fp_fn"]
    for name, scores in pooled_scores(evaluations).items():
        assert_agrees(scores, official["sets"][name])


def test_iou_with_hungarian_matching(shared, official):
    cases = evaluate_cases(shared, official, criterion="iou", matching="hungarian")
    pairs = [(c["iou_hungarian"], each.scores()) for c, each in cases if "iou_hungarian" in c]
    assert pairs
    for expected, scores in pairs:
        assert_agrees(scores, {key: expected[key] for key in ("avF1", "avAP")})
        assert counts(scores) == expected["tp_fp_fn"]


def test_the_real_pair_through_an_evalinstseg_command_line(shared, real, tmp_path):
    name = "R14A02-20180905_65_A6"
    files = ["--res_file", shared / "fisbe" / f"{name}.hdf", "--gt_file", real / f"{name}.zarr"]
    keys = ["--res_key", "volumes/gmm_label_cleaned", "--gt_key", "volumes/gt_instances"]
    assert main(["evaluate", *files, *keys, "--out_dir", tmp_path, "--app", "flylight"]) == 0
    expected = {
        **{"S": 0.365673, "avF1": 0.347222, "C": 0.384124, "FS": 0, "FM": 0, "n_predictions": 9},
        **{"clDice_TP": 0.911372, "tp": 0.428571, "C_dim": 0, "tp_dim": 0},
        **{"C_ovlp": 0.338219, "tp_ovlp": 0.4},
    }
    assert_agrees(metrics_in(tmp_path)["combined"], expected)
    coverage = np.genfromtxt(tmp_path / "neurons.csv", delimiter=",", names=True)["coverage"]
    assert coverage == pytest.approx([0.088199, 0.955296, 0, 0.647599, 0, 0.997774, 0], abs=1e-5)
