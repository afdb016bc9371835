"""The formats of `predict`. Each result records its origin, so that a rerun knows its own work."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tifffile

from fisbe_train.export import swc, volumes
from fisbe_train.export.placement import Placement
from fisbe_train.geometry.fragment_graph import FragmentGraph
from fisbe_train.geometry.instances import Instances
from fisbe_train.storage.metadata import offset_of
from fisbe_train.storage.writing import write_prediction


@dataclass(frozen=True)
class Format:
    """What a result's name ends in, how it is written, and how its mark is read back."""

    ending: str
    write: Callable[[Path, Instances, Placement, str], None]
    mark: Callable[[Path], Any]

    def origin(self, path: Path) -> str | None:
        """What `write` was given as the origin. None for any other file."""
        try:
            return self.mark(path)["origin"]
        except (OSError, ValueError, LookupError, TypeError, tifffile.TiffFileError):
            return None


def write_zarr(
    path: Path,
    instances: Instances,
    place: Placement,
    origin: str,
    graph: FragmentGraph | None = None,
) -> None:
    offset = offset_of(place.corner, place.voxel_size)
    write_prediction(path, instances, place.voxel_size, origin, graph, offset)


def _zarr_mark(path: Path) -> Any:
    return json.loads((path / ".zattrs").read_bytes())["fisbe_train"]


def _tiff_mark(path: Path) -> Any:
    with tifffile.TiffFile(path) as file:
        return json.loads(file.pages.first.software)["fisbe_train"]


def _swc_mark(path: Path) -> Any:
    return json.loads((path / swc.MARK).read_bytes())


FORMATS = {
    "zarr": Format(".zarr", write_zarr, _zarr_mark),
    "ome-zarr": Format(".ome.zarr", volumes.write_ome_zarr, _zarr_mark),
    "tiff": Format(".tif", volumes.write_tiff, _tiff_mark),
    "swc": Format("_swc", swc.write_swc_folder, _swc_mark),
}
