"""The functions, result keys and files of evalinstseg, FISBe's official evaluator."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from fisbe_train import console
from fisbe_train.data.splits import Place
from fisbe_train.errors import InputError
from fisbe_train.evaluation.pairs import ArrayPair
from fisbe_train.metrics.comparison import Criterion
from fisbe_train.metrics.counts import AP_THRESHOLDS, F1_THRESHOLDS, Counts, Scores
from fisbe_train.metrics.matching import Strategy
from fisbe_train.metrics.scoring import BENCHMARK, Evaluation, Rules
from fisbe_train.reports.results import Results
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.discovery import sample_name
from fisbe_train.storage.files import write_text

GENERAL_METRICS = (
    "avg_gt_skel_coverage",
    "avg_tp_skel_coverage",
    "avg_f1_cov_score",
    "false_merge",
    "false_split",
    "avg_gt_cov_dim",
    "avg_gt_cov_overlap",
)
FALSE_LABELS = "evaluate_false_labels is not supported. Use FS and FM, and neurons.csv."


class Metrics(dict[str, Any]):
    """Nested results, under `general`, `confusion_matrix` and `curves`."""

    def __init__(self, content: dict[str, Any], stem: str | Path | None = None) -> None:
        super().__init__(content)
        self.fn = stem

    @property
    def metricsDict(self) -> Metrics:
        return self

    def save(self, overwrite: bool = True) -> None:
        """Write `outFn.toml`."""
        if self.fn is None:
            raise InputError("These metrics have no file name. Give outFn.")
        path, text = Path(f"{self.fn}.toml").expanduser(), tomli_w.dumps(self)
        if overwrite or not path.exists():
            write_text(path, text)
        elif path.read_bytes() != text.encode():
            console.warn(
                f"{path} holds other results, and is kept. Set from_scratch to replace it."
            )


def evaluate_file(
    res_file: str | Path,
    gt_file: str | Path,
    ndim: int | None = None,
    out_dir: str | Path | None = None,
    res_key: str | None = None,
    gt_key: str | None = None,
    suffix: str = "",
    localization_criterion: Criterion = "cldice",
    assignment_strategy: Strategy = "greedy",
    add_general_metrics: Sequence[str] = (),
    visualize: bool = False,
    visualize_type: str = "nuclei",
    partly: bool = False,
    foreground_only: bool = False,
    remove_small_components: int | None = None,
    evaluate_false_labels: bool = False,
    check_for_metric: str | None = None,
    from_scratch: bool = False,
    fm_thresh: float = 0.1,
    fs_thresh: float = 0.05,
    eval_dim: bool = False,
    *,
    app: str | None = None,
    debug: bool = False,
) -> Metrics:
    """Score a prediction file, and write a TOML file to `out_dir`, if that is given.

    `app="flylight"` drops predictions of 800 voxels or fewer, as the benchmark does. Every score is
    always computed, so the arguments that only choose among them have no effect.
    """
    if app not in (None, "flylight"):
        raise InputError(f"app is '{app}'. Only 'flylight' is known.")
    if app and remove_small_components is None:
        remove_small_components = BENCHMARK.min_size
    check_options(add_general_metrics, evaluate_false_labels)
    min_size = remove_small_components or 0
    rules = Rules(
        min_size, localization_criterion, assignment_strategy, fs_thresh, fm_thresh, foreground_only
    )
    pair = ArrayPair.open(gt_file, res_file, gt_key, res_key, ndim)
    evaluation = pair.evaluate(partly or Place().over(Path(gt_file)).subset == "partly", rules)
    stem = out_dir and Path(out_dir) / file_stem(Path(res_file), res_key, suffix, rules)
    metrics = Metrics(sample_metrics(evaluation), stem)
    if stem:
        metrics.save(overwrite=from_scratch)
    _visualize(visualize, stem, evaluation, from_scratch)
    return metrics


def evaluate_volume(
    gt_labels: np.ndarray,
    pred_labels: np.ndarray,
    ndim: int | None = None,
    outFn: str | Path | None = None,
    localization_criterion: Criterion = "cldice",
    assignment_strategy: Strategy = "hungarian",
    evaluate_false_labels: bool = False,
    add_general_metrics: Sequence[str] = (),
    visualize: bool = False,
    visualize_type: str = "nuclei",
    remove_small_components: int | None = None,
    foreground_only: bool = False,
    partly: bool = False,
    fm_thresh: float = 0.1,
    fs_thresh: float = 0.05,
    dim_insts: Sequence[int] = (),
) -> Metrics:
    """Score label arrays in memory. `save()` on the result writes `outFn.toml`.

    The defaults are evalinstseg's. The benchmark has `assignment_strategy="greedy"` and
    `remove_small_components=800`.
    """
    check_options(add_general_metrics, evaluate_false_labels)
    min_size = remove_small_components or 0
    rules = Rules(
        min_size, localization_criterion, assignment_strategy, fs_thresh, fm_thresh, foreground_only
    )
    truth = Array("gt_labels", np.asarray(gt_labels), is_fisbe=True)
    pair = ArrayPair.of(truth, Array("pred_labels", np.asarray(pred_labels), is_fisbe=True), ndim)
    evaluation = pair.evaluate(partly, rules, np.asarray(dim_insts))
    _visualize(visualize, outFn, evaluation, overwrite=False)
    return Metrics(sample_metrics(evaluation), outFn)


def _visualize(
    wanted: bool, stem: str | Path | None, evaluation: Evaluation, overwrite: bool
) -> None:
    if not wanted:
        return
    if not stem:
        raise InputError("visualize needs a place for its report. Give out_dir, or outFn.")
    folder = Path(f"{stem}_report").expanduser()
    if folder.exists() and not overwrite:
        console.warn(f"{folder} exists, and is kept.")
        return
    results = Results(evaluation.rules)
    results.add(Path(stem).name, evaluation, None, draw=True)
    results.write(folder)


def check_options(general_metrics: Sequence[str], evaluate_false_labels: bool) -> None:
    if evaluate_false_labels:
        raise InputError(FALSE_LABELS)
    for name in general_metrics:
        if name not in GENERAL_METRICS:
            raise InputError(
                f"add_general_metrics has '{name}'. Choose from {', '.join(GENERAL_METRICS)}."
            )


def file_stem(prediction: Path, key: str | None, suffix: str, rules: Rules) -> str:
    """What evalinstseg calls a sample's results."""
    named = sample_name(prediction) + (f"_{key.replace('/', '_')}" if key else "") + suffix
    filtered = f"_rm{rules.min_size}" if rules.min_size else ""
    return f"{named}_{rules.criterion}_{rules.matching}{filtered}"


def sample_metrics(evaluation: Evaluation) -> dict[str, Any]:
    """`set_metrics` of one sample, with the lists by neuron."""
    metrics = set_metrics(evaluation.scores(), evaluation.counts)
    coverage = evaluation.all.coverage
    well_covered = coverage[coverage > 0.5]
    metrics["confusion_matrix"]["th_0_5"]["tp_skel_coverage"] = well_covered.tolist()
    metrics["general"].update(
        TP_05_cldice=evaluation.comparison.score[evaluation.all.matches].tolist(),
        gt_skel_coverage=coverage.tolist(),
        avg_tp_skel_coverage=float(well_covered.mean()) if len(well_covered) else 0.0,
        gt_covs_dim=evaluation.dim.coverage[evaluation.dim.members].tolist(),
        gt_covs_overlap=evaluation.overlapping.coverage[evaluation.overlapping.members].tolist(),
    )
    return metrics


def set_metrics(scores: Scores, counts: Counts) -> dict[str, Any]:
    """Our scores under evalinstseg's keys. What is undefined is 0 there."""
    rows = scores["thresholds"]

    def mean(key: str, thresholds: Sequence[float]) -> float:
        return float(np.mean([rows[str(threshold)][key] for threshold in thresholds]))

    general = {
        "Num GT": scores["n_neurons"],
        "Num Pred": scores["n_predictions"],
        "aggregate_score": scores["S"],
        "avg_f1_cov_score": scores["S"],
        "avg_gt_skel_coverage": scores["C"],
        "FS": scores["FS"],
        "FM": scores["FM"],
        "TP_05": rows["0.5"]["TP"],
        "TP_05_rel": scores["tp"],
        "avg_TP_05_cldice": scores["clDice_TP"] or 0.0,
    }
    for theirs, ours in (("dim", "dim"), ("overlap", "ovlp")):
        general[f"GT_{theirs}"] = round(getattr(counts, f"{ours}_neurons"))
        general[f"TP_05_{theirs}"] = round(getattr(counts, f"{ours}_matched"))
        general[f"TP_05_rel_{theirs}"] = scores[f"tp_{ours}"] or 0.0
        general[f"avg_gt_cov_{theirs}"] = scores[f"C_{ours}"] or 0.0
    renamed = {"TP": "AP_TP", "FP": "AP_FP", "FN": "AP_FN", "F1": "fscore"}
    confusion_matrix = {
        **{key: rows["0.5"][key] for key in ("TP", "FP", "FN", "precision", "recall")},
        "avAP": scores["avAP"],
        "avAP59": scores["avAP"],
        "avAP19": mean("AP", F1_THRESHOLDS),
        "avFscore": scores["avF1"],
        "avFscore19": scores["avF1"],
        "avFscore59": mean("F1", AP_THRESHOLDS),
        **{
            f"th_{threshold.replace('.', '_')}": {renamed.get(k, k): v for k, v in row.items()}
            for threshold, row in rows.items()
        },
    }
    curves = {f"F1_{threshold}": rows[str(threshold)]["F1"] for threshold in F1_THRESHOLDS}
    return {"general": general, "confusion_matrix": confusion_matrix, "curves": curves}
