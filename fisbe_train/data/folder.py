"""Which samples a data folder holds, and in which subset and split. No file is opened."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from fisbe_train.data.splits import Place, find_split_list, read_split_list
from fisbe_train.errors import InputError
from fisbe_train.storage.discovery import (
    Files,
    is_folder,
    list_volumes,
    sample_name,
    with_labels,
    without_role,
)


@dataclass(frozen=True)
class Entry:
    name: str
    files: Files
    partly: bool
    split: str | None


@dataclass
class DataFolder:
    """The samples below `root`.

    Attributes:
        entries: All of them, also those in no split.
        warnings: What does not stop a run, but may not be meant.
    """

    root: Path
    entries: list[Entry]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, root: Path, split_file: str | Path | None = None) -> "DataFolder":
        """Splits come from `split_file`, or the folders' names, or else a list in the folder."""
        if not is_folder(root):
            cause = "is a single file" if root.exists() else "does not exist"
            raise InputError(
                f"The data folder {root} {cause}. Set --data.root or FISBE_ROOT, run "
                "`fisbe-train download`, or make practice data with `fisbe-train simulate`."
            )
        found = with_labels(list_volumes(root))
        if split_file := split_file or find_split_list(root):
            return cls._listed(root, found, Path(split_file))
        places = [Place().over(files.image, root) for files in found]
        # Beside FISBe's own folders, a `test/` is likely to hold results.
        if any(place.subset and place.split for place in places):
            places = [place if place.subset else Place() for place in places]
        folder = cls(root, [_entry(files, place) for files, place in zip(found, places)])
        if any(place.split for place in places):
            folder._warn_of_strays("They are in no folder train, val or test")
        return folder

    @classmethod
    def _listed(cls, root: Path, found: list[Files], split_file: Path) -> "DataFolder":
        listed, entries = read_split_list(split_file), []
        absent = dict(listed)
        for files in found:
            name = sample_name(files.image)
            key = name if name in listed else without_role(name)
            place = listed[key].over(files.image, root) if key in listed else Place()
            entries.append(_entry(files, place))
            absent.pop(key, None)
        folder = cls(root, entries)
        folder._warn_of_strays(f"{split_file} gives them no split")
        # FISBe's list has both subsets, and one alone may have been downloaded.
        here = {place.subset for name, place in listed.items() if name not in absent}
        if missing := [name for name, place in absent.items() if place.subset in here]:
            folder.warnings.append(f"{split_file} lists {some(missing)}, which {root} lacks.")
        return folder

    def _warn_of_strays(self, reason: str) -> None:
        if strays := [entry.name for entry in self.entries if entry.split is None]:
            self.warnings.append(f"Left out: {some(strays)}. {reason}.")

    def repeats(self) -> list[tuple[Entry, Entry]]:
        """Pairs of samples with one name, or that are one file under two names."""
        first: dict[object, Entry] = {}
        pairs = []
        for entry in self.entries:
            keys = (entry.name, entry.files.image.resolve())
            earlier = [first.setdefault(key, entry) for key in keys if entry.split]
            pairs += [(other, entry) for other in earlier if other is not entry][:1]
        return pairs


def _entry(files: Files, place: Place) -> Entry:
    return Entry(sample_name(files.image), files, place.subset == "partly", place.split)


def repeat_message(a: Entry, b: Entry) -> str:
    both = f"{a.files.image} and {b.files.image}"
    if a.split == b.split:
        return f"{both} are both sample '{a.name}'. Rename or remove one."
    return (
        f"{both} are one sample in two splits, {a.split} and {b.split}, which makes the scores "
        "look too good. Remove one."
    )


def some(names: list[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def default_root() -> Path:
    return Path(os.environ.get("FISBE_ROOT") or "data/fisbe")
