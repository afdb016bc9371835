"""The parser of the commands that need no torch."""

import argparse
from typing import NoReturn

from fisbe_train.cli import COMMANDS
from fisbe_train.errors import InputError


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, not under the whole usage."""

    def __init__(self, command: str) -> None:
        purpose = COMMANDS[command]
        super().__init__(
            f"fisbe-train {command}",
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")
