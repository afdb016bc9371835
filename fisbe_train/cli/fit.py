"""`fisbe-train fit`"""

from collections.abc import Sequence

import yaml

from fisbe_train import console
from fisbe_train.cli.layers import CONFIG_FORMAT
from fisbe_train.cli.lightning import Command, running
from fisbe_train.errors import InputError
from fisbe_train.history import csv_logger, keep_history
from fisbe_train.metrics.tally import EXTRAS
from fisbe_train.storage.files import check_writable, clear_partials, write_text
from fisbe_train.tracking import Tracker

_RUN_FILES = ("config.yaml", "metrics.csv", "checkpoints")


def main(args: Sequence[str]) -> None:
    with running():
        fit(Command("fit", args))


def fit(command: Command) -> None:
    out, model, data = command.out, command.model, command.datamodule
    tracker, history = Tracker(command.config_init.wandb, out, command.settings), csv_logger(out)
    trainer = command.build_trainer([history, tracker])
    resume, parameters = command.config.resume, sum(p.numel() for p in model.parameters())
    if trainer.is_global_zero:  # the others may start after it has written
        check_writable(out)
        if not resume and any((out / name).exists() for name in _RUN_FILES):
            raise InputError(f"{out} already holds a run. Choose another --out, or add --resume.")
    if trainer.world_size > 1 and not parameters:
        raise InputError(f"{type(model).__name__} has nothing to learn. Set trainer.devices to 1.")
    if (steps := command.config.trainer.max_steps) == 0 or (
        steps < 0 and model.schedule == "decay"
    ):
        raise InputError(f"trainer.max_steps is {steps}. Give the number of steps to train.")
    done = command.checkpoint["global_step"] if command.checkpoint else 0
    if 0 < steps <= done:
        message = f"{command.ckpt_path} is at step {done}. Raise trainer.max_steps to go on."
        if not resume:
            raise InputError(message)
        console.say(f"The run is complete. {message}")
        return
    goal, judge = command.goal, command.judge
    if goal.key in EXTRAS and goal.key[:3] not in judge.extras.metrics:
        raise InputError(
            f"best_checkpoint.monitor is {goal}, which is not computed. Add --metrics "
            f"{goal.key[:3]}, or set --best_checkpoint.monitor val/S."
        )
    command.prepare("fit")

    if trainer.is_global_zero:
        config = {"format_version": CONFIG_FORMAT, **command.settings}
        write_text(out / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        keep_history(history, done)
        clear_partials(out / "checkpoints")
    ranks = f"{trainer.world_size} × " * (trainer.world_size > 1)
    console.note(
        f"Training {type(model).__name__} ({parameters:,} parameters) on "
        f"{len(data.samples['train'])} samples, validating on {len(data.samples['val'])}; "
        f"{ranks}{trainer.strategy.root_device}, {trainer.precision}. The run is in {out}."
    )
    failed = True
    try:
        trainer.fit(model, datamodule=data, ckpt_path=command.ckpt_path, weights_only=True)
        failed = False
        tracker.log_checkpoint(out / "checkpoints" / "best.ckpt")
    finally:
        tracker.finish(failed)
