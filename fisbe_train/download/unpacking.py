"""Unpacking an archive so that nothing leaves its target, and a part never looks like the whole."""

import shutil
import stat
import zipfile
import zlib
from pathlib import Path, PureWindowsPath

from fisbe_train import console
from fisbe_train.errors import InputError

_BLOCK = 4096  # what a file takes on disk, at the least


def check_space(folder: Path, needed: int) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if (free := shutil.disk_usage(nearest).free) < needed:
        raise InputError(
            f"{folder} has {free / 1e9:.1f} GB free, and {needed / 1e9:.1f} GB are needed. "
            "Free some space, or choose another --out."
        )


def unpack(archive: Path, name: str, target: Path, notes: dict[str, str]) -> None:
    """Unpack into a hidden folder beside `target`, and rename that, or its folder of that name.

    Args:
        archive: A zip file.
        name: What messages call it.
        target: A folder that is absent or empty.
        notes: Further files for it, by name.
    """
    staging = target.with_name(f".{target.name}.unpacking")
    shutil.rmtree(staging, ignore_errors=True)  # left by a run that was killed
    try:
        with zipfile.ZipFile(archive) as opened:
            members = [each for each in opened.infolist() if "__MACOSX" not in each.filename]
            for member in members:
                _check_member(member, name)
            check_space(target.parent, sum(member.file_size + _BLOCK for member in members))
            staging.mkdir()
            for member in console.track(members, f"Unpacking {name}"):
                opened.extract(member, staging)
        inner = staging
        while [path.is_dir() for path in inner.iterdir()] == [True]:
            if target.name not in (only := next(inner.iterdir())).name:
                break
            inner = only
        for note, text in notes.items():
            (inner / note).write_text(text, encoding="utf-8")
        if target.exists():
            target.rmdir()
        inner.rename(target)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(f"{name} cannot be unpacked ({error}). Try `unzip {archive}`.") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _check_member(member: zipfile.ZipInfo, name: str) -> None:
    path = PureWindowsPath(member.filename)  # which knows both separators, and drives
    if path.anchor or ".." in path.parts or stat.S_ISLNK(member.external_attr >> 16):
        raise InputError(
            f"{name} holds '{member.filename}', which could lead out of its folder. Nothing is "
            "unpacked. Check --server."
        )
