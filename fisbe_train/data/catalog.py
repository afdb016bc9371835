"""Opening the samples of a data folder, and checking them before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from fisbe_train.data.folder import DataFolder, Entry, repeat_message
from fisbe_train.data.splits import SUBSETS
from fisbe_train.errors import InputError
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.axes import Layout, arranged, checked_axes, label_layout, spatial
from fisbe_train.storage.containers import GROUND_TRUTH, IMAGE, open_array
from fisbe_train.storage.images import Image
from fisbe_train.storage.labels import spatial_shape

LABELS = replace(GROUND_TRUTH, name="labels", flag="--labels_key")


@dataclass(frozen=True)
class Reading:
    """What the user says about the files, where they do not say it themselves."""

    axes: str | None = None
    channels: Sequence[int] | None = None
    input_key: str | None = None
    labels_key: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes", checked_axes(self.axes))

    def image(self, path: Path) -> Image:
        return Image(path, self.input_key, self.axes, self.channels, IMAGE)

    def sample(self, entry: Entry) -> "Sample":
        image = self.image(entry.files.image)
        return Sample(entry.name, image, entry.partly, entry.files.labels, self)


@dataclass(frozen=True)
class Sample:
    """A volume to segment. Only those from a data folder are sure to have labels."""

    name: str
    image: Image
    partly: bool = False
    labels_file: Path | None = None
    reading: Reading = Reading()

    @property
    def labels_path(self) -> Path:
        return self.labels_file or self.image.path

    def labels(self) -> Array:
        """(layers, Z, Y, X), of the image's shape."""
        return arranged(*self.stored_labels())

    def stored_labels(self) -> tuple[Array, Layout]:
        path, is_apart = self.labels_path, self.labels_path != self.image.path
        array = open_array(path, self.reading.labels_key, replace(LABELS, alone=is_apart))
        layout = label_layout(array, self.reading.axes, self.image.shape)
        spatial_shape(arranged(array, layout))
        if (shape := spatial(array, layout)) != self.image.shape:
            raise InputError(
                f"{path}: the image has shape {self.image.shape}, and the labels {shape}. "
                "Store both for the same volume, or set --axes."
            )
        return array, layout


def open_split(
    folder: DataFolder, split: str, reading: Reading, subsets: tuple[str, ...] = SUBSETS
) -> list[Sample]:
    """The samples of a split. Of all that is wrong with them, the error names the first."""
    entries = [e for e in folder.entries if e.split == split and SUBSETS[e.partly] in subsets]
    if not entries:
        raise InputError(no_samples_message(folder.root, split, subsets))
    problems = [
        repeat_message(a, b)
        for a, b in folder.repeats()
        if a.split == b.split == split and a.name == b.name
    ]
    samples = []
    for entry in entries:
        try:
            samples.append(reading.sample(entry))
            samples[-1].labels()
        except InputError as error:
            problems.append(str(error))
    if len(problems) > 1:
        problems[0] += f" `fisbe-train inspect` lists this and {len(problems) - 1} more."
    if problems:
        raise InputError(problems[0])
    return samples


def no_samples_message(root: Path, split: str, subsets: tuple[str, ...] = SUBSETS) -> str:
    if subsets != SUBSETS:
        return (
            f"The data folder {root} has no {split} samples that are completely labeled. Put some "
            f"in {root / 'completely' / split}, or raise data.partly_weight above 0."
        )
    return (
        f"The data folder {root} has no {split} samples. Put some in {root / split}, or list "
        f"them under '{split}:' in {root / 'splits.txt'}."
    )


def find_samples(root: Path, split: str, subsets: tuple[str, ...] = SUBSETS) -> list[Sample]:
    return open_split(DataFolder.of(root), split, Reading(), subsets)
