"""Finding volumes in folders, naming them, and telling images from their labels."""

import os
import re
import unicodedata
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from fisbe_train.errors import InputError
from fisbe_train.storage.files import existing

FORMATS = {
    **dict.fromkeys((".zarr", ".zip", ".ozx"), "zarr"),
    **dict.fromkeys((".h5", ".hdf", ".hdf5"), "hdf5"),
    **dict.fromkeys((".tif", ".tiff", ".btf", ".lsm"), "tiff"),
}
_ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")
_EXTENSIONS = re.compile(
    rf"(\.ome)?(\.zarr(?=\.zip))?({'|'.join(map(re.escape, FORMATS))})$", re.IGNORECASE
)
_LABEL_WORDS = ("labels", "label", "masks", "mask", "gt")
ROLE_FOLDERS = ("images", "image", "raw", *_LABEL_WORDS)
_LABEL_ENDING = re.compile(rf"(?<=.)[-_.]({'|'.join(_LABEL_WORDS)})$", re.IGNORECASE)
_IMAGE_ENDING = re.compile(r"(?<=.)[-_.](image|raw)$", re.IGNORECASE)
_DEEPEST = 8  # folders. It also ends a circle of links


@dataclass(frozen=True)
class Files:
    """A sample's image, and its labels. Those can be in the image's own file."""

    image: Path
    labels: Path


def is_litter(name: str) -> bool:
    """Hidden files, unfinished results, and what macOS and Synology add to folders."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir")


def is_zarr_folder(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def zarrs_in_zip(path: Path) -> list[str]:
    """The outermost zarrs in an archive: the path of each, which is empty for one at the top."""
    with zipfile.ZipFile(path) as archive:
        names = map(PurePosixPath, archive.namelist())
        marked = {name.parent for name in names if name.name in _ZARR_MARKERS}
    outermost = (each for each in marked if not marked.intersection(each.parents))
    return sorted("/".join(each.parts) for each in outermost if "__MACOSX" not in each.parts)


def format_of(path: Path) -> str | None:
    """Which of zarr, hdf5 and tiff `path` is, or None for any other file or folder."""
    if is_zarr_folder(path):
        return "zarr"
    suffix = path.suffix.lower()
    return None if suffix != ".zarr" and path.is_dir() else FORMATS.get(suffix)


def sample_name(path: Path) -> str:
    """The name without its format's endings. macOS spells accents in two parts, and this in one."""
    name = Path(os.path.abspath(path)).name  # noqa: PTH100 - a link keeps its own name
    return unicodedata.normalize("NFC", _EXTENSIONS.sub("", name) or name)


def says_labels(name: str) -> bool:
    return bool(_LABEL_ENDING.search(name))


def without_role(name: str) -> str:
    """`a` for `a_labels` and for `a_raw`."""
    return _IMAGE_ENDING.sub("", _LABEL_ENDING.sub("", name))


def list_volumes(folder: Path, depth: int = _DEEPEST) -> list[Path]:
    """The volumes in and below a folder, in the order of their paths."""
    found = []
    for path in sorted(folder.iterdir()):
        if is_litter(path.name) or _is_other_archive(path):
            continue
        if format_of(path):
            found.append(path)
        elif depth and path.is_dir() and not folder.resolve().is_relative_to(path.resolve()):
            found += list_volumes(path, depth - 1)
    return found


def _is_other_archive(path: Path) -> bool:
    if path.suffix.lower() != ".zip" or path.name.lower().endswith(".zarr.zip") or path.is_dir():
        return False
    try:
        return len(zarrs_in_zip(path)) != 1
    except (OSError, zipfile.BadZipFile):
        return False  # opening it will say what is wrong


def with_labels(paths: Iterable[Path]) -> list[Files]:
    """Pair `a.tif` with `a_labels.tif`, and `images/a.tif` with `labels/a.tif`."""
    places = {path: _place(path) for path in paths}
    # A folder named `gt` above all of them says nothing, so only the difference counts.
    groups: dict[tuple[str, ...], list[Path]] = {}
    for path, (place, _) in places.items():
        groups.setdefault(place, []).append(path)
    found = []
    for group in groups.values():
        fewest = min(places[path][1] for path in group)
        labels = [path for path in group if places[path][1] > fewest]
        if len(labels) > 1:
            raise InputError(f"{labels[0]} and {labels[1]} label the same image. Remove one.")
        found += [Files(path, (labels or [path])[0]) for path in group if path not in labels]
    return found


def _place(path: Path) -> tuple[tuple[str, ...], int]:
    """A path without the words that say image or labels, and how many say labels."""
    folders, name = path.parent.parts, sample_name(path)
    rest = [folder for folder in folders if folder.lower() not in ROLE_FOLDERS]
    count = sum(folder.lower() in _LABEL_WORDS for folder in folders)
    return (*rest, without_role(name)), count + says_labels(name)


def by_name(samples: Iterable[Files]) -> dict[str, Files]:
    """Samples by name, which must be distinct: results are stored under it."""
    named: dict[str, Files] = {}
    for files in samples:
        name = sample_name(files.image)
        if name in named:
            raise InputError(
                f"{named[name].image} and {files.image} are both sample '{name}'. "
                "Rename or remove one."
            )
        named[name] = files
    return named


def is_folder(path: Path) -> bool:
    """Whether `path` is a folder of volumes, and not itself a zarr."""
    return path.is_dir() and not format_of(path)


def find_files(path: str | Path, skip: Path | None = None) -> list[Files]:
    """The sample at `path`, or all below that folder but for those in the subfolder `skip`."""
    path = existing(path)
    if not is_folder(path):
        return [Files(path, path)]
    volumes = list_volumes(path)
    if skip and path.resolve() in skip.resolve().parents:
        volumes = [volume for volume in volumes if volume.parent.resolve() != skip.resolve()]
    if not volumes:
        cure = "Unzip its archives." if any(path.glob("*.[zZ][iI][pP]")) else "Check the path."
        raise InputError(f"{path} holds no zarr, HDF5 or TIFF file. {cure}")
    return with_labels(volumes)
