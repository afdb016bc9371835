"""Which subset and split a sample is in: from its folders, or from FISBe's list of samples."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from fisbe_train.errors import InputError
from fisbe_train.storage.discovery import ROLE_FOLDERS, sample_name
from fisbe_train.storage.files import existing
from fisbe_train.storage.text import read_text

SUBSETS = ("completely", "partly")
SPLITS = ("train", "val", "test")
_SPLIT_NAMES = {
    **{name: name for name in SPLITS},
    **{"training": "train", "validation": "val", "valid": "val", "testing": "test"},
}


@dataclass(frozen=True)
class Place:
    """A sample's subset and split. Either can be unknown."""

    subset: str | None = None
    split: str | None = None

    def over(self, path: Path) -> "Place":
        """This, and where it is unknown, what the folders above the sample at `path` say."""
        folders = [folder.name.lower() for folder in Path(os.path.abspath(path)).parents]  # noqa: PTH100
        subset = next((name for name in folders if name in SUBSETS), None)
        # Only `images/` or `labels/` may lie between a split's folder and its samples.
        nearest = next((name for name in folders if name not in ROLE_FOLDERS), "")
        return Place(self.subset or subset, self.split or _SPLIT_NAMES.get(nearest))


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
            line.lower() in (*SUBSETS, *_SPLIT_NAMES)
            or line.endswith(":")
            or "samples for" in line.lower()
        ):
            if not words & {*SUBSETS, *_SPLIT_NAMES}:
                raise InputError(
                    f"{path}, line {number}: the heading '{line}' is unknown. "
                    f"Name one of {', '.join((*SUBSETS, *SPLITS))}."
                )
            subset = next((name for name in SUBSETS if name in words), subset)
            split = next((name for word, name in _SPLIT_NAMES.items() if word in words), None)
            continue
        if subset is None and split is None:
            raise InputError(
                f"{path}, line {number}: '{line[:60]}' comes before any heading. "
                "Put a line such as 'train:' or 'partly:' above it."
            )
        name = sample_name(Path(line))
        if places.setdefault(name, Place(subset, split)) != Place(subset, split):
            raise InputError(f"{path}, line {number}: {name} is listed in two places. Remove one.")
    if not places:
        raise InputError(f"{path} lists no samples. Write their names under 'train:' and 'val:'.")
    return places
