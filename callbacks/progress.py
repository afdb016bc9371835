"""Progress bars over steps and over samples."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from lightning import Callback, LightningModule, Trainer

from fisbe_train import console


class Progress(Callback):
    """One bar for all the steps of a training, and one for each pass over whole samples."""

    def __init__(self) -> None:
        self._open: list[tuple[ExitStack, Callable[[int, str], None]]] = []

    def _begin(self, trainer: Trainer, description: str, total: Any) -> None:
        if trainer.is_global_zero:
            stack = ExitStack()
            total = sum(total) if isinstance(total, list) else total
            bar = console.progress(description, total if total > 0 else None)
            self._open.append((stack, stack.enter_context(bar)))

    def _advance(self, done: int, note: str = "") -> None:
        if self._open:
            self._open[-1][1](done, note)

    def _end(self, *_: Any) -> None:
        if self._open:
            self._open.pop()[0].close()

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._begin(trainer, "Training", trainer.max_steps)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        loss = trainer.progress_bar_metrics.get("train/loss")
        self._advance(trainer.global_step, "" if loss is None else f"loss {loss:.4f}")

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._begin(trainer, "Validating", trainer.num_val_batches)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._begin(trainer, "Testing", trainer.num_test_batches)

    def on_predict_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._begin(trainer, "Predicting", trainer.num_predict_batches)

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        self._advance(index + 1)

    on_test_batch_end = on_predict_batch_end = on_validation_batch_end
    on_train_end = on_validation_end = on_test_end = on_predict_end = _end

    def on_exception(self, *_: Any) -> None:
        while self._open:
            self._end()
