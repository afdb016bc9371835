"""`fisbe-train inspect`"""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.config.layers import config_layers
from fisbe_train.data.catalog import Reading
from fisbe_train.data.folder import DataFolder, Entry, default_root, some
from fisbe_train.data.inspection import Inspection, problems_across
from fisbe_train.data.normalization import Normalization
from fisbe_train.data.splits import SPLITS, SUBSETS
from fisbe_train.errors import InputError
from fisbe_train.storage.discovery import find_files, is_folder, sample_name
from fisbe_train.storage.files import existing


def intensity(text: str) -> float | str:
    return text if text == "auto" else float(text)


def boolean(text: str) -> bool:
    return bool(("false", "true").index(text.lower()))


_NORMALIZATION: dict[str, tuple[Callable[[str], Any], str]] = {
    "clip": (intensity, "the intensity that becomes 1, or auto"),
    "percentile": (float, "or this percentile"),
    "background": (boolean, "true takes each channel's black level off"),
}


def main(args: Sequence[str]) -> int:
    options = _parse(args)
    reading = Reading(**{field.name: getattr(options, field.name) for field in fields(Reading)})
    normalization = Normalization(options.clip, options.percentile, background=options.background)
    folder = _folder(existing(options.path or options.root or default_root()), options.split_file)
    entries = sorted(folder.entries, key=lambda entry: (*SPLITS, None).index(entry.split))
    found = []
    for entry in console.track(entries, "Inspecting"):
        found.append(Inspection.of(entry, reading, normalization))
        place = f" ({SUBSETS[entry.partly]} labeled, {entry.split})" if entry.split else ""
        console.say(entry.name + place + "  PROBLEM" * bool(found[-1].problems))
        for title, fact in found[-1].facts.items():
            console.say(f"  {title:8}{fact}")

    warnings = [*folder.warnings, *(text for each in found for text in each.warnings)]
    problems = [text for each in found for text in each.problems] + problems_across(folder, found)
    wanted = options.model_channels
    other = [each.entry.name for each in found if each.image and each.image.channels != wanted]
    if wanted and other and not options.channels:
        problems.append(
            f"The config's model takes {wanted} channels, and {some(other)} has another number. "
            "Choose them with --channels, or set model.channels."
        )
    counts = Counter(entry.split for entry in entries if entry.split)
    splits = ", ".join(f"{counts[split]} {split}" for split in SPLITS) if counts else "no splits"
    console.say(f"\nSamples: {len(entries)} ({splits})")
    for kind, messages in (("Warning", warnings), ("Problem", problems)):
        for message in messages:
            console.say(f"{kind}: {message}")
    console.say(f"Problems: {len(problems) or 'none'}. Warnings: {len(warnings) or 'none'}.")
    return 2 if problems else 0


def _folder(path: Path, split_file: str | None) -> DataFolder:
    files = find_files(path)
    if is_folder(path):
        return DataFolder.of(path, split_file)
    return DataFolder(path, [Entry(sample_name(path), files[0], False, None)])


def _parse(args: Sequence[str]) -> Namespace:
    parser = Parser("inspect")
    add = parser.add_argument
    add("path", nargs="?", help="a data folder, or one file ($FISBE_ROOT, then data/fisbe)")
    add("--data.root", "--input", dest="root", metavar="PATH", help="the same")
    add("--config", action="append", default=[], help="take the settings below from a config")
    for name, kind, count, text in (
        ("axes", str, None, "the stored axes, such as ZYXC"),
        ("channels", int, "+", "the channels to take, counted from 0"),
        ("input_key", str, None, "the image's key in its file"),
        ("labels_key", str, None, "the labels' key in their file"),
        ("voxel_size", float, "+", "in µm: one, or Z Y X"),
        ("mask", str, None, "where to segment: a key in the image's file, or a file"),
        ("labeled_mask", str, None, "where the labels are known: likewise"),
        ("split_file", str, None, "a list of the samples by split"),
    ):
        add(f"--{name}", f"--data.{name}", type=kind, nargs=count, help=text)
    for name, (convert, text) in _NORMALIZATION.items():
        add(f"--model.normalization.{name}", dest=name, type=convert, metavar="N", help=text)
    options = parser.parse_args(args)

    settings: dict[str, Any] = {
        "model.normalization.clip": Normalization.clip,
        "model.normalization.background": Normalization.background,
    }
    for config in options.config:
        for layer in config_layers(config):
            settings |= layer.flat
    for name, value in vars(options).items():
        key = f"model.normalization.{name}" if name in _NORMALIZATION else f"data.{name}"
        stored = settings.get(key)
        kinds = {
            "clip": str if stored == "auto" else int | float,
            "background": bool,
            "percentile": int | float,
            "channels": list,
            "voxel_size": list,
        }
        if stored is not None and not isinstance(stored, kinds.get(name, str)):
            raise InputError(f"{options.config[-1]}: {key} is {stored!r}. See --help.")
        setattr(options, name, stored if value is None else value)
    options.model_channels = settings.get("model.channels")
    return options
