"""Scoring whole volumes, during training and after it."""

from collections import ChainMap
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from torch import distributed

from fisbe_train import console
from fisbe_train.data.catalog import Sample
from fisbe_train.errors import InputError
from fisbe_train.judge import Judge
from fisbe_train.metrics.extras import Extras, Metric, Unit
from fisbe_train.metrics.goal import Goal
from fisbe_train.metrics.scoring import Rules
from fisbe_train.metrics.tally import HEADLINE, keys_of
from fisbe_train.metrics.torch_metric import FisbeScores
from fisbe_train.reports.results import Results
from fisbe_train.reports.tables import print_scores, show
from fisbe_train.segmenter import Prediction
from fisbe_train.tracking import PICTURES, SAMPLES, trackers

from .samples import SampleCallback


class VolumeValidation(SampleCallback):
    """Scores each whole sample that the model segments, and logs `val/S` and the rest.

    `fit` ends with a validation, whatever its length. `validate` and `test` write their results.

    Args:
        min_size: Predictions of this many voxels or fewer are dropped. The benchmark has 800.
        pictures: The number of samples whose pictures go to W&B at each validation.
        metrics: Further scores, for electron microscopy. Also `--metrics`.
        skeletons: For `erl` and `mcm`, a folder with a folder of SWC files for each sample.
            Default: the ground truth is skeletonized.
        skeleton_unit: Of the coordinates in those files.
    """

    def __init__(
        self,
        min_size: int = 800,
        pictures: int = 4,
        metrics: list[Metric] | None = None,
        skeletons: str | None = None,
        skeleton_unit: Unit = "um",
    ) -> None:
        self.rules, self.pictures = Rules(min_size), pictures
        self.judge = Judge(self.rules, Extras(metrics or (), skeletons, skeleton_unit, min_size))
        self.metric = FisbeScores(self.rules)
        self.results = Results(self.rules)
        self._names: list[str] = []
        self._best: dict[str, Any] = {}

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # which makes Lightning validate once more

    def on_pass_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.metric.to(pl_module.device).reset()
        self.results, self._names = Results(self.rules), []

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, *_: Any
    ) -> None:
        self._names.append(getattr(batch, "name", batch))  # those of all ranks, in order

    def on_test_batch_start(self, *args: Any) -> None:
        self.on_validation_batch_start(*args)

    def on_sample(self, trainer: Trainer, sample: Sample, prediction: Prediction) -> None:
        evaluation = self.judge(sample, prediction.instances)
        self.metric.update(evaluation)
        for_wandb = bool(trackers(trainer)) and len(self._names) <= self.pictures
        draw = for_wandb or trainer.state.fn != "fit"
        self.results.add(sample.name, evaluation, sample.image, draw)
        if prediction.failure:
            self.results.add_missing(sample.name, prediction.failure)

    def on_pass_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        prefix = "test" if trainer.testing else "val"
        scores = {f"{prefix}/{key}": value for key, value in self.metric.compute().items()}
        pl_module.log_dict(scores, batch_size=1)
        self._gather(trainer)
        if not trainer.is_global_zero:
            return
        if trainer.state.fn != "fit":
            self.results.publish(Path(trainer.default_root_dir))
            return
        self._track(trainer)
        sets = self.results.sets()
        now = sets["combined"] or {}
        shown = (key for key in (*HEADLINE[:5], "voi_sum", "erl", "mcm") if key in now)
        listed = ", ".join(f"{key} {show(key, now[key])}" for key in shown)
        console.note(f"Step {trainer.global_step}: val/{listed}")
        goal = Goal.of(getattr(trainer.checkpoint_callback, "monitor", None))
        with suppress(InputError):  # BestCheckpoint names the scores that there are
            if (merit := goal.merit(sets)) > self._best.get("merit", -inf):
                self._best = {"step": trainer.global_step, "sets": sets, "merit": merit, "by": goal}

    def _gather(self, trainer: Trainer) -> None:
        if trainer.world_size > 1:
            parts: list[Any] = [None] * trainer.world_size
            distributed.all_gather_object(parts, self.results)
            self.results = Results.joined(parts, self._names)

    def _track(self, trainer: Trainer) -> None:
        samples, step = self.results.samples, trainer.global_step - 1  # as Lightning counts
        scores = {name: sample.tally.scores() for name, sample in samples.items()}
        keys = keys_of(ChainMap(*scores.values()))
        rows = [[name, samples[name].subset, *map(scores[name].get, keys)] for name in samples]
        sheets = {name: each.pictures.sheet() for name, each in samples.items() if each.pictures}
        for tracker in trackers(trainer):
            tracker.log_table(SAMPLES, ["sample", "set", *keys], rows, step)
            if sheets:
                tracker.log_pictures(PICTURES, sheets, step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best:
            key, step = self._best["by"].key, self._best["step"]
            print_scores(self._best["sets"], f"Best validation {key}, at step {step}")
