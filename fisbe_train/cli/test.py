"""`fisbe-train test`"""

from collections.abc import Sequence

from fisbe_train.cli.validate import score_split


def main(args: Sequence[str]) -> None:
    score_split("test", "test", args)
