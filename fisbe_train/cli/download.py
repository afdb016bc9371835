"""`fisbe-train download`"""

import os
from collections.abc import Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.data.folder import default_root
from fisbe_train.data.splits import SUBSETS
from fisbe_train.download.unpacking import check_space, unpack
from fisbe_train.download.zenodo import SERVER, RemoteFile, Zenodo
from fisbe_train.errors import InputError
from fisbe_train.storage.files import check_writable

_PARTS = (*SUBSETS, "mips")
_LISTS = ("sample_list_per_split.txt", "dim_neurons_val_and_test_sets.json")
_MARK = ".checksum"  # in an unpacked folder: that of its archive
# The zarrs are compressed already, so an archive unpacks to about its own size.
_GROWTH = 1.1


def main(args: Sequence[str]) -> None:
    parser = Parser("download")
    add = parser.add_argument
    add("--out", "--data.root", dest="out", help="the data folder ($FISBE_ROOT, then data/fisbe)")
    add("--subset", nargs="+", choices=(*_PARTS, "all"), default=SUBSETS,
        help="(completely partly); mips are projections to look at")  # fmt: skip
    add("--keep_archives", action="store_true", help="keep the zip files after unpacking")
    add("--server", default=os.environ.get("FISBE_SERVER") or SERVER, help="a mirror of Zenodo")
    options = parser.parse_args(args)
    out = Path(options.out or default_root()).expanduser()
    check_writable(out)

    zenodo = Zenodo(options.server)
    listed = zenodo.files()
    parts = _PARTS if "all" in options.subset else dict.fromkeys(options.subset)
    archives = {part: _archive(listed, part) for part in parts}
    pending = {part: file for part, file in archives.items() if not _is_there(out / part, file)}
    check_space(out, _peak(list(pending.values()), out, options.keep_archives))
    out.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(out / ".download.lock", timeout=0):
            for file in listed:
                if file.name in _LISTS and not (out / file.name).exists():
                    zenodo.fetch(file, _partial(out, file))
                    _partial(out, file).rename(out / file.name)
            for part, file in pending.items():
                _get(zenodo, file, out / part, options.keep_archives)
    except Timeout:
        raise InputError(f"Another download is writing to {out}. Wait for it to end.") from None
    console.say(
        f"FISBe is in {out}: {', '.join(archives)}. Next: fisbe-train inspect {out}\n"
        "It is by Mais et al. and the FlyLight project at HHMI Janelia, under CC BY 4.0. Cite them."
    )


def _archive(listed: list[RemoteFile], part: str) -> RemoteFile:
    for file in listed:
        if file.name.endswith(f"_{part}.zip") and Path(file.name).name == file.name:
            return file
    raise InputError(f"The record has no archive for '{part}'. Check --server.")


def _is_there(folder: Path, file: RemoteFile) -> bool:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return False
    if (mark := folder / _MARK).is_file() and mark.read_text(encoding="utf-8") == file.checksum:
        console.note(f"{folder} is complete already.")
        return True
    raise InputError(
        f"{folder} exists, but `download` did not finish it from {file.name}, so it may be "
        "incomplete. Move it away, or choose another --out or --subset."
    )


def _partial(out: Path, file: RemoteFile) -> Path:
    return out / f".{file.name}.part"


def _peak(files: list[RemoteFile], out: Path, keep: bool) -> int:
    """The most new bytes on disk at any time. An archive is deleted before the next is fetched."""
    used = peak = 0
    for file in files:
        begun = (path for path in (out / file.name, _partial(out, file)) if path.exists())
        used += file.size - sum(path.stat().st_size for path in begun) + int(_GROWTH * file.size)
        peak = max(peak, used)
        used -= 0 if keep else file.size
    return peak


def _get(zenodo: Zenodo, file: RemoteFile, target: Path, keep: bool) -> None:
    """An archive that the user has put there is used, and left alone."""
    archive = target.parent / file.name
    if archive.exists() and not file.matches(archive):
        raise InputError(f"{archive} does not match its checksum. Delete it, and try again.")
    source = archive if archive.exists() else _partial(target.parent, file)
    if source != archive:
        console.note(f"Downloading {file.name}, {file.size / 1e9:.1f} GB.")
        zenodo.fetch(file, source)
    unpack(source, file.name, target, {_MARK: file.checksum})
    if keep:
        source.rename(archive)
    elif source != archive:
        source.unlink()
