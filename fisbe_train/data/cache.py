"""What is costly to derive from a sample, kept outside the data folder, which may be read-only."""

import hashlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from fisbe_train import console
from fisbe_train.storage.files import replacing

CACHE_FORMAT = 1

Arrays = dict[str, np.ndarray]


def cached(source: Path, what: str, compute: Callable[[], Arrays]) -> Arrays:
    """`compute()`, or its stored result if no file of `source` has changed since."""
    name = hashlib.sha256(os.fsencode(f"{CACHE_FORMAT} {what} {source.resolve()}")).hexdigest()
    folder = Path(os.environ.get("FISBE_CACHE") or user_cache_path("fisbe-train")).expanduser()
    path, stamp = folder / f"{name[:32]}.npz", stamp_of(source)
    try:
        with path.open("rb") as file, np.load(file) as stored:
            if stored["stamp"] == stamp:
                return {key: stored[key] for key in stored if key != "stamp"}
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        pass  # absent or damaged: build it again
    arrays = compute()
    try:
        with replacing(path) as partial, partial.open("wb") as new:
            np.savez(new, stamp=stamp, **arrays)  # type: ignore[arg-type]
    except OSError as error:
        console.warn(f"Cannot cache in {folder} ({error.strerror}). Set FISBE_CACHE to a folder.")
    return arrays


def stamp_of(source: Path) -> str:
    """A digest of the name, size and time of change of every file of a sample."""
    walk = os.walk(source, followlinks=True)
    files = sorted(Path(folder, name) for folder, _, names in walk for name in names)
    digest = hashlib.sha256()
    for file in files or [source]:
        status = file.stat()
        digest.update(os.fsencode(f"{file.name} {status.st_size} {status.st_mtime_ns}\n"))
    return digest.hexdigest()
