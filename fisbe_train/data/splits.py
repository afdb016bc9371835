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
_LIST_NAMES = ("splits.txt", "sample_list_per_split.txt")
_SPLIT_NAMES = {
    **{name: name for name in SPLITS},
    **{"training": "train", "validation": "val", "valid": "val", "testing": "test"},
}


@dataclass(frozen=True)
class Place:
    """A sample's subset and split. Either can be unknown."""

    subset: str | None = None
    split: str | None = None

    def over(self, path: Path, top: Path | None = None) -> "Place":
        """This, and where it is unknown, what the folders above the sample at `path` say.

        A split's folder can be any from `top` down. Without one, it must be the nearest but for
        `images/`, `labels/`, and the folder that unzipping the sample makes.
        """
        folders = [folder.name.lower() for folder in Path(os.path.abspath(path)).parents]  # noqa: PTH100
        subset = next((name for name in folders if name in SUBSETS), None)
        passed = (*ROLE_FOLDERS, sample_name(path).lower())
        near = [name for name in folders if name not in passed][:1]
        names = folders[: len(path.relative_to(top).parts)] if top else near
        split = next((_SPLIT_NAMES[name] for name in names if name in _SPLIT_NAMES), None)
        return Place(self.subset or subset, self.split or split)


def find_split_list(folder: Path) -> Path | None:
    """The list in a folder that has no folders for its splits. Unzipping can add a level."""
    near = [*folder.glob("*"), *folder.glob("*/*")]
    if any(path.name.lower() in _SPLIT_NAMES for path in (*near, *folder.glob("*/*/*"))):
        return None
    return next((path for path in sorted(near) if path.name.lower() in _LIST_NAMES), None)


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
