"""Writing samples of any format as FISBe stores its own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fisbe_train import console
from fisbe_train.data.catalog import Reading
from fisbe_train.data.checks import warn_of
from fisbe_train.data.folder import DataFolder, Entry, split_list_of
from fisbe_train.data.ground_truth import GroundTruth
from fisbe_train.data.planes import planes_warning
from fisbe_train.errors import InputError
from fisbe_train.export.samples import write_converted
from fisbe_train.storage.containers import Absent
from fisbe_train.storage.discovery import by_name, files_behind, says_labels
from fisbe_train.storage.files import (
    PathLike,
    check_apart,
    check_free,
    check_writable,
    clear_partials,
    write_text,
)
from fisbe_train.storage.images import Image

_SPLIT_LIST = "splits.txt"


@dataclass
class Conversion:
    """What `convert` has done with each sample, by its name.

    Attributes:
        folder: Where the samples are.
        images: Those that were written, as they were read.
        neurons: How many each has, if it has labels.
        failures: Why a sample was not written.
        left_out: The files that are no samples, and why.
    """

    folder: Path
    images: dict[str, Image] = field(default_factory=dict)
    neurons: dict[str, int] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    left_out: dict[Path, str] = field(default_factory=dict)


def convert(
    input: PathLike,
    out: PathLike,
    *,
    axes: str | None = None,
    channels: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
    input_key: str | None = None,
    labels_key: str | None = None,
    split_file: PathLike | None = None,
    overwrite: bool = False,
) -> Conversion:
    """Write each sample, with its labels, as `out/SAMPLE.zarr`, as `fisbe-train convert` does.

    A bad sample costs no other: it is listed in the result's `failures`.

    Args:
        input: An image, or a folder of images.
        out: The folder for the zarrs, and for a list of their splits if they have any.
        axes: The stored axes, such as ZYXC. Default: from the metadata, or else the shape.
        channels: The channels to take, counted from 0. Default: all but a reference channel.
        voxel_size: In µm: one, or Z, Y and X. Default: from each image's file.
        input_key: The image's key in its file.
        labels_key: The labels' key in their file.
        split_file: A list of the samples by split.
        overwrite: Replace earlier results.
    """
    check_writable(folder := Path(out).expanduser())
    reading = Reading(axes, channels, input_key, labels_key, voxel_size)
    data = DataFolder.at(Path(input), split_file, reading.lister, skip=folder)
    by_name(entry.files for entry in data.entries)
    data.listing.tell()
    has_splits = any(entry.split or entry.partly for entry in data.entries)
    names = [f"{entry.name}.zarr" for entry in data.entries]
    paths = (path for entry in data.entries for path in (entry.files.image, entry.files.labels))
    check_apart((folder / name for name in names), (f for p in paths for f in files_behind(p)))
    check_free(folder, names + [_SPLIT_LIST] * has_splits, overwrite)
    clear_partials(folder)

    result, warnings = Conversion(folder, left_out=data.listing.left_out), []
    for entry in console.track(data.entries, "Converting"):
        try:
            warnings.append(_convert(entry, reading, result))
        except InputError as error:
            result.failures[entry.name] = str(error)
            console.fail(str(error))
    warn_of(list(result.images.values()), warnings)
    if has_splits and result.images:
        written = [entry for entry in data.entries if entry.name in result.images]
        write_text(folder / _SPLIT_LIST, split_list_of(written))
    return result


def _convert(entry: Entry, reading: Reading, result: Conversion) -> str | None:
    """Returns a doubt about the image."""
    if says_labels(entry.name):
        raise InputError(f"{entry.files.image} is named as labels, and has no image. Add that.")
    sample = reading.sample(entry)
    try:
        truth = GroundTruth.of(sample)
    except Absent:
        truth = None
    for warning in truth.warnings if truth else ():
        console.warn(warning)
    try:
        write_converted(result.folder / f"{entry.name}.zarr", sample.image, truth)
        result.images[entry.name] = sample.image
        if truth:
            result.neurons[entry.name] = len(truth.neurons)
        return planes_warning(sample.image)
    finally:
        sample.image.close()
