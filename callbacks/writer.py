"""Saving predictions."""

from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from fisbe_train.storage.writing import write_prediction


class PredictionWriter(Callback):
    """Writes `SAMPLE.zarr` to the results' folder in `validate`, `test` and `predict`."""

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, result: Any, sample: Any, index: int, loader: int = 0
    ) -> None:
        if trainer.state.fn != "fit" and result.failure is None:
            path = Path(trainer.default_root_dir) / f"{sample.name}.zarr"
            write_prediction(path, result.instances)

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end
