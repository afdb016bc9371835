"""`fisbe-train fit`"""

from collections.abc import Sequence

from fisbe_train import console
from fisbe_train.config.experiment import Experiment
from fisbe_train.workflows.fitting import dry_run_experiment, fit_experiment
from fisbe_train.workflows.running import running


def main(args: Sequence[str]) -> None:
    with running():
        experiment = Experiment("fit", args)
        if experiment.config.dry_run:
            cost = dry_run_experiment(experiment)
            console.say(f"\nDry run: nothing was written.\n{cost}")
        else:
            fit_experiment(experiment)
