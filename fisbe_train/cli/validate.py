"""`fisbe-train validate`"""

from collections.abc import Sequence

from fisbe_train.config.experiment import Experiment
from fisbe_train.workflows.running import running
from fisbe_train.workflows.scoring import score_experiment


def main(args: Sequence[str]) -> None:
    with running():
        score_experiment(Experiment("validate", args))
