"""The FISBe scores as a torchmetrics Metric."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torchmetrics import Metric

from fisbe_train.instances import Instances
from fisbe_train.metrics.scoring import BENCHMARK, Evaluation, Rules
from fisbe_train.metrics.tally import Tally, keys_of, set_scores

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
    tallies: torch.Tensor

    def __init__(self, rules: Rules = BENCHMARK, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rules = rules
        empty = torch.zeros((2, len(Tally().vector())), dtype=torch.int64)
        self.add_state("tallies", empty, dist_reduce_fx="sum")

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
        fixed = np.round(evaluation.tally.vector() * _UNIT).astype(np.int64)
        self.tallies[int(evaluation.partly)] += torch.from_numpy(fixed).to(self.tallies.device)

    def compute(self) -> dict[str, torch.Tensor]:
        sets = set_scores(*map(Tally.from_vector, self.tallies.cpu().numpy() / _UNIT))
        return {
            key if name == "combined" else f"{name}/{key}": torch.tensor(float(scores[key]))
            for name, scores in sets.items()
            for key in keys_of(scores or {})
            if scores and scores[key] is not None
        }
