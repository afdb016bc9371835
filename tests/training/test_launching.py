"""Who starts the ranks, by the variables that SLURM sets. test_slurm.py runs the real one."""

import pytest

from fisbe_train.config.experiment import Experiment
from fisbe_train.errors import InputError
from fisbe_train.workflows.running import trainer_for

from helpers import TINY

JOB = {"JOB_ID": 7, "JOB_NAME": "job.sh", "PROCID": 0, "LOCALID": 0, "NODEID": 0, "NNODES": 1}
STEP = {"NTASKS": 4, "STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 1}


@pytest.fixture
def trainer(monkeypatch):
    monkeypatch.setattr("fisbe_train.parallel._sharers", 1)

    def build(variables, *flags):
        for name, value in (JOB | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))
        return trainer_for(Experiment("fit", [*map(str, [*TINY, *flags])]))

    return build


@pytest.mark.parametrize(
    ("variables", "by_srun"),
    [
        ({"NTASKS": 1}, False),
        ({"NTASKS": 16}, False),
        ({"NTASKS": 1, "STEP_NUM_TASKS": 1}, False),
        (STEP, True),
    ],
)
def test_four_devices_are_four_ranks(variables, by_srun, trainer):
    built = trainer(variables, "--trainer.devices", 4)
    assert built.world_size == 4
    assert built.strategy.cluster_environment.creates_processes_externally == by_srun


@pytest.mark.parametrize(
    ("variables", "flags", "cure"),
    [
        (STEP, [], "set them to 4 and 1"),
        (STEP, ["--trainer.devices", 2], "--ntasks-per-node=2"),
        ({"NTASKS": 2}, ["--trainer.num_nodes", 2], "nothing starts the other nodes"),
    ],
)
def test_tasks_that_do_not_match_the_devices_are_refused(variables, flags, cure, trainer):
    with pytest.raises(InputError, match=cure):
        trainer(variables, *flags)
