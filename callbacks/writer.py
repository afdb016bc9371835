"""Saving predictions."""

from pathlib import Path

from lightning import Trainer

from fisbe_train.data.catalog import Sample
from fisbe_train.segmenter import Prediction
from fisbe_train.storage.writing import write_prediction

from .samples import SampleCallback


class PredictionWriter(SampleCallback):
    """Writes `SAMPLE.zarr` to the results' folder in `validate`, `test` and `predict`."""

    def on_sample(self, trainer: Trainer, sample: Sample, prediction: Prediction) -> None:
        if trainer.state.fn != "fit" and prediction.failure is None:
            path = Path(trainer.default_root_dir) / f"{sample.name}.zarr"
            write_prediction(path, prediction.instances)
