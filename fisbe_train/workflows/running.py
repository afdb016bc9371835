"""What all workflows with a model share: their flags, their trainer, and how they end."""

import json
import logging
import os
import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fisbe_train.config.experiment import Experiment
from fisbe_train.config.parser import CALLBACK_KEYS
from fisbe_train.errors import InputError
from fisbe_train.storage.files import PathLike
from fisbe_train.training.checkpoints import KeepConfig
from fisbe_train.training.signals import StopOnSignal, Stopped, handling
from fisbe_train.training.trainer import build_trainer

Overrides = Mapping[str, Any]

# Each is about something that is on purpose here, and could not be acted on.
_EXPECTED_WARNINGS = (
    "does not have many workers",  # samples are read by the model, and crops by data.num_workers
    "LeafSpec",  # Lightning's own use of torch
    "self.log.'(val|test)/.*sync_dist=True",  # the scores are pooled over the ranks already
    "`srun` command is available",  # training/launching.py decides who starts the ranks
)
_LOG_LEVELS = {
    "lightning.pytorch": logging.WARNING,  # below that are its tips
    "lightning.fabric": logging.WARNING,
    # These print what the user has asked for.
    "lightning.pytorch.profilers": logging.INFO,
    "lightning.pytorch.callbacks.model_summary": logging.INFO,
    "lightning.pytorch.callbacks.early_stopping": logging.INFO,
}


def as_flags(
    configs: PathLike | Sequence[PathLike] | None,
    overrides: Overrides | None,
    allow: Iterable[str],
    **settings: Any,
) -> list[str]:
    """A function's arguments as the flags that mean the same. None and False set nothing."""
    files = [configs] if isinstance(configs, str | os.PathLike) else configs or []
    flags = [f"--config={os.fspath(file)}" for file in files]
    flags += [f"--{key}={_as_text(value)}" for key, value in (overrides or {}).items()]
    settings["allow"] = [allow] if isinstance(allow, str) else list(allow)
    for key, value in settings.items():
        name = "--data.root" if key == "root" else f"--{key}"
        if value is True:
            flags.append(name)
        elif isinstance(value, list):
            flags += [name, *value] if value else []
        elif value is not None and value is not False:
            flags.append(f"{name}={_as_text(value)}")
    return flags


def _as_text(value: Any) -> str:
    text = json.dumps(value, default=_as_plain)
    plain = json.loads(text)
    return plain if isinstance(plain, str) else text


def _as_plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    if hasattr(value, "tolist"):  # NumPy's numbers and arrays
        return value.tolist()
    raise InputError(
        f"A config cannot hold this {type(value).__name__}. Give its class_path and init_args as "
        "a dictionary."
    )


def trainer_for(
    experiment: Experiment,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    leave_out: Iterable[str] = (),
    out: Path | None = None,
) -> Trainer:
    """With the config's callbacks, but for the keys in `leave_out`, and then `callbacks`."""
    options, left_out = dict(experiment.objects.trainer), set(leave_out)
    if options["enable_progress_bar"] is False:
        left_out.add("progress")
    configured = [experiment.objects[key] for key in CALLBACK_KEYS if key not in left_out]
    every = [*filter(None, configured), *callbacks, KeepConfig(experiment.settings)]
    return build_trainer(experiment.stage, options, out or experiment.out, every, loggers)


@contextmanager
def running() -> Iterator[None]:
    """Around a workflow. It ends on a signal, and a user's mistake becomes an InputError."""
    levels = {name: logging.getLogger(name).level for name in _LOG_LEVELS}
    try:
        with warnings.catch_warnings(), handling(StopOnSignal().handle):
            for text in _EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", f".*{text}")
            for name, level in _LOG_LEVELS.items():
                logging.getLogger(name).setLevel(level)
            yield
    except Stopped as stop:
        if stop.number == signal.SIGINT and stop.code:
            raise KeyboardInterrupt from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"The trainer's settings do not work here: {error}") from None
    except torch.OutOfMemoryError:
        raise InputError(
            "The GPU is out of memory. For training, lower data.batch_size and raise "
            "trainer.accumulate_grad_batches. For whole volumes, lower model.tile_size."
        ) from None
    except RuntimeError as error:
        if "does not have a deterministic implementation" not in str(error):
            raise
        raise InputError(
            f"{str(error).split()[0]} is not deterministic on this device. Set "
            "trainer.deterministic to warn."
        ) from None
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
