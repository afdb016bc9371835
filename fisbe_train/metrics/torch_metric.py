"""The FISBe scores as a torchmetrics Metric."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchmetrics import Metric

from fisbe_train.geometry.instances import Instances
from fisbe_train.metrics.counts import Counts, keys_of, set_scores
from fisbe_train.metrics.scoring import BENCHMARK, Evaluation, Rules

# The state is fixed-point: its sum does not depend on which rank scored which sample, and it
# needs no float64 on the device.
_UNIT = 2**36


class FisbeScores(Metric):
    """S, avF1, C, FS, FM and the rest, pooled over samples and ranks as the benchmark does.

    `compute` gives the combined set's scores under their names, and each set's under
    `completely/…` and `partly/…`. Undefined scores are left out.

    Args:
        rules: How to score.
    """

    full_state_update = False
    is_differentiable = False
    counts: torch.Tensor

    def __init__(self, rules: Rules = BENCHMARK, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rules = rules
        empty = torch.zeros((2, len(Counts().vector())), dtype=torch.int64)
        self.add_state("counts", empty, dist_reduce_fx="sum")

    def update(
        self,
        predicted: Instances | Evaluation | None,
        truth: Instances | None = None,
        partly: bool = False,
        dim_ids: Sequence[int] | np.ndarray = (),
    ) -> None:
        """Add a sample: a prediction with its ground truth, or an `Evaluation` of the two.

        None adds nothing. It spares a rank without a sample the warning that it never updated.
        """
        if predicted is None:
            return
        if isinstance(predicted, Evaluation):
            evaluation = predicted
        elif truth is None:
            raise TypeError("A prediction needs its ground truth.")
        else:
            evaluation = Evaluation(truth, predicted, partly, dim_ids, self.rules)
        fixed = np.round(evaluation.counts.vector() * _UNIT).astype(np.int64)
        self.counts[int(evaluation.partly)] += torch.from_numpy(fixed).to(self.counts.device)

    def compute(self) -> dict[str, torch.Tensor]:
        sets = set_scores(*map(Counts.from_vector, self.counts.cpu().numpy() / _UNIT))
        return {
            key if name == "combined" else f"{name}/{key}": torch.tensor(float(scores[key]))
            for name, scores in sets.items()
            for key in keys_of(scores or {})
            if scores and scores[key] is not None
        }
