"""Finding volumes in folders, and writing files so that nothing is lost."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fisbe_train.errors import InputError

FORMATS = {
    ".zarr": "zarr",
    ".h5": "hdf5",
    ".hdf": "hdf5",
    ".hdf5": "hdf5",
    ".tif": "tiff",
    ".tiff": "tiff",
}
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")


def format_of(path: Path) -> str | None:
    """Which of zarr, hdf5 and tiff `path` is, or None for any other file or folder."""
    if any((path / marker).is_file() for marker in _ZARR_MARKERS):
        return "zarr"
    return FORMATS.get(path.suffix.lower())


def sample_name(path: Path) -> str:
    path = Path(os.path.abspath(path))  # noqa: PTH100 - a link keeps its own name
    return path.stem if path.suffix.lower() in FORMATS else path.name


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    return path


def list_volumes(folder: Path, recursive: bool = False) -> list[Path]:
    """The volumes in a folder, by name. Hidden files are left out."""
    found = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if format_of(path):
            found.append(path)
        elif recursive and path.is_dir() and not folder.resolve().is_relative_to(path.resolve()):
            found += list_volumes(path, recursive)
    return found


def by_name(paths: Iterable[Path]) -> dict[str, Path]:
    """Volumes by sample name, which must be distinct: results are stored under it."""
    named: dict[str, Path] = {}
    for path in paths:
        name = sample_name(path)
        if name in named:
            raise InputError(
                f"{named[name]} and {path} are both sample '{name}'. Rename or remove one."
            )
        named[name] = path
    return named


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder of volumes, and not itself a zarr."""
    return path.is_dir() and not format_of(path)


def find_volumes(path: str | Path, skip: Path | None = None) -> dict[str, Path]:
    """The volume at `path`, or all below that folder but for the subfolder `skip`, by name."""
    path = existing(path)
    if not is_folder(path):
        return {sample_name(path): path}
    volumes = list_volumes(path, recursive=True)
    if skip and path.resolve() in skip.resolve().parents:
        volumes = [volume for volume in volumes if volume.parent.resolve() != skip.resolve()]
    found = by_name(volumes)
    if not found:
        raise InputError(f"{path} holds no zarr, HDF5 or TIFF file. Check the path.")
    return found


def check_writable(folder: Path) -> None:
    """Fail now, not after hours of work, if `folder` cannot be made or written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not writable. Choose another --out.")


def check_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse to go on if writing `names` into `folder` would replace anything unasked."""
    check_writable(folder)
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        more = f" and {len(taken) - 1} more results" if len(taken) > 1 else ""
        raise InputError(
            f"{folder} already holds {taken[0]}{more}. Choose another --out, or add --overwrite."
        )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write a file or folder to. On success, rename it to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield partial
        if path.is_dir():  # a folder cannot be renamed over a folder
            old = path.rename(partial.with_suffix(".old"))
            partial.rename(path)
            _remove(old)
        else:
            partial.replace(path)
    finally:
        _remove(partial)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
