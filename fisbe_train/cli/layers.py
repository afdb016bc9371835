"""Where a command's settings come from. Later layers win.

1. `base.yaml`, which every method shares.
2. The config in the checkpoint, if there is one.
3. The `--config` files and the flags, in the order given.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from fisbe_train.errors import InputError
from fisbe_train.storage.text import read_text

CONFIG_FORMAT = 1


@dataclass(frozen=True)
class Layer:
    """Some settings, as arguments for the parser, and where they come from."""

    source: str
    args: list[str]

    @classmethod
    def of(cls, source: object, settings: dict[str, Any]) -> "Layer":
        return cls(str(source), ["--config", json.dumps(settings, default=str, ensure_ascii=False)])

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.args[1]) if self.args[0] == "--config" else {}


def packaged_configs() -> dict[str, Path]:
    folder = Path(str(resources.files("fisbe_train.configs")))
    return {path.name: path for path in sorted(folder.glob("*.yaml"))}


def base_layers() -> list[Layer]:
    return config_layers(packaged_configs()["base.yaml"])


def config_layers(name: str | Path, within: tuple[Path, ...] = ()) -> list[Layer]:
    """The settings in a file, after those that it `extends`.

    A name that is no file here, or beside the file that extends it, names a packaged config.
    """
    path, packaged = Path(name).expanduser(), packaged_configs()
    if within:
        path = within[-1].parent / path
    if path.is_dir() or not path.exists() or path.resolve() in within:
        if within and path.resolve() in within and path.name not in packaged:
            raise InputError(f"{within[-1]} extends itself, through {name}. Remove one `extends`.")
        if (found := packaged.get(str(name)) or packaged.get(f"{name}.yaml")) is None:
            offered = ", ".join(each for each in packaged if each != "base.yaml")
            raise InputError(f"The config {name} does not exist. Give a file, or one of {offered}.")
        path = found
    try:
        settings = yaml.load(read_text(path), _Loader) or {}
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{name}, line {mark.line + 1}" if mark else name
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{place}: {problem}. Mend the YAML, and indent with spaces.") from None
    if not isinstance(settings, dict):
        raise InputError(f"{name} holds no settings. Write `key: value` lines.")
    if (version := settings.pop("format_version", CONFIG_FORMAT)) != CONFIG_FORMAT:
        raise InputError(
            f"{name} has format {version}, and this release reads {CONFIG_FORMAT}. "
            "Upgrade fisbe-train."
        )
    parent = settings.pop("extends", None)
    below = config_layers(str(parent), (*within, path.resolve())) if parent else []
    # A section whose lines are all commented out changes nothing.
    sections = ("model", "data", "trainer", "wandb")
    own = {
        key: value for key, value in settings.items() if value is not None or key not in sections
    }
    return [*below, Layer.of(name, own)]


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


def user_layers(args: Sequence[str]) -> list[Layer]:
    """One layer for each flag with its values, and for each config file."""
    groups: list[list[str]] = []
    for arg in args:
        if arg.startswith("--") or arg in ("-c", "-h") or not groups:
            groups.append([arg])
        else:
            groups[-1].append(arg)
    layers: list[Layer] = []
    for group in groups:
        flag, values = _split(group)
        if flag in ("-c", "--config") and values:
            layers += [layer for value in values for layer in config_layers(value)]
        else:
            layers.append(Layer(" ".join(group), group))
    return layers


def _split(args: list[str]) -> tuple[str, list[str]]:
    flag, *joined = args[0].split("=", 1)
    return flag, joined + args[1:]


def last_value(layers: Sequence[Layer], key: str) -> Any:
    """What the layers give a top-level key, before they are parsed."""
    for layer in reversed(layers):
        flag, values = _split(layer.args)
        if flag == f"--{key}" and values:
            return values[0]
        if layer.settings.get(key) is not None:
            return layer.settings[key]
    return None
