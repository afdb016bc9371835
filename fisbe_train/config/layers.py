"""Where a command's settings come from. Later layers win.

1. `base.yaml`, which every method shares.
2. The config in the checkpoint, if there is one.
3. The `--config` files and the flags, in the order given.
"""

import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path
from typing import Any

import yaml

from fisbe_train import limits
from fisbe_train.config.yaml_files import check_settings, read_yaml
from fisbe_train.errors import InputError

CONFIG_FORMAT = 1
# These keys of `data` are flags without that prefix too.
SHORT_FLAGS = (
    "axes",
    "channels",
    "input_key",
    "labels_key",
    "split_file",
    "voxel_size",
    "mask",
    "labeled_mask",
    "resample_to",
)


@dataclass(frozen=True)
class Layer:
    """Some settings, as arguments for the parser, and where they come from."""

    source: str
    args: list[str]
    is_named_file: bool = False  # by the user, and not by a line `extends`

    @classmethod
    def of(cls, source: object, settings: dict[str, Any]) -> "Layer":
        check_settings(settings, source)
        if isinstance(data := settings.get("data"), dict):
            lists = {k: _with_monai(v) for k, v in data.items() if str(k).startswith("augment")}
            settings = settings | {"data": data | lists}
        # The parser first tries the text as a file's name, which must fit the locale.
        is_narrow = sys.getfilesystemencoding() != "utf-8"
        text = json.dumps(settings, default=str, ensure_ascii=is_narrow, skipkeys=True)
        return cls(str(source), ["--config", text])

    @property
    def settings(self) -> dict[str, Any]:
        return json.loads(self.args[1]) if self.args[0] == "--config" else {}

    @property
    def flat(self) -> dict[str, Any]:
        """What it sets, by dotted key without `init_args`. A flag's value stays text."""
        if self.args[0] == "--config":
            return dict(_flatten(self.settings, ""))
        flag, values = _split(self.args)
        return dict(_flatten({flag.removeprefix("--"): " ".join(values)}, ""))


def _flatten(settings: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}".replace(".init_args", ""), value


def _with_monai(augmentations: Any) -> Any:
    """Put each of MONAI's transforms into the augmentation that runs it."""
    if isinstance(augmentations, list):
        return [_with_monai(each) for each in augmentations]
    entry = augmentations if isinstance(augmentations, dict) else {"class_path": augmentations}
    if not str(entry.get("class_path")).startswith("monai."):
        return augmentations
    arguments = {"transform": entry["class_path"], "arguments": entry.get("init_args")}
    return {"class_path": "MonaiTransform", "init_args": arguments}


def _parsed(text: str, flag: str) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"{flag} is {text}. Give a class, or a list in YAML.") from None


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
    if len(within) > limits.CONFIG_DEPTH:
        raise InputError(f"{within[0]} extends more files than the limit of {limits.CONFIG_DEPTH}.")
    settings = read_yaml(path, name) or {}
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
    return [*below, replace(Layer.of(name, own), is_named_file=not within)]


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
        elif (key := flag.removeprefix("--").removeprefix("data.")) in SHORT_FLAGS and values:
            layers.append(Layer(" ".join(group), [f"--data.{key}", *_joined(key, values)]))
        elif flag.rstrip("+") == "--data.augmentations" and "monai." in " ".join(values):
            listed_transforms = json.dumps(_with_monai(_parsed(" ".join(values), flag)))
            layers.append(Layer(" ".join(group), [flag, listed_transforms]))
        elif flag in ("--metrics", "--validation.metrics"):
            listed = _joined("metrics", values or ["[]"])
            layers.append(Layer(" ".join(group), ["--validation.metrics", *listed]))
        else:
            layers.append(Layer(" ".join(group), group))
    return layers


def _joined(key: str, values: list[str]) -> list[str]:
    """The parser wants a list as `[0,1,2]`, and people type `0 1 2`."""
    is_list = key in ("channels", "voxel_size", "resample_to", "metrics")
    if not is_list or values[0].startswith(("[", "null", "auto")):
        return values
    return [f"[{','.join(values)}]"]


def all_values(layers: Sequence[Layer], flag: str) -> list[str]:
    """The values of a flag that can be repeated. No file can give them."""
    return [v for layer in layers if (given := _split(layer.args))[0] == flag for v in given[1]]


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
