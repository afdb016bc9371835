"""`fisbe-train fit`"""

from collections.abc import Sequence

import yaml
from lightning.pytorch.loggers import CSVLogger

from fisbe_train import console
from fisbe_train.cli.layers import CONFIG_FORMAT
from fisbe_train.cli.lightning import Command, running
from fisbe_train.errors import InputError
from fisbe_train.storage.files import check_writable, write_text
from fisbe_train.tracking import Tracker

_RUN_FILES = ("config.yaml", "metrics.csv", "checkpoints")


def main(args: Sequence[str]) -> None:
    with running():
        fit(Command("fit", args))


def fit(command: Command) -> None:
    out, model, data = command.out, command.model, command.datamodule
    check_writable(out)
    if any((out / name).exists() for name in _RUN_FILES):
        raise InputError(f"{out} already holds a run. Choose another --out.")
    if (steps := command.config.trainer.max_steps) == 0 or (
        steps < 0 and model.schedule == "decay"
    ):
        raise InputError(f"trainer.max_steps is {steps}. Give the number of steps to train.")
    if command.checkpoint and 0 < steps <= (done := command.checkpoint["global_step"]):
        raise InputError(
            f"{command.ckpt_path} is at step {done}. Raise trainer.max_steps to go on."
        )
    data.prepare("fit", model)

    tracker = Tracker(command.config_init.wandb, out, command.settings)
    csv = CSVLogger(out, name="", version="", flush_logs_every_n_steps=1)
    trainer = command.build_trainer([csv, tracker])
    config = {"format_version": CONFIG_FORMAT, **command.settings}
    write_text(out / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
    console.note(
        f"Training {type(model).__name__} ({sum(p.numel() for p in model.parameters()):,} "
        f"parameters) on {len(data.samples['train'])} samples, validating on "
        f"{len(data.samples['val'])}; {trainer.strategy.root_device}, {trainer.precision}. "
        f"The run is in {out}."
    )
    failed = True
    try:
        trainer.fit(model, datamodule=data, ckpt_path=command.ckpt_path, weights_only=True)
        failed = False
    finally:
        tracker.finish(failed)
