"""`fisbe-train tune`"""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch
from lightning.pytorch.cli import LightningArgumentParser
from rich import box
from rich.table import Table

from fisbe_train import checkpoints, console
from fisbe_train.cli.lightning import Command, running
from fisbe_train.errors import InputError, check_range
from fisbe_train.metrics.goal import Goal
from fisbe_train.metrics.tally import EXTRAS, HEADLINE, keys_of
from fisbe_train.reports.tables import show, write_csv
from fisbe_train.storage.files import check_free
from fisbe_train.tuning import Tuner


def main(args: Sequence[str]) -> None:
    with running():
        command = Command("tune", args, _flags)
        model, out = command.model, command.out
        check_range("--rounds", command.config.rounds, 1)
        check_free(out, ["tuned.ckpt", "tuning.csv"], command.config.overwrite)
        arguments = command.settings["model"].get("init_args", {})
        for name in model.tunable:
            if name not in arguments or not hasattr(model, name):
                raise InputError(
                    f"{type(model).__name__}.tunable has '{name}'. Make that both an argument of "
                    "its constructor and an attribute."
                )
        goal = Goal.of(command.config.score) if command.config.score else command.goal
        if (score := command.config.score) and not score.endswith(goal.key):
            raise InputError(f"--score is {score}. Choose from {', '.join(HEADLINE + EXTRAS)}.")
        command.prepare("validate")
        trainer = command.build_trainer()
        model.to(trainer.strategy.root_device).eval()
        out.mkdir(parents=True, exist_ok=True)
        with (
            tempfile.TemporaryDirectory(prefix=".", dir=out) as scratch,
            torch.inference_mode(),
            trainer.precision_plugin.forward_context(),
        ):
            tuner = Tuner(
                model, command.datamodule.samples["val"], command.judge, goal, Path(scratch)
            )
            arguments.update(tuner.search(command.config.rounds).settings)

    _report(tuner, out / "tuning.csv")
    assert command.checkpoint is not None
    config = command.checkpoint[checkpoints.KEY]["config"]
    config.update(model=command.settings["model"], validation=command.settings["validation"])
    checkpoints.write_checkpoint(out / "tuned.ckpt", command.checkpoint)
    before, after = (show(goal.key, goal.value(t.sets)) for t in (tuner.trials[0], tuner.best))
    console.say(f"{goal} went from {before} to {after}: {out / 'tuned.ckpt'}")


def _flags(parser: LightningArgumentParser) -> None:
    parser.add_argument("--rounds", type=int, default=1, help="Passes over the settings.")
    parser.add_argument(
        "--score", type=str | None, help="The score to go by. Default: that of the best checkpoint."
    )


def _report(tuner: Tuner, path: Path) -> None:
    keys = keys_of(tuner.best.scores)
    shown = [key for key in keys if key[:3] == tuner.goal.key[:3]]
    shown = (
        shown if tuner.goal.key in EXTRAS else list(dict.fromkeys([*HEADLINE[:5], tuner.goal.key]))
    )
    rows = [
        [*trial.settings.values(), *map(trial.scores.get, keys), trial is tuner.best]
        for trial in tuner.trials
    ]
    write_csv(path, [[*tuner.start, *keys, "chosen"], *rows])

    table = Table("changed from the checkpoint", box=box.SIMPLE_HEAD)
    for key in shown:
        table.add_column(key, justify="right")
    for trial in tuner.trials:
        changes = [f"{k} {v}" for k, v in trial.settings.items() if v != tuner.start[k]]
        label = (", ".join(changes) or "nothing") + " (chosen)" * (trial is tuner.best)
        table.add_row(label, *(show(key, trial.scores.get(key)) for key in shown))
    console.out.print(table)
