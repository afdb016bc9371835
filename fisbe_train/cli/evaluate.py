"""`fisbe-train evaluate`"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from fisbe_train import console
from fisbe_train.cli.evaluate_flags import parse
from fisbe_train.evalinstseg.command import (
    STABILITY_REPORT,
    ScriptFiles,
    ScriptOptions,
    write_stability_report,
)
from fisbe_train.evalinstseg.evaluate import check_general_metrics
from fisbe_train.evaluation.files import Options, check_pairs, pair_files, score_pairs
from fisbe_train.evaluation.pairing import Pairing
from fisbe_train.evaluation.traced import score_traced
from fisbe_train.metrics.statistics import stability
from fisbe_train.reports.results import FILES, Results
from fisbe_train.reports.tables import print_scores
from fisbe_train.storage.files import check_free, write_json


def main(args: Sequence[str]) -> None:
    flags = parse(args)
    check_general_metrics(flags.add_general_metrics)
    options, script = _from_flags(Options, flags), _from_flags(ScriptOptions, flags)
    out = Path(flags.out[0]).expanduser()
    if not flags.gt:
        check_free(out, FILES, flags.overwrite)
        score_traced(flags.pred, flags.pred_key, flags.axes, flags.voxel_size, flags.extras, out)
    elif flags.runs:
        _score_runs(flags.runs, flags.gt, options, replace(script, summary_out_dir=None), out)
    else:
        (pairing,) = pair_files([flags.pred], flags.gt, options)
        files = _plan(pairing, options, script, out)
        _score(pairing, options, files).publish(files.out)


def _from_flags(cls: Any, flags: Namespace) -> Any:
    return cls(**{field.name: getattr(flags, field.name) for field in fields(cls)})


def _plan(pairing: Pairing, options: Options, script: ScriptOptions, out: Path) -> ScriptFiles:
    """Refuse what can be refused before a voxel is read."""
    check_pairs(pairing, options)
    files = ScriptFiles(script, options, pairing.pairs, out)
    check_free(files.out, FILES, options.overwrite)
    return files


def _score(pairing: Pairing, options: Options, files: ScriptFiles) -> Results:
    results = score_pairs(pairing, options, files.add)
    files.write()
    return results


def _score_runs(
    runs: Sequence[str], truth: Sequence[str], options: Options, script: ScriptOptions, out: Path
) -> None:
    pairings = pair_files([[run] for run in runs], truth, options)
    reports = [STABILITY_REPORT] if script.wants_stability_report else []
    check_free(out, ["stability.json", *reports], options.overwrite)
    planned = [
        _plan(pairing, options, script, out / f"seed_{number}")
        for number, pairing in enumerate(pairings, 1)
    ]
    metrics = [
        _score(pairing, options, files).write(files.out)
        for pairing, files in zip(pairings, planned)
    ]
    result = stability(metrics) | {
        "run_dirs": list(runs),
        "missing_predictions": [list(each["missing_predictions"]) for each in metrics],
    }
    if script.wants_stability_report:
        write_stability_report(out / STABILITY_REPORT, planned)
    write_json(out / "stability.json", result)
    print_scores(result, f"Mean ± std over {len(runs)} runs")
    console.say(f"Scores:  {out / 'stability.json'}")
    console.say(f"Reports: {out / 'seed_*' / 'report.html'}")
