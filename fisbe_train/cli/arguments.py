"""The parser of the commands that need no torch."""

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from fisbe_train.cli import describe
from fisbe_train.errors import InputError

# What a user can say about files: each flag's type, its number of values, and its help.
READING_FLAGS: dict[str, tuple[type, Any, str]] = {
    "axes": (str, None, "the stored axes, such as ZYXC"),
    "channels": (int, "+", "the channels to take, counted from 0"),
    "input_key": (str, None, "the image's key in its file"),
    "labels_key": (str, None, "the labels' key in their file"),
    "voxel_size": (float, "+", "in µm: one, or Z Y X"),
    "mask": (str, None, "where to segment: a key in the image's file, or a file"),
    "labeled_mask": (str, None, "where the labels are known: likewise"),
    "split_file": (str, None, "a list of the samples by split"),
}


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, not under the whole usage."""

    def __init__(self, command: str) -> None:
        super().__init__(
            f"fisbe-train {command}", description=describe(command), allow_abbrev=False
        )

    def add_reading_flags(self, names: Iterable[str] = READING_FLAGS) -> None:
        for name in names:
            kind, count, text = READING_FLAGS[name]
            self.add_argument(f"--{name}", f"--data.{name}", type=kind, nargs=count, help=text)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")
