"""Searching a model's assembly settings on validation samples."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fisbe_train import console
from fisbe_train.data.catalog import Sample
from fisbe_train.errors import TooMuchForeground
from fisbe_train.instances import Instances
from fisbe_train.judge import Judge
from fisbe_train.metrics.goal import Goal
from fisbe_train.metrics.tally import Scores, Tally, set_scores
from fisbe_train.segmenter import Segmenter

Settings = dict[str, Any]


@dataclass(frozen=True)
class Trial:
    settings: Settings
    sets: dict[str, Scores | None]

    @property
    def scores(self) -> Scores:
        return self.sets["combined"] or {}


class Tuner:
    """Changes one setting at a time, and keeps a change only if it improves the goal.

    Args:
        model: On its device, in evaluation mode. Its `tunable` attributes are changed.
        samples: The validation samples.
        judge: How to score.
        goal: The score to go by.
        scratch: An empty folder. The network's outputs wait there, so memory holds only one.
    """

    def __init__(
        self, model: Segmenter, samples: Sequence[Sample], judge: Judge, goal: Goal, scratch: Path
    ) -> None:
        self.model, self.samples, self.scratch = model, samples, scratch
        self.judge, self.goal = judge, goal
        self.start = {name: getattr(model, name) for name in model.tunable}
        self.trials: list[Trial] = []
        self._stored: dict[str, Path | None] = {}

    @property
    def best(self) -> Trial:
        """Of equals, the earliest: the checkpoint's own settings stay unless they are beaten."""
        return max(self.trials, key=lambda trial: self.goal.merit(trial.sets))

    def search(self, rounds: int) -> Trial:
        self._try([self.start], "Scoring")
        for _ in range(rounds):
            for name, tunable in self.model.tunable.items():
                candidates = [self.best.settings | {name: value} for value in tunable.values]
                tried = [trial.settings for trial in self.trials]
                self._try([each for each in candidates if each not in tried], f"Tuning {name}")
        self._apply(self.best.settings)
        return self.best

    def _try(self, candidates: list[Settings], title: str) -> None:
        tallies = [[Tally(), Tally()] for _ in candidates]
        for sample in console.track(self.samples if candidates else [], title):
            for settings, sets in zip(candidates, tallies):
                scored = self.judge(sample, self._segment(sample, settings))
                sets[sample.partly] = Tally.total([sets[sample.partly], scored.tally])
        for settings, sets in zip(candidates, tallies):
            self.trials.append(Trial(settings, set_scores(*sets)))

    def _segment(self, sample: Sample, settings: Settings) -> Instances:
        tunables = self.model.tunable
        needed = {name: settings[name] for name in tunables if tunables[name].infer != "never"}
        lowest = {
            name: min(self.start[name], *tunable.values)
            for name, tunable in tunables.items()
            if tunable.infer == "lowest"
        }
        # The lowest values can give too much foreground where the candidate's own do not.
        path = self._infer(sample, needed | lowest) or self._infer(sample, needed)
        if path is None:
            return Instances.empty(sample.image.shape)
        self._apply(settings)
        with path.open("rb") as file:
            return self.model.assemble(pickle.load(file))

    def _infer(self, sample: Sample, settings: Settings) -> Path | None:
        if (key := f"{sample.name} {settings}") not in self._stored:
            self._apply(settings)
            try:
                inferred = self.model.infer(self.model.normalization(sample.image))
            except TooMuchForeground:
                self._stored[key] = None
            else:
                self._stored[key] = path = self.scratch / f"{len(self._stored)}.pickle"
                with path.open("wb") as file:
                    pickle.dump(inferred, file, pickle.HIGHEST_PROTOCOL)
        return self._stored[key]

    def _apply(self, settings: Settings) -> None:
        for name, value in settings.items():
            setattr(self.model, name, value)
