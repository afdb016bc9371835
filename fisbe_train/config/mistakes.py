"""Mistakes in the settings, in words that a user can act on."""

import difflib
import inspect
import re
import sys
from collections.abc import Iterator
from typing import Any

from fisbe_train.config import trust
from fisbe_train.errors import InputError

# The ways in which jsonargparse reports one.
_UNKNOWN_KEY = re.compile(
    r"(?:not accept option '|nrecognized arguments: --|Option '(?=[^']*' is not accepted))"
    r"([\w.+-]+)"
)
_NOISE = re.compile(r"Errors:|Given value|Does not validate|Subtypes|Expected a <class 'None")


def explain(error: Exception, source: str, known: dict[str, Any]) -> InputError:
    """Cut the parser's report down to its cause. For an unknown key, offer the nearest known."""
    if denied := trust.refusal(error, source):
        return denied
    if unknown := _UNKNOWN_KEY.search(str(error)):
        name, keys = unknown[1], set(_keys(known))
        wrong = next((part for part in name.split(".") if part not in keys), "")
        close = difflib.get_close_matches(wrong, keys, 1)
        cure = f"Did you mean '{close[0]}'?" if close else "--print_config lists the known ones."
        return InputError(f"{source}: the key '{name}' is unknown. {cure}")
    lines = [line.strip(" -") for line in str(error).splitlines()]
    text = " ".join(dict.fromkeys(line for line in lines if line and not _NOISE.match(line)))
    *_, cause = parts = re.split(r'Parser key "([^"]+)": ', text)
    cause = re.sub(r"<class '(\w+)'>|typing\.Literal", lambda m: m[1] or "value from ", cause)
    cause = cause.replace("Expected a dot import path string:", "No class is called")
    place = ", ".join([source, ".".join(parts[1::2])]).rstrip(", ")
    return InputError(f"{place}: {cause[:300].rstrip('.')}. See --help for the valid values.")


def _keys(settings: Any) -> Iterator[str]:
    if isinstance(settings, dict):
        yield from settings
        settings = list(settings.values())
    if isinstance(settings, list):
        for each in settings:
            yield from _keys(each)


def empty_keys(settings: Any, owner: Any, path: str) -> Iterator[str]:
    """The keys that are null although their class needs a value. The parser lets those through.

    Args:
        settings: The arguments of the class `owner`, or a `class_path` with its `init_args`.
        owner: The class, if it is known.
        path: What `settings` is called.
    """
    if isinstance(settings, list):
        for each in settings:
            yield from empty_keys(each, None, path)
    elif isinstance(settings, dict) and "class_path" in settings:
        module, _, name = str(settings["class_path"]).rpartition(".")
        known = getattr(sys.modules.get(module), name, None)  # only the parser may import it
        yield from empty_keys(settings.get("init_args"), known, path)
    elif isinstance(settings, dict):
        for key, value in settings.items():
            if value is None and _needs_value(owner, key):
                yield f"{path}.{key}"
            yield from empty_keys(value, None, f"{path}.{key}")


def _needs_value(owner: Any, key: str) -> bool:
    for base in getattr(owner, "__mro__", ()):
        if parameter := inspect.signature(base.__init__).parameters.get(key):
            allows_none = re.search("None|Optional|Any|_empty", str(parameter.annotation))
            return parameter.default is not None and not allows_none
    return False
