"""The samples of a data folder in FISBe's layout, checked before any work starts."""

import os
from dataclasses import dataclass
from pathlib import Path

from fisbe_train.data.splits import SUBSETS
from fisbe_train.errors import InputError
from fisbe_train.storage.arrays import GROUND_TRUTH, IMAGE, Array, Role, open_array
from fisbe_train.storage.files import by_name, list_volumes
from fisbe_train.storage.images import Image
from fisbe_train.storage.labels import spatial_shape

# In a data folder the keys are fixed, so no flag is offered as a cure.
_IMAGE = Role(IMAGE.name, IMAGE.usual_key)
_LABELS = Role("labels", GROUND_TRUTH.usual_key)


@dataclass(frozen=True)
class Sample:
    """A volume to segment. Only those from a data folder are sure to have labels."""

    name: str
    image: Image
    partly: bool = False

    def labels(self) -> Array:
        return open_array(self.image.path, None, _LABELS)


def default_root() -> Path:
    return Path(os.environ.get("FISBE_ROOT") or "data/fisbe")


def find_samples(root: Path, split: str, subsets: tuple[str, ...] = SUBSETS) -> list[Sample]:
    """The samples in `root/{completely,partly}/split`. One of the two folders is enough."""
    if not root.is_dir():
        raise InputError(
            f"The data folder {root} does not exist. Set --data.root or FISBE_ROOT, or make "
            "practice data with `fisbe-train simulate`."
        )
    folders = [root / subset / split for subset in subsets]
    paths = by_name(path for folder in folders if folder.is_dir() for path in list_volumes(folder))
    if not paths:
        raise InputError(
            f"The data folder {root} has no {split} samples. "
            f"Put SAMPLE.zarr in {' or '.join(map(str, folders))}."
        )
    samples = [
        Sample(name, Image(path, role=_IMAGE), path.parent.parent.name == "partly")
        for name, path in paths.items()
    ]
    for sample in samples:
        if (shape := spatial_shape(sample.labels())) != sample.image.shape:
            raise InputError(
                f"{sample.image.path}: the image has shape {sample.image.shape}, and the labels "
                f"{shape}. Store both for the same volume."
            )
    return samples
