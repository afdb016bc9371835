"""The parser of the commands that need no torch."""

import argparse
from typing import NoReturn

from fisbe_train.cli import describe
from fisbe_train.errors import InputError


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, not under the whole usage."""

    def __init__(self, command: str) -> None:
        super().__init__(
            f"fisbe-train {command}", description=describe(command), allow_abbrev=False
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")
