"""evalinstseg's `summary.csv`, for the scripts that read it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fisbe_train.errors import InputError
from fisbe_train.evaluation.evalinstseg import set_metrics
from fisbe_train.metrics.counts import F1_THRESHOLDS, Counts
from fisbe_train.reports.results import Results
from fisbe_train.reports.tables import write_csv

FLYLIGHT_COLUMNS = (
    "general.Num GT",
    "general.Num Pred",
    "general.avg_f1_cov_score",
    "confusion_matrix.avFscore",
    "general.avg_gt_skel_coverage",
    *(f"confusion_matrix.th_0_5.AP_{count}" for count in ("TP", "FP", "FN")),
    *(f"general.{key}" for key in ("FM", "FS", "TP_05", "TP_05_rel", "avg_TP_05_cldice")),
    *(
        f"general.{key}_{subset}"
        for subset in ("dim", "overlap")
        for key in ("GT", "TP_05", "TP_05_rel", "avg_gt_cov")
    ),
    *(f"confusion_matrix.th_{str(t).replace('.', '_')}.fscore" for t in F1_THRESHOLDS),
)


def check_columns(columns: Sequence[str]) -> None:
    _row(set_metrics(Counts().scores(), Counts()), columns)


def write_summary(path: Path, results: Results, columns: Sequence[str]) -> None:
    """A row for each sample, their `mean` and `sum`, and the pooled scores as `avg_inst`."""
    by_sample = {name: sample.counts for name, sample in results.samples.items()}
    rows = {name: _row(set_metrics(t.scores(), t), columns) for name, t in by_sample.items()}
    pooled = set_metrics(results.sets()["combined"] or {}, Counts.total(by_sample.values()))
    values = np.array(list(rows.values()))
    table: list[list[Any]] = [
        ["sample", *(" ".join(column.split(".")[-2:]) for column in columns)],
        *([name, *row] for name, row in rows.items()),
        ["mean", *values.mean(axis=0).tolist()],
        ["sum", *values.sum(axis=0).tolist()],
        ["avg_inst", *_row(pooled, columns)],
    ]
    write_csv(path, table, delimiter=";")


def _row(metrics: dict[str, Any], columns: Sequence[str]) -> list[float]:
    row = []
    for column in columns:
        value: Any = metrics
        for key in column.split(".", 1 if column.startswith("curves") else -1):
            value = value.get(key) if isinstance(value, dict) else None
        if not isinstance(value, int | float):
            raise InputError(f"--summary has '{column}'. Give a key such as general.FM.")
        row.append(float(value))
    return row
