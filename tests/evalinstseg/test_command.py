"""Command lines that were written for the official evaluator keep working."""

import csv
import json
import tomllib

import pytest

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
    assert (folders / "out/a_volumes_labels_cldice_greedy_rm800_fn_fm.png").exists()
    rows = {row["sample"]: row for row in rows_of(folders / "out/summary.csv", delimiter=";")}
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


def rows_of(path, **options):
    with path.open() as file:
        return list(csv.DictReader(file, **options))


def test_the_stability_report_has_each_set_and_threshold(folders, refused):
    (folders / "2/a.hdf").unlink()
    save(folders / "2/a.hdf", numbered(TRUTH).max(0), "volumes/labels")
    line = "--stability_mode --run_dirs 1 2 --gt_file gt --partly_list 0 1 --app flylight"
    evaluate(f"{line} --out_dir out")
    rows = rows_of(folders / "out/stability_report.csv")
    assert list(rows[0]) == ["Mode", "Metric", "Mean", "StdDev"]
    found = {(row["Mode"], row["Metric"]): (row["Mean"], row["StdDev"]) for row in rows}
    wanted = {
        "MODE 1: COMPLETE": (5 / 6, 1 / 6),  # an F1 of 2/3, and of 1
        "MODE 2: PARTLY": (2 / 3, 0),
        "MODE 3: COMBINED": (3 / 4, 1 / 12),
    }
    for mode, figures in wanted.items():
        for table in ("th_0_1", "th_0_9"):
            cells = found[mode, f"confusion_matrix.{table}.fscore"]
            assert [*map(float, cells)] == pytest.approx(figures)
    s = json.loads((folders / "out/stability.json").read_text())["combined"]["S"]
    cells = found["MODE 3: COMBINED", "general.avg_f1_cov_score"]
    assert [*map(float, cells)] == pytest.approx([s["mean"], s["std"]])

    (folders / "new").mkdir()
    (folders / "new/stability_report.csv").touch()
    assert "stability_report.csv" in refused("evaluate", *line.split(), "--out_dir", "new")


def test_each_of_two_sets_gets_its_summary(folders):
    (folders / "1/b.hdf").unlink()
    save(folders / "1/b.hdf", numbered(TRUTH).max(0), "volumes/labels")
    evaluate("--res_file 1 --gt_file gt --partly_list 0 1 --out_dir out --app flylight")
    files = {"combined": "", "completely": "_complete", "partly": "_partly"}
    for (subset, ending), names in zip(files.items(), ("ab", "a", "b")):
        rows = rows_of(folders / f"out/summary{ending}.csv", delimiter=";")
        assert [row["sample"] for row in rows] == [*names, "mean", "sum", "avg_inst"]
        wanted = metrics_in(folders / "out")[subset]["S"]
        assert float(rows[-1]["general avg_f1_cov_score"]) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize(("flag", "false_positives"), [("", 2), ("--unique_false_labels", 0)])
def test_false_labels_reach_the_summary(flag, false_positives, folders):
    columns = "confusion_matrix.th_0_5.false_split confusion_matrix.th_0_5.AP_FP"
    flags = f"--evaluate_false_labels {flag} --summary {columns}"
    evaluate(f"--res_file 1 --gt_file gt --out_dir out {flags}")
    pooled = rows_of(folders / "out/summary.csv", delimiter=";")[-1]
    assert [float(pooled[key]) for key in list(pooled)[1:]] == [2, false_positives]
    assert metrics_in(folders / "out")["combined"]["thresholds"]["0.5"]["FP"] == 2
    assert not (folders / "out/summary_partly.csv").exists()


@pytest.mark.parametrize(
    "flags",
    [
        "--background 0",
        "--out_dir a b",
        "--add_general_metrics x",
        "--summary x",
    ],
)
def test_what_is_not_supported_is_refused_by_name(flags, folders, refused):
    line = f"--res_file 1 --gt_file gt --out_dir out {flags}"
    assert flags.split()[0][2:] in refused("evaluate", *line.split())
