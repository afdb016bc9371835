"""Who starts the ranks of a run: `srun`, `torchrun`, or the command itself.

Lightning takes every process in a SLURM job for one that `srun` started. In a job of one task it
then uses one device, however many were asked for, and with `--ntasks` it refuses to run at all.
"""

import os
import signal

from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from fisbe_train.errors import InputError


class SrunTasks(SLURMEnvironment):
    """The tasks of one `srun` are the ranks. The job's script requeues it, not Lightning."""

    def __init__(self) -> None:  # Lightning's would refuse --ntasks
        self.auto_requeue, self.requeue_signal = False, signal.SIGUSR1

    def world_size(self) -> int:
        return srun_tasks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`check_ranks` does, with the cure."""


def srun_tasks() -> int:
    """How many copies of this command `srun` has started. In a job's own script, 1."""
    is_shell = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return 1 if is_shell else int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def cluster_environment(shares_work: bool) -> ClusterEnvironment | None:
    """None leaves the choice to Lightning.

    Args:
        shares_work: Whether the command can have several ranks. Copies of any other work alone.
    """
    if "SLURM_NTASKS" not in os.environ and "SLURM_STEP_NUM_TASKS" not in os.environ:
        return None
    if not shares_work:
        return LightningEnvironment()
    if TorchElasticEnvironment.detect():
        return None
    return SrunTasks() if srun_tasks() > 1 else LightningEnvironment()


def check_ranks(environment: ClusterEnvironment, devices: int, nodes: int) -> None:
    """Refuse what would leave devices idle, or wait forever for ranks that nobody starts."""
    if isinstance(environment, SrunTasks):
        tasks, given_nodes = srun_tasks(), int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
        if (devices * nodes, nodes) != (tasks, given_nodes):
            raise InputError(
                f"srun started {tasks} tasks on {given_nodes} node(s), but trainer.devices is "
                f"{devices} and trainer.num_nodes is {nodes}. Each task drives one device: set "
                f"them to {max(1, tasks // given_nodes)} and {given_nodes}, or give srun "
                f"--nodes={nodes} --ntasks-per-node={devices}."
            )
    elif isinstance(environment, LightningEnvironment) and nodes > 1:
        has_rank = "NODE_RANK" in os.environ or "GROUP_RANK" in os.environ
        if not has_rank or "MASTER_ADDR" not in os.environ:
            raise InputError(
                f"trainer.num_nodes is {nodes}, but nothing starts the other nodes. Put `srun "
                f"--ntasks-per-node={devices}` before the command, or run it on each node with "
                "MASTER_ADDR, MASTER_PORT and NODE_RANK set."
            )
