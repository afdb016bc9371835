"""Getting the most out of the device at hand."""

import ctypes
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import torch
from lightning import Callback

from fisbe_train.training.private_apis import cpu_has_bfloat16


def best_precision(accelerator: Any) -> Literal["bf16-mixed", "32-true"]:
    """bfloat16 where the hardware has it. Where it is emulated, it is slower than float32."""
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        native = torch.cuda.is_bf16_supported(including_emulation=False)
    elif accelerator == "cpu" or (accelerator == "auto" and not torch.backends.mps.is_available()):
        native = cpu_has_bfloat16()
    else:
        native = False
    return "bf16-mixed" if native else "32-true"


def autocast(device: torch.device, precision: str) -> torch.autocast:
    """What the trainer does for a `trainer.precision`, for a process that has no trainer."""
    dtype = torch.float16 if precision == "16-mixed" and device.type != "cpu" else torch.bfloat16
    return torch.autocast(device.type, dtype, enabled=precision.endswith("-mixed"))


class FlushDenormals(Callback):
    """Treats denormal floats, which slow a CPU down many times over, as 0 in training steps.

    Only there: with them flushed, SciPy's KDTree can recurse until the process crashes.
    """

    def on_train_batch_start(self, *_: Any) -> None:
        torch.set_flush_denormal(True)

    def on_train_batch_end(self, *_: Any) -> None:
        torch.set_flush_denormal(False)

    def on_exception(self, *_: Any) -> None:
        torch.set_flush_denormal(False)


class TuneConvolutions(Callback):
    """Has cuDNN time its algorithms in training steps, whose crops all have one shape.

    Only there: whole volumes come in boxes of many shapes, and each would be timed anew.
    """

    def on_train_batch_start(self, *_: Any) -> None:
        torch.backends.cudnn.benchmark = True

    def on_train_batch_end(self, *_: Any) -> None:
        torch.backends.cudnn.benchmark = False

    def on_exception(self, *_: Any) -> None:
        torch.backends.cudnn.benchmark = False


@contextmanager
def keeping_denormals() -> Iterator[None]:
    """For a part of a training step that builds a KDTree."""
    were_flushed = sys.float_info.min / 2 == 0
    torch.set_flush_denormal(False)
    try:
        yield
    finally:
        torch.set_flush_denormal(were_flushed)


def keep_freed_memory() -> None:
    """Spare CPU training the page faults of each step. This lasts as long as the process."""
    if platform.libc_ver()[0] == "glibc":
        # By default each large tensor is mapped afresh, and faults in page by page, every step.
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 32 * 2**20)
        libc.mallopt(trim_threshold, 512 * 2**20)
