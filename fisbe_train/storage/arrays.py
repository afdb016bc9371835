"""One way to open an array in a zarr, HDF5 or TIFF file, and to read a part of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from fisbe_train.errors import InputError
from fisbe_train.storage.files import FORMATS, existing, format_of

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Role:
    """What an array is wanted for: its name in messages, its usual key, and the flag to set it."""

    name: str
    usual_key: str
    flag: str | None = None


IMAGE = Role("image", "volumes/raw", "--input_key")
GROUND_TRUTH = Role("ground truth", "volumes/gt_instances", "--gt_key")
PREDICTION = Role("prediction", "volumes/pred_instances", "--pred_key")


@dataclass(frozen=True)
class Array:
    """An array on disk or in memory. A fault in reading it names its source."""

    source: str
    data: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(side) for side in self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.data.dtype).newbyteorder("=")

    @property
    def chunks(self) -> tuple[int, ...]:
        """The unit of reading. For an array that is stored in one piece, a plane."""
        planes = (1,) * (len(self.shape) - 2) + self.shape[-2:]
        return tuple(max(1, int(side)) for side in getattr(self.data, "chunks", None) or planes)

    def read(self, box: Box) -> np.ndarray:
        with _naming_faults(self.source):
            return np.asarray(self.data[box], self.dtype)

    def blocks(self, budget: int = 2**24) -> list[Box]:
        """Cut the array into blocks of whole chunks, each about `budget` bytes."""
        block = [min(chunk, max(1, side)) for chunk, side in zip(self.chunks, self.shape)]
        for axis in reversed(range(len(block))):
            room = max(1, budget // (prod(block) * self.dtype.itemsize))
            block[axis] = min(block[axis] * room, max(1, self.shape[axis]))
        spans = (
            [slice(start, min(start + step, side)) for start in range(0, side, step)]
            for step, side in zip(block, self.shape)
        )
        return list(product(*spans))


def open_array(path: str | Path, key: str | None, role: Role) -> Array:
    """Open the array under `key`. Without one, take the role's usual key, or the only array."""
    path = existing(path)
    kind = format_of(path)
    if kind is None:
        raise InputError(f"{path} is not a volume. Give a {', '.join(FORMATS)} file.")
    with _naming_faults(str(path)):
        if kind == "tiff":
            from fisbe_train.storage.tiff import TiffStack

            return Array(str(path), TiffStack(path))
        root = _open_hdf5(path) if kind == "hdf5" else _open_zarr(path)
        data = root if _is_array(root) else _choose(path, root, key, role)
        return Array(str(path), data, dict(data.attrs))


def _open_hdf5(path: Path) -> Any:
    import h5py

    return h5py.File(path, "r")


def _open_zarr(path: Path) -> Any:
    import zarr

    return zarr.open(path, mode="r")


def _is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def _keys(group: Any, depth: int = 8) -> list[str]:
    keys = []
    for name in sorted(group.keys()):
        node = group.get(name)
        if _is_array(node):
            keys.append(name)
        elif node is not None and depth:
            keys += [f"{name}/{key}" for key in _keys(node, depth - 1)]
    return keys


def _choose(path: Path, root: Any, key: str | None, role: Role) -> Any:
    wanted = (key or role.usual_key).strip("/")
    if _is_array(node := root.get(wanted)):
        return node
    keys = _keys(root)
    listed = ", ".join(keys[:20]) + (", …" if len(keys) > 20 else "") if keys else "no arrays"
    if key or role.flag is None:
        cure = f"Set {role.flag} to one of them." if role.flag and keys else "Add it."
        raise InputError(f"{path} has no {role.name} under '{wanted}'. It holds {listed}. {cure}")
    # The only array is not taken if its key says that it is labels, and an image is wanted,
    # or the reverse.
    misfits = [GROUND_TRUTH, PREDICTION] if role.usual_key == IMAGE.usual_key else [IMAGE]
    if len(keys) == 1 and keys[0] not in [misfit.usual_key for misfit in misfits]:
        return root[keys[0]]
    raise InputError(
        f"{path} holds {listed}, so the key of the {role.name} is ambiguous. Set {role.flag}."
    )


@contextmanager
def _naming_faults(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{source} cannot be read: permission denied. Check its mode.") from error
    except Exception as error:  # each codec and container has error types of its own
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"{source} is damaged or truncated ({cause}). Copy or write it again."
        ) from error
