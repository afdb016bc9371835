"""Which classes a config or a checkpoint may name. Naming one imports it, and runs its code."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import jsonargparse

from fisbe_train.errors import InputError
from fisbe_train.training.private_apis import restoring_parser_settings

_TRUSTED = ["fisbe_train", "torch", "lightning", "monai"]
# The parts of those that load or run other code, or touch files, as their arguments say.
_DENIED = [
    *(f"fisbe_train.{name}" for name in ("cli", "workflows", "config", "training")),
    *(f"fisbe_train.{name}" for name in ("storage", "checkpoints", "download")),
    "fisbe_train.simulation.practice",
    *(f"torch.{name}" for name in ("hub", "serialization", "package", "jit", "export", "utils")),
    *(f"monai.{name}" for name in ("bundle", "apps", "utils", "auto3dseg", "fl")),
    "lightning.pytorch.cli",
    "lightning.pytorch.callbacks.lambda_function",
]
_REFUSAL = re.compile(r"Importing '([\w.]+)' is not allowed, denied by the '([\w.*]+)' entry")


def allowed_names(given: Iterable[str]) -> list[str]:
    """The modules and classes that the user allows: `given`, and those in $FISBE_ALLOW."""
    names = " ".join([*given, os.environ.get("FISBE_ALLOW", "")]).replace(",", " ").split()
    for name in names:
        if not all(map(str.isidentifier, name.split("."))) or name.startswith("jsonargparse"):
            raise InputError(f"'{name}' cannot be allowed. Give a module's name, as in `import`.")
    return names


@contextmanager
def trusting(allow: Iterable[str]) -> Iterator[None]:
    """Within this, the parser imports only what is trusted or allowed, and fetches no URL."""
    with restoring_parser_settings():
        jsonargparse.set_parsing_settings(
            import_path_denylist=["*", *_DENIED],
            import_path_allowlist=[*_TRUSTED, *allowed_names(allow)],
            instantiate_subclass_spec_in_any=False,
            config_read_mode_fsspec_enabled=False,
        )
        yield


def refusal(error: BaseException, source: object) -> InputError | None:
    """If the parser's `error` is about a class that is not allowed, the message for the user."""
    if not (denied := _REFUSAL.search(str(error))):
        return None
    name = denied[1]
    if denied[2] != "*":
        return InputError(f"{source} names {name}, which is no part of a model. Do not use it.")
    return InputError(
        f"{source} names {name}, which would run code from outside fisbe-train. If you trust "
        f"that code, add --allow {name.split('.')[0]}, or put that name in FISBE_ALLOW."
    )
