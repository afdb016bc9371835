"""Threads for numba kernels that release the GIL.

numba's own `parallel=True` is avoided: its thread pools are unsafe across the forks that start
DataLoader workers.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 16
_sharers = 1


def share_cores(processes: int) -> None:
    """Leave the machine's other cores to the other processes of this job."""
    global _sharers
    _sharers = max(1, processes)


def local_processes() -> int:
    """The processes of this job that share the machine."""
    return _sharers


def usable_cores() -> int:
    """The cores that this process may use, which on a cluster are fewer than the machine's."""
    machine = os.cpu_count() or 1
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    is_task = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1  # of srun, which shares them out
    if is_task and (given := os.environ.get("SLURM_CPUS_PER_TASK")):
        return min(own, int(given))
    return max(1, own // _sharers)


def thread_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def map_ranges(function: Callable[[int, int], R], count: int) -> list[R]:
    """Call `function(start, stop)` on ranges that together make up `range(count)`, in order."""
    parts = max(1, min(count, 8 * min(usable_cores(), _MOST_THREADS)))
    bounds = [count * part // parts for part in range(parts + 1)]
    return thread_map(lambda span: function(*span), pairwise(bounds))
