"""Which subset and split a sample is in: from its folders, or from FISBe's list of samples."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from fisbe_train.errors import InputError
from fisbe_train.storage.files import existing, sample_name
from fisbe_train.storage.text import read_text

SUBSETS = ("completely", "partly")
SPLITS = ("train", "val", "test")


@dataclass(frozen=True)
class Place:
    """A sample's subset and split. Either can be unknown."""

    subset: str | None = None
    split: str | None = None


def place_by_folders(path: Path) -> Place:
    """The nearest folder above that is named for a subset, and the parent if named for a split."""
    folders = [folder.name.lower() for folder in Path(os.path.abspath(path)).parents]  # noqa: PTH100
    subset = next((name for name in folders if name in SUBSETS), None)
    return Place(subset, folders[0] if folders[0] in SPLITS else None)


def read_split_list(path: str | Path) -> dict[str, Place]:
    """Read a file like `sample_list_per_split.txt`.

    A line that ends in a colon is a heading, for a subset or for a split. Any other names a sample.
    """
    path = existing(path)
    places: dict[str, Place] = {}
    subset = split = None
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.strip().strip("\"'\ufeff\u200b").strip()
        if not line or line.startswith("#"):
            continue
        words = set(re.findall(r"[a-z]+", line.lower()))
        if (
            line.lower() in (*SUBSETS, *SPLITS)
            or line.endswith(":")
            or "samples for" in line.lower()
        ):
            if not words & {*SUBSETS, *SPLITS, "validation"}:
                raise InputError(
                    f"{path}, line {number}: the heading '{line}' is unknown. "
                    f"Name one of {', '.join((*SUBSETS, *SPLITS))}."
                )
            subset = next((name for name in SUBSETS if name in words), subset)
            split = next((name for name in SPLITS if name in words), None)
            split = "val" if "validation" in words else split
            continue
        if subset is None:
            raise InputError(
                f"{path}, line {number}: '{line[:60]}' comes before any subset. "
                "Put a line 'completely:' or 'partly:' above it."
            )
        name = sample_name(Path(line))
        if places.setdefault(name, Place(subset, split)) != Place(subset, split):
            raise InputError(f"{path}, line {number}: {name} is listed in two places. Remove one.")
    if not places:
        raise InputError(f"{path} lists no samples. Give FISBe's sample_list_per_split.txt.")
    return places
