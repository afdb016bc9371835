"""Assembling and writing one volume's neurons while the network runs on the next."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from lightning import LightningModule

from fisbe_train.data.catalog import Sample
from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.resampling import resample_instances
from fisbe_train.inference.samples import Prediction
from fisbe_train.training.devices import autocast
from fisbe_train.training.segmenter import Segmenter

DEFERRED = Prediction(Instances.empty((0, 0, 0)))  # what callbacks get meanwhile

_OWN_WAYS = ("segment", "validation_step", "predict_step")


def can_overlap(model: Segmenter) -> bool:
    """Not if a subclass has its own way from a sample to its instances."""
    is_plain = all(getattr(type(model), name) is getattr(Segmenter, name) for name in _OWN_WAYS)
    return model.assembles_in_background and is_plain


class Overlapping(LightningModule):
    """Takes a model's place in `Trainer.predict`, and hands each prediction to `deliver`.

    At most one volume waits for its assembly, so memory holds two foregrounds.
    """

    def __init__(self, model: Segmenter, deliver: Callable[[Sample, Prediction], None]) -> None:
        super().__init__()
        self.model, self.deliver = model, deliver
        self._thread = ThreadPoolExecutor(1)
        self._pending: Future[None] | None = None

    def predict_step(self, sample: Sample, index: int) -> Prediction:
        try:
            inferred = self.model.infer(self.model.volume_of(sample.image))
        except InputError as error:  # it is told in its turn
            inferred = error
        self.finish()
        self._pending = self._thread.submit(self._assemble, sample, inferred)
        return DEFERRED

    def _assemble(self, sample: Sample, inferred: Any) -> None:
        with torch.inference_mode(), autocast(self.device, self.trainer.precision):
            try:
                if isinstance(inferred, InputError):
                    raise inferred
                found = resample_instances(self.model.assemble(inferred), sample.image.shape)
                prediction = Prediction(found)
            except InputError as error:
                prediction = Prediction(Instances.empty(sample.image.shape), str(error))
        sample.image.close()
        self.deliver(sample, prediction)

    def finish(self) -> None:
        """Wait for the volume that is being assembled, and raise what that has raised."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def on_predict_epoch_end(self) -> None:
        self.finish()  # before the trainer moves the weights off their device
