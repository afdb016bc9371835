"""The two checkpoints of a run: the best, and the latest."""

from pathlib import Path
from typing import Any, Literal

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint

from fisbe_train import console
from fisbe_train.errors import InputError, check_range
from fisbe_train.metrics.tally import LOWER_IS_BETTER

from .stopping import Sigterm


def _folder(trainer: Trainer) -> Path:
    return Path(trainer.default_root_dir) / "checkpoints"


class BestCheckpoint(ModelCheckpoint):
    """Keeps the model with the best validation score as `checkpoints/best.ckpt`.

    Args:
        monitor: The logged key to go by.
        mode: Whether its highest or its lowest value is best. Default: as suits the score.
    """

    def __init__(self, monitor: str = "val/S", mode: Literal["max", "min"] | None = None) -> None:
        is_error = monitor.rsplit("/", 1)[-1] in LOWER_IS_BETTER or monitor.endswith("loss")
        super().__init__(
            filename="best",
            monitor=monitor,
            mode=mode or ("min" if is_error else "max"),
            save_on_train_epoch_end=False,
            enable_version_counter=False,
        )

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.dirpath = str(_folder(trainer).resolve())
        super().setup(trainer, pl_module, stage)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and self.monitor not in trainer.callback_metrics:
            logged = ", ".join(key for key in trainer.callback_metrics if key.count("/") == 1)
            raise InputError(
                f"best_checkpoint.monitor is '{self.monitor}', which is not logged. "
                f"Choose from {logged}."
            )
        super().on_validation_end(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best_model_score is not None and trainer.is_global_zero:
            best = _folder(trainer) / "best.ckpt"
            console.say(f"Best checkpoint, with {self.monitor} {self.best_model_score:.3f}: {best}")


class LastCheckpoint(Checkpoint):
    """Keeps the latest state as `checkpoints/last.ckpt`, also when it is not the best.

    After a SIGTERM it saves at the end of the step, and exits with status 143.

    Args:
        every_n_steps: How often to save, besides at each validation and at the end.
    """

    def __init__(self, every_n_steps: int = 1000) -> None:
        check_range("last_checkpoint.every_n_steps", every_n_steps, 1)
        self.every_n_steps, self._is_stopping = every_n_steps, False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._sigterm = Sigterm(trainer)

    on_test_start = on_predict_start = on_train_start

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        # The last step waits for its validation, or a resumed run would never get one.
        if trainer.should_stop:
            return
        self._is_stopping = self._sigterm.reached_any_rank()
        interval, batches = trainer.val_check_batch, trainer.fit_loop.total_batch_idx + 1
        validates = isinstance(interval, int) and batches % interval == 0
        if self._is_stopping or validates or trainer.global_step % self.every_n_steps == 0:
            self._save(trainer)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        """Not at the end of the step before, whose logs were still to be written."""
        if self._is_stopping:
            console.note(f"Stopped at step {trainer.global_step}. Go on with --resume.")
            self._sigterm.exit()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._sigterm = Sigterm(trainer)
        self.on_train_batch_start(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        # Weights turn NaN a step before the loss does. They must not replace good ones.
        values = trainer.lightning_module.state_dict().values()
        if trainer.strategy.reduce_boolean_decision(all(each.isfinite().all() for each in values)):
            trainer.save_checkpoint(_folder(trainer) / "last.ckpt")
