"""Scripts that were written for the official evaluator keep working."""

import pickle
import tomllib

import numpy as np
import pytest
from skimage.morphology import skeletonize

from fisbe_train import InputError, evaluate_file, evaluate_volume
from fisbe_train.evalinstseg import Metrics
from fisbe_train.metrics.counts import THRESHOLDS

from helpers import bars, blobs, numbered, save, save_truth

TRUTH = bars((3, 0, 1000), (9, 0, 1000), length=1000)
PREDICTED = bars((3, 0, 900), (9, 0, 300), length=1000)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_truth(tmp_path / "gt/a.zarr", TRUTH, attrs={"dim_neurons": [2]})
    save(tmp_path / "1/a.hdf", numbered(PREDICTED).max(0), "volumes/labels")
    return tmp_path


def at(metrics, threshold):
    return metrics.getTable(f"confusion_matrix.th_{str(threshold).replace('.', '_')}")


def test_evaluate_file_has_the_documented_keys(folders):
    metrics = evaluate_file(
        "1/a.hdf", "gt/a.zarr", 3, "out", res_key="volumes/labels", app="flylight"
    )
    general, matrix = metrics["general"], metrics["confusion_matrix"]
    expected = {
        **{"Num GT": 2, "Num Pred": 1, "TP_05": 1, "TP_05_rel": 0.5, "FS": 0, "FM": 0},
        **{"avg_gt_skel_coverage": 0.45, "aggregate_score": (2 / 3 + 0.45) / 2},
        **{"avg_TP_05_cldice": 18 / 19, "GT_dim": 1, "TP_05_dim": 0, "avg_gt_cov_dim": 0},
        **{"GT_overlap": 0, "TP_05_rel_overlap": 0, "avg_gt_cov_overlap": 0},
    }
    assert {key: general[key] for key in expected} == pytest.approx(expected)
    assert matrix["th_0_5"] | {"tp_skel_coverage": 0} == pytest.approx(
        {"AP_TP": 1, "AP_FP": 0, "AP_FN": 1, "precision": 1, "recall": 0.5, "AP": 0.5}
        | {"fscore": 2 / 3, "tp_skel_coverage": 0, "avg_tp_skel_coverage": 0.9}
        | {"false_split": 0, "false_merge": 0}
    )
    assert [matrix[key] for key in ("avAP", "avAP19", "avFscore19")] == pytest.approx(
        [0.45, 0.5, 2 / 3]
    )
    assert metrics["curves"]["F1_0.9"] == pytest.approx(2 / 3)
    (written,) = (folders / "out").iterdir()
    assert tomllib.loads(written.read_text()) == metrics


def test_evaluate_file_neither_returns_nor_replaces_stale_results(folders):
    evaluate_file("1/a.hdf", "gt/a.zarr", 3, "out")
    (written,) = (folders / "out").iterdir()
    written.write_text("old = true")
    assert evaluate_file("1/a.hdf", "gt/a.zarr", 3, "out")["general"]["Num Pred"] == 2
    assert written.read_text() == "old = true"
    evaluate_file("1/a.hdf", "gt/a.zarr", 3, "out", from_scratch=True)
    assert "general" in tomllib.loads(written.read_text())


def test_evaluate_volume(tmp_path):
    metrics = evaluate_volume(
        gt_labels=TRUTH,
        pred_labels=PREDICTED,
        ndim=3,
        outFn=tmp_path / "result",
        add_general_metrics=["false_merge", "false_split"],
        dim_insts=[2],
        visualize=True,
    )
    assert metrics.metricsDict["general"]["gt_covs_dim"] == [0.3]
    metrics.save()
    written = {path.name for path in tmp_path.iterdir() if path.suffix != ".png"}
    assert written == {"result.toml", "result_report", "result_vis.hdf"}
    with pytest.raises(InputError, match="pred_labels has shape"):
        evaluate_volume(TRUTH, PREDICTED[..., 1:], 3)


def test_arguments_go_by_position(folders):
    head = ["1/a.hdf", "gt/a.zarr", 3, "out", "volumes/labels", "volumes/gt_instances", "_x"]
    by_file = evaluate_file(*head, "iou", "hungarian", [], False, None, True, False, 300, True)
    assert by_file.fn.name == "a_volumes_labels_x_iou_hungarian_rm300"
    by_volume = evaluate_volume(
        TRUTH, PREDICTED, 3, None, "iou", "hungarian", True, [], False, None, 300, False, True,
        0.1, 0.05, [2],
    )  # fmt: skip
    assert by_volume == by_file
    assert by_volume["general"]["Num Pred"] == by_volume["general"]["GT_dim"] == 1


def test_a_whole_table_of_settings_can_be_passed(folders, capsys):
    table = {
        **{"num_workers": 2, "summary": ["general.FM"], "prediction": {}, "metric": "general.FM"},
        **{"keep_gt_shape": True, "overlapping_inst": False, "average_over_samples": False},
        **{"add_multi_thresh_metrics": ["avg_tp_skel_coverage"], "evaluate_false_labels": True},
        **{"filterSz": None, "use_linear_sum_assignment": False, "debug": False, "background": 0},
    }
    plain = evaluate_file("1/a.hdf", "gt/a.zarr")
    assert evaluate_file("1/a.hdf", "gt/a.zarr", **table) == plain
    assert not capsys.readouterr().err
    assert evaluate_file("1/a.hdf", "gt/a.zarr", min_size=800) == plain
    assert "does not know min_size" in capsys.readouterr().err
    with pytest.raises(InputError, match="background is 255"):
        evaluate_file("1/a.hdf", "gt/a.zarr", background=255)


@pytest.mark.parametrize(("size", "name", "count"), [(300, "rm300", 1), (0, "rm5", 2)])
def test_the_older_names_win(size, name, count, folders):
    older = {"filterSz": size, "use_linear_sum_assignment": True}
    metrics = evaluate_file("1/a.hdf", "gt/a.zarr", 3, "out", remove_small_components=5, **older)
    assert (folders / f"out/a_cldice_hungarian_{name}.toml").exists()
    assert metrics["general"]["Num Pred"] == count


@pytest.mark.parametrize(
    ("partly", "unique", "false_positives"),
    [(False, False, 2), (False, True, 1), (True, False, 1), (True, True, 0)],
)
def test_a_piece_is_a_false_split_and_a_stray_is_not(partly, unique, false_positives):
    predicted = bars((3, 0, 70), (3, 75, 100), (9, 0, 100), (18, 0, 50))
    predicted[2] |= bars((15, 0, 60))[0]
    truth = bars((3, 0, 100), (9, 0, 100), (15, 0, 100))
    metrics = evaluate_volume(truth, predicted, partly=partly, unique_false_labels=unique)
    keys = ("AP_TP", "AP_FP", "AP_FN", "false_split", "false_merge")
    assert [at(metrics, 0.5)[key] for key in keys] == [2, false_positives, 1, 1, 1]
    assert at(metrics, 0.5)["precision"] == 2 / (2 + false_positives)
    assert [at(metrics, 0.6)[key] for key in keys[3:]] == [1, 0]
    assert [at(metrics, 0.9)[key] for key in keys[3:]] == [3, 0]


def test_neurons_that_run_together_are_not_merged_by_a_faultless_prediction():
    truth = bars((3, 0, 80), (3, 20, 100))
    assert at(evaluate_volume(truth, truth), 0.1)["false_merge"] == 0
    assert at(evaluate_volume(truth, truth.any(axis=0)), 0.9)["false_merge"] == 1


@pytest.mark.parametrize("seed", range(6))
def test_false_merges_are_those_of_dense_masks(seed):
    truth, predicted = blobs(seed, 3, fill=0.2), blobs(seed + 50, 3, fill=0.5)
    predicted[0] |= truth[0]

    def recall(neurons):
        skeletons = [skeletonize(each) for each in neurons]
        return np.array([[(s & p).sum() / max(s.sum(), 1) for p in predicted] for s in skeletons])

    lowest = np.minimum(recall(truth), recall(truth & (truth.sum(axis=0) == 1)))
    wanted = [np.maximum((lowest > t).sum(axis=0) - 1, 0).sum() for t in THRESHOLDS]
    metrics = evaluate_volume(truth, predicted, 3)
    assert [at(metrics, t)["false_merge"] for t in THRESHOLDS] == wanted
    assert any(wanted)


@pytest.mark.parametrize(("matching", "order"), [("greedy", [1, 2, 0]), ("hungarian", [0, 1, 2])])
def test_lists_come_in_its_order(matching, order):
    truth = bars((3, 0, 100), (9, 0, 100), (15, 0, 100))
    predicted = bars((15, 0, 80), (3, 0, 60), (9, 0, 100))
    metrics = evaluate_volume(
        truth, predicted, assignment_strategy=matching, dim_insts=[3, 1, 3, 9]
    )
    general = metrics["general"]
    assert general["TP_05_cldice"] == pytest.approx(np.array([3 / 4, 1, 8 / 9])[order])
    assert general["gt_skel_coverage"] == [0.6, 1, 0.8]
    assert (general["gt_covs_dim"], general["GT_dim"]) == ([0.8, 0.6], 2)


@pytest.mark.parametrize("empty", [[0], [1], [0, 1]])
def test_empty_input_gives_numbers(empty, tmp_path):
    arrays = [TRUTH * (side not in empty) for side in (0, 1)]
    metrics = evaluate_volume(*arrays, 3, tmp_path / "a", visualize=True)
    metrics.save()
    assert "nan" not in (tmp_path / "a.toml").read_text()
    assert metrics["general"]["aggregate_score"] == 0


def test_a_script_adds_its_own_results(tmp_path):
    metrics = evaluate_volume(TRUTH, PREDICTED, 3, tmp_path / "a")
    metrics.addTable("mine.timing")
    metrics.addMetric("mine.timing", "seconds", np.float32(1.5))
    metrics.addMetric("general", "sizes", np.arange(2))
    metrics.addTable("mine")
    assert metrics.getTable("timing", metrics["mine"]) == {"seconds": 1.5}
    pickle.loads(pickle.dumps(metrics)).save()  # as when it comes from a pool of processes
    stored = tomllib.loads((tmp_path / "a.toml").read_text())
    assert stored["mine"] == {"timing": {"seconds": 1.5}}
    assert (stored["general"]["sizes"], stored["general"]["Num GT"]) == ([0, 1], 2)
    assert Metrics() == {}  # the package `toml` makes its tables so
