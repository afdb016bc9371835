import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fisbe_train import evaluate_volume
from fisbe_train.cli import main

from helpers import bars, blobs, metrics_in, numbered, save, save_truth

TWO = bars((3, 0, 100), (9, 0, 100))


@pytest.fixture
def evaluate(tmp_path):
    def call(*flags, pred="pred", gt="gt"):
        paths = ["--pred", tmp_path / pred, "--gt", tmp_path / gt, "--out", tmp_path / "out"]
        assert main(["evaluate", *paths, "--min_size", 0, "--overwrite", *flags]) == 0
        return metrics_in(tmp_path / "out")

    return call


@given(st.integers(0, 10**6), st.sampled_from(["cldice", "iou"]))
def test_ids_layer_order_and_form_change_nothing(seed, criterion):
    rng = np.random.default_rng(seed)
    truth = blobs(seed, 3, (10, 20, 24))
    predicted = np.roll(truth, 1, axis=-1) & (truth.cumsum(0) == 1)
    predicted &= predicted.cumsum(0) == 1  # so that one volume can hold them

    def scores(truth, predicted):
        general = evaluate_volume(truth, predicted, localization_criterion=criterion)["general"]
        return [
            general[key] for key in ("aggregate_score", "TP_05", "FS", "FM", "avg_gt_cov_overlap")
        ]

    ids = rng.choice(10**9, 3, replace=False).reshape(3, 1, 1, 1) + 1
    expected = pytest.approx(scores(numbered(truth), numbered(predicted)))
    assert scores(rng.permutation(truth), rng.permutation(predicted * ids)) == expected
    assert scores(truth * ids, (predicted * ids).max(0)) == expected


@pytest.mark.parametrize("suffix", [".zarr", ".hdf", ".tif"])
def test_one_pair_in_each_format(suffix, tmp_path, evaluate, capsys):
    save_truth(tmp_path / f"truth{suffix}", TWO)
    save(tmp_path / f"other name{suffix}", numbered(TWO[:1]).max(0))
    metrics = evaluate(pred=f"other name{suffix}", gt=f"truth{suffix}")
    assert metrics["combined"]["S"] == metrics["samples"]["truth"]["S"] == pytest.approx(7 / 12)
    assert (metrics["partly"], metrics["format_version"]) == (None, 1)
    assert "0.583" in capsys.readouterr().out


def test_2d_label_images_and_stacks(tmp_path, evaluate):
    save_truth(tmp_path / "gt/a.zarr", TWO[:, 2])
    save(tmp_path / "pred/a.tif", numbered(TWO[:, 2]).max(0))
    assert evaluate()["combined"]["S"] == 1
    save(tmp_path / "pred/a.tif", TWO[:1, 2].astype(np.uint8))
    assert evaluate("--ndim", 2, "--criterion", "iou")["combined"]["C"] == 0.5


def test_a_missing_prediction_is_missed_and_a_spare_one_is_named(tmp_path, evaluate, capsys):
    for name in ("a", "lost"):
        save_truth(tmp_path / f"gt/{name}.zarr", TWO)
    for name in ("a.pred", "spare"):
        save(tmp_path / f"pred/{name}.h5", TWO)
    metrics = evaluate()
    assert (metrics["combined"]["C"], metrics["samples"]["lost"]["S"]) == (0.5, 0)
    assert list(metrics["missing_predictions"]) == ["lost"]
    assert metrics["unmatched_predictions"] == ["spare"]
    assert metrics["combined"]["S_interval"] == [0, 1]
    warnings = capsys.readouterr().err
    assert "lost counts as wholly missed" in warnings
    assert "spare has no ground truth" in warnings


def test_partly_by_folder_by_flag_and_by_list(tmp_path, evaluate):
    for place in ("completely/test/a", "partly/test/b", "partly/train/c"):
        save_truth(tmp_path / f"gt/{place}.zarr", TWO[:1])
    for name in "ab":
        save(tmp_path / f"pred/{name}.zarr", TWO)

    def sets(*flags):
        return {name: each["set"] for name, each in evaluate(*flags)["samples"].items()}

    assert [evaluate()[name]["avF1"] for name in ("completely", "partly")] == pytest.approx(
        [2 / 3, 1]
    )
    assert sets() == {"a": "completely", "b": "partly"}
    assert sets("--partly") == {"a": "partly", "b": "partly"}
    assert sets("--split", "train") == {"c": "partly"}
    (tmp_path / "list.txt").write_text("partly:\nval:\na\nc\ncompletely:\nval:\nb\n")
    assert sets("--split_file", tmp_path / "list.txt") == {
        "a": "partly",
        "b": "completely",
        "c": "partly",
    }


def test_stability_over_two_runs_scores_both_on_all_samples(tmp_path):
    for name in "ab":
        save_truth(tmp_path / f"gt/{name}.zarr", TWO)
    for name in ("1/a", "1/b", "2/a"):
        save(tmp_path / f"{name}.zarr", TWO)
    flags = ["--runs", tmp_path / "1", tmp_path / "2", "--gt", tmp_path / "gt", "--min_size", 0]
    assert main(["evaluate", *flags, "--out", tmp_path / "out"]) == 0
    result = json.loads((tmp_path / "out/stability.json").read_text())
    assert result["combined"]["C"] == {"mean": 0.75, "std": 0.25, "runs": [1, 0.5]}
    assert result["missing_predictions"] == [[], ["b"]]
    assert metrics_in(tmp_path / "out/seed_2")["combined"]["C"] == 0.5


def test_neurons_csv(tmp_path, evaluate):
    truth = bars((3, 0, 100), (9, 0, 100), (15, 0, 50), (18, 0, 100))
    predicted = bars((3, 0, 70), (3, 70, 100), (9, 0, 100))
    predicted[2] |= truth[2]
    save_truth(tmp_path / "gt/=1+1.zarr", truth, attrs={"dim_neurons": [4]})
    save(tmp_path / "pred/=1+1.zarr", numbered(predicted) * 10)
    evaluate()
    with (tmp_path / "out/neurons.csv").open() as file:
        rows = list(csv.DictReader(file))
    keys = ("sample", "neuron", "coverage", "best_match", "split_into", "merged_with", "dim")
    assert [[row[key] for key in keys] for row in rows] == [
        ["'=1+1", "1", "1.0", "10", "10 20", "", "False"],
        ["'=1+1", "2", "1.0", "30", "", "3", "False"],
        ["'=1+1", "3", "0.0", "30", "", "2", "False"],
        ["'=1+1", "4", "0.0", "", "", "", "True"],
    ]


@pytest.mark.parametrize("flags", [[], ["--criterion", "iou", "--matching", "hungarian"]])
@pytest.mark.parametrize("case", ["no prediction", "no truth", "filled", "specks"])
def test_extremes_give_scores(case, flags, tmp_path, evaluate):
    truth, predicted = np.zeros((1, 50, 60, 100), bool), np.zeros((50, 60, 100), np.uint32)
    truth[0, 3, 3, :] = case != "no truth"
    predicted[...] = case in ("filled", "no truth")
    if case == "specks":
        predicted.flat[::3] = np.arange(1, 100_001)
    save_truth(tmp_path / "gt/a.zarr", truth)
    save(tmp_path / "pred/a.zarr", predicted)
    scores = evaluate(*flags)["combined"]
    assert (scores["avF1"], scores["n_predictions"]) == (0, predicted.max())
    assert scores["C"] == (0.34 if case == "specks" else 0)


@pytest.mark.parametrize(
    ("predicted", "flags", "cause"),
    [
        (TWO[..., :99], [], "(5, 21, 99), and the ground truth"),
        (TWO * 0.9, [], "probabilities"),
        (TWO, ["--pred_key", "nope"], "It holds volumes/pred_instances"),
        (np.stack([TWO, TWO]), [], "Set --axes"),
        (TWO, ["--min_size", -1], "min_size is -1"),
        (TWO, ["--nope"], "--nope"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(predicted, flags, cause, tmp_path, refused):
    files = [
        "--gt",
        save_truth(tmp_path / "a.zarr", TWO),
        "--pred",
        save(tmp_path / "b.h5", predicted),
    ]
    assert cause in refused("evaluate", *files, "--out", tmp_path / "out", *flags)
    assert not (tmp_path / "out").exists()


def test_folders_that_do_not_fit_and_earlier_results_are_refused(tmp_path, refused, evaluate):
    save_truth(tmp_path / "gt/a.zarr", TWO)
    save(tmp_path / "pred/b.zarr", TWO)
    flags = ["--pred", tmp_path / "pred", "--gt", tmp_path / "gt", "--out", tmp_path / "out"]
    assert "Give them the same names" in refused("evaluate", *flags)
    save(tmp_path / "pred/a.zarr", TWO)
    evaluate()
    assert "--overwrite" in refused("evaluate", *flags)
    save(tmp_path / "pred/a.h5", TWO)
    assert "both sample 'a'" in refused("evaluate", *flags, "--overwrite")


def test_evaluate_imports_no_torch(tmp_path):
    files = ["--gt", save_truth(tmp_path / "a.zarr", TWO), "--pred", save(tmp_path / "b.h5", TWO)]
    code = (
        "import sys; from fisbe_train import evaluate_file; from fisbe_train.cli import main;"
        "assert main(['--help']) == main(sys.argv[1:]) == 0; assert 'torch' not in sys.modules"
    )
    command = [sys.executable, "-c", code, "evaluate", *files, "--out", tmp_path / "out"]
    subprocess.run(command, check=True)
