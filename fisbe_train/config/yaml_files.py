"""Reading the YAML that people write, within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from fisbe_train import limits
from fisbe_train.errors import InputError
from fisbe_train.storage.text import read_text


def read_yaml(path: Path, name: object) -> Any:
    text = read_text(path, limits.CONFIG_BYTES)
    try:
        _check_size(text)
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:  # the second is for a date that does not exist
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        cure = "Shorten it" if "the limit" in problem else "Mend the YAML, and indent with spaces"
        raise InputError(f"{place}: {problem}. {cure}.") from None


def _check_size(text: str) -> None:
    """From the stream of events, before anything is built: aliases can multiply a few lines."""
    count, depth, starts = 0, 0, []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            starts.append((event.anchor, count))
            sizes[event.anchor], depth = limits.CONFIG_VALUES, depth + 1  # if it holds itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = starts.pop()
            sizes[anchor], depth = count - start, depth - 1
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if problem := _excess(count, depth):
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)  # type: ignore[arg-type]


def _excess(count: int, depth: int) -> str | None:
    if depth > limits.CONFIG_DEPTH:
        return f"it is nested deeper than the limit of {limits.CONFIG_DEPTH}"
    if count > limits.CONFIG_VALUES:
        return f"it has more values than the limit of {limits.CONFIG_VALUES:,}"
    return None


def check_settings(settings: Any, source: object) -> None:
    """The same limits, for settings that are built already, such as a checkpoint's."""
    count, pending = 0, [(settings, 0)]
    while pending:
        value, depth = pending.pop()
        inner = [*value.values()] if isinstance(value, dict) else value
        if isinstance(inner, list | tuple):
            count += len(inner)
            if problem := _excess(count, depth + 1):
                raise InputError(f"{source}: {problem}. Shorten it.")
            pending += [(each, depth + 1) for each in inner]


class _Loader(yaml.SafeLoader):
    """Reads `1e-4` and `3e5` as numbers, and refuses a repeated key, which would drop the first."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(None, None, f"'{name}' is repeated", key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def _exponent(loader: yaml.SafeLoader, node: Any) -> float:
    number = float(node.value)
    return int(number) if number.is_integer() else number


_Loader.add_constructor("!exponent", _exponent)
_Loader.add_implicit_resolver(
    "!exponent", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+0123456789."
)
