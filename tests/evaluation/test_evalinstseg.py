"""What was written for the official evaluator keeps working."""

import csv
import json
import tomllib

import pytest

from fisbe_train import InputError, evaluate_file, evaluate_volume
from fisbe_train.cli import main

from helpers import bars, metrics_in, numbered, save, save_truth

TRUTH = bars((3, 0, 1000), (9, 0, 1000), length=1000)
PREDICTED = bars((3, 0, 900), (9, 0, 300), length=1000)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        save_truth(tmp_path / f"gt/{name}.zarr", TRUTH, attrs={"dim_neurons": [2]})
        for run in ("1", "2", "3"):
            save(tmp_path / f"{run}/{name}.hdf", numbered(PREDICTED).max(0), "volumes/labels")
    return tmp_path


def evaluate(line):
    assert main(["evaluate", *line.split()]) == 0


def test_the_flylight_preset_writes_its_files(folders):
    evaluate(
        "--res_file 1 --res_key volumes/labels --gt_file gt --gt_key volumes/gt_instances "
        "--out_dir out --app flylight --ndim 3 --visualize --eval_dim"
    )
    text = (folders / "out/a_volumes_labels_cldice_greedy_rm800.toml").read_text()
    assert tomllib.loads(text)["general"]["gt_skel_coverage"] == [0.9, 0]
    with (folders / "out/summary.csv").open() as file:
        rows = {row["sample"]: row for row in csv.DictReader(file, delimiter=";")}
    assert list(rows) == ["a", "b", "mean", "sum", "avg_inst"]
    pooled = [float(rows["avg_inst"][key]) for key in ("general avg_f1_cov_score", "th_0_5 AP_FN")]
    assert pooled == pytest.approx([metrics_in(folders / "out")["combined"]["S"], 2], abs=1e-6)


@pytest.mark.parametrize(
    ("flags", "rules"),
    [
        ("", ["iou", "greedy", 0]),
        (
            "--localization_criterion cldice --assignment_strategy hungarian",
            ["cldice", "hungarian", 0],
        ),
        ("--app flylight --remove_small_components 40", ["cldice", "greedy", 40]),
    ],
)
def test_its_defaults_hold_with_its_flags(flags, rules, folders):
    evaluate(f"--res_file 1/a.hdf --gt_file gt/a.zarr --out_dir out {flags}")
    found = metrics_in(folders / "out")["rules"]
    assert [found[key] for key in ("criterion", "matching", "min_size")] == rules


def test_lists_of_files_are_paired_in_order(folders):
    files = "--res_file 1/a.hdf 2/a.hdf --gt_file gt/b.zarr gt/a.zarr --partly_list 1 0"
    evaluate(f"{files} --out_dir out --summary general.FM --summary_out_dir sums --suffix _x")
    assert metrics_in(folders / "out")["samples"]["b"]["set"] == "partly"
    assert (folders / "sums/summary.csv").read_text().startswith("sample;general FM\nb;0.0")
    assert len(list(folders.glob("out/*_x_iou_greedy.toml"))) == 2


def test_a_loop_over_samples_can_share_one_folder(folders, refused):
    lines = [
        f"--res_file 1/{n}.hdf --gt_file gt/{n}.zarr --out_dir out --app flylight" for n in "ab"
    ]
    for line in lines:
        evaluate(line)
    assert list(metrics_in(folders / "out")["samples"]) == ["a"]
    assert list(metrics_in(folders / "out/b_cldice_greedy_rm800")["samples"]) == ["b"]
    assert "already holds" in refused("evaluate", *lines[0].split())
    evaluate(f"{lines[0]} --from_scratch")


def test_stability_mode(folders):
    evaluate("--stability_mode --run_dirs 1 2 3 --gt_file gt --out_dir out --app flylight")
    result = json.loads((folders / "out/stability.json").read_text())
    assert result["combined"]["C"]["runs"] == [0.45] * 3


@pytest.mark.parametrize(
    "flags",
    [
        "--evaluate_false_labels",
        "--background 0",
        "--out_dir a b",
        "--add_general_metrics x",
        "--summary x",
    ],
)
def test_what_is_not_supported_is_refused_by_name(flags, folders, refused):
    line = f"--res_file 1 --gt_file gt --out_dir out {flags}"
    assert flags.split()[0][2:] in refused("evaluate", *line.split())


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
        | {"fscore": 2 / 3, "tp_skel_coverage": 0}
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
    assert {path.name for path in tmp_path.iterdir()} == {"result.toml", "result_report"}
    with pytest.raises(InputError, match="pred_labels has shape"):
        evaluate_volume(TRUTH, PREDICTED[..., 1:], 3)
