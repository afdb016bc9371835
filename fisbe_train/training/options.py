"""Lightning's options, for a run that counts steps and always ends with a validation.

Each one keeps that promise, is translated so that it does, or is refused before any work.
"""

from datetime import timedelta
from typing import Any

from fisbe_train.errors import InputError, check_range

Options = dict[str, Any]
Interval = int | str | timedelta | dict[str, int]  # a count, or a time in any of its spellings

# In the others, weights and images would not be float32, which checkpoints and assemblies need.
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed", "32", "bf16", "16")
_REFUSED = {
    "fast_dev_run": "Use `fit --dry_run`",
    "barebones": "It would keep no scores and no checkpoint. Leave it out",
    "overfit_batches": "Crops never repeat. To overfit, put one small sample in train and val",
    "model_registry": "Use --wandb.log_checkpoint true",
}


def check_options(options: Options, stage: str) -> None:
    """For every command with a trainer."""
    for name, cure in _REFUSED.items():
        if options[name]:
            raise InputError(f"trainer.{name} does not work here. {cure}.")
    if options["precision"] is not None and str(options["precision"]) not in _PRECISIONS:
        raise InputError(
            f"trainer.precision is {options['precision']}. Give 32-true, bf16-mixed or 16-mixed."
        )
    limit = {"validate": "val", "test": "test", "predict": "predict"}.get(stage)
    if limit and options[f"limit_{limit}_batches"] == 0:
        raise InputError(f"trainer.limit_{limit}_batches is 0, so {stage} would do nothing.")


def in_steps(options: Options) -> Options:
    """The options of `fit`, with epochs turned into steps, and its intervals counted in steps.

    The crops never end, so an epoch exists only if `limit_train_batches` gives its length.
    """
    accumulated = options["accumulate_grad_batches"]
    check_range("trainer.accumulate_grad_batches", accumulated, 1)
    check_range("trainer.log_every_n_steps", options["log_every_n_steps"] or 0, 0)
    epoch = _steps_in_epoch(options)
    most, least = options["max_steps"], options["min_steps"] or 0
    if most == 0 or most < -1 or options["max_epochs"] == 0:
        raise InputError("trainer.max_steps leaves no step. Give the number of steps to train.")

    if (epochs := options["max_epochs"]) not in (None, -1):
        by_epochs = epochs * _needed(epoch, "max_epochs", "max_steps")
        most = by_epochs if most < 0 else min(most, by_epochs)
    if epochs := options["min_epochs"]:
        least = max(least, epochs * _needed(epoch, "min_epochs", "min_steps"))
    if 0 < most < least:
        raise InputError(f"trainer.min_steps is {least}, and the run ends at {most}. Lower it.")

    interval = _validation_interval(options, epoch or most)
    return options | {
        "max_steps": most,
        "min_steps": least or None,
        # Lightning counts batches here.
        "val_check_interval": interval * accumulated if isinstance(interval, int) else interval,
        "max_epochs": -1,
        "min_epochs": 0,  # beside min_steps, None would ask for one whole epoch
        "check_val_every_n_epoch": None,
        "limit_train_batches": None,
    }


def _steps_in_epoch(options: Options) -> int | None:
    if (batches := options["limit_train_batches"]) is None or repr(batches) == "1.0":
        return None
    if batches < 1 or batches % 1:
        raise InputError(
            f"trainer.limit_train_batches is {batches}, but the crops never end. Give a number "
            "of batches, or just trainer.max_steps."
        )
    return -(-int(batches) // options["accumulate_grad_batches"])


def _needed(epoch: int | None, name: str, instead: str) -> int:
    if epoch is None:
        raise InputError(
            f"trainer.{name} counts epochs, but the crops never end. Give trainer.{instead} in "
            "steps, or the length of an epoch as trainer.limit_train_batches."
        )
    return epoch


def _validation_interval(options: Options, whole: int) -> Interval:
    """`whole` is the steps that a share refers to: those of an epoch, or else of the run."""
    interval, epoch = options["val_check_interval"], _steps_in_epoch(options)
    if epochs := options["check_val_every_n_epoch"]:
        return epochs * _needed(epoch, "check_val_every_n_epoch", "val_check_interval")
    if isinstance(interval, str | timedelta | dict):
        return interval
    if interval is None or (isinstance(interval, float) and 0 < interval <= 1):
        if whole > 0:
            return max(1, int(whole * (interval or 1)))
    elif interval >= 1 and not interval % 1:
        return int(interval)
    raise InputError(
        f"trainer.val_check_interval is {interval}. Give the steps between two validations, or "
        "a time as DD:HH:MM:SS."
    )


def limited(count: int, limit: float | None) -> int:
    """How many of `count` samples a `limit_val_batches` or the like leaves."""
    if limit is None:
        return count
    return min(count, limit) if isinstance(limit, int) else int(count * limit)
