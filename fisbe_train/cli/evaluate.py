"""`fisbe-train evaluate`"""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

from fisbe_train import console
from fisbe_train.cli.evaluate_flags import parse
from fisbe_train.evaluation import evalinstseg, summary
from fisbe_train.evaluation.files import Options, PlannedRun, evaluate_runs, pair_files
from fisbe_train.evaluation.traced import score_traced
from fisbe_train.reports.results import FILES
from fisbe_train.reports.tables import print_scores
from fisbe_train.storage.files import check_free


def main(args: Sequence[str]) -> None:
    flags = parse(args)
    evalinstseg.check_options(flags.add_general_metrics, evaluate_false_labels=False)
    summary.check_columns(flags.summary or ())
    options = Options(**{field.name: getattr(flags, field.name) for field in fields(Options)})
    out = Path(flags.out[0]).expanduser()
    if not flags.gt:
        check_free(out, FILES, flags.overwrite)
        score_traced(flags.pred, flags.pred_key, flags.axes, flags.voxel_size, flags.extras, out)
    elif flags.runs:
        result = evaluate_runs(flags.runs, flags.gt, options, out)
        print_scores(result, f"Mean ± std over {len(flags.runs)} runs")
        console.say(f"Scores:  {out / 'stability.json'}")
        console.say(f"Reports: {out / 'seed_*' / 'report.html'}")
    else:
        (pairing,) = pair_files([flags.pred], flags.gt, options)
        run = PlannedRun.of(options, pairing, out)
        run.score().publish(run.out or out)
