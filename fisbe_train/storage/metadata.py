"""Axes and voxel sizes, as the various tools record them beside an array."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from math import isfinite
from typing import Any

from fisbe_train.errors import InputError

VoxelSize = tuple[float, float, float]

_AXES = {"channel": "C", "channels": "C", "time": "T", "layer": "C"}
_MICROMETERS = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
}
# Metadata of an unexpected shape is as good as none.
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError)


def checked_voxel_size(given: Sequence[float] | None) -> VoxelSize | None:
    """The user's: one size, or Z, Y and X."""
    if given is None:
        return None
    if len(given) not in (1, 3) or not all(0 < size < 1e6 for size in given):
        raise InputError(f"--voxel_size is {given}. Give one positive size in µm, or Z Y X.")
    z, y, x = list(given) * (3 // len(given))
    return z, y, x


def letters(names: Iterable[Any]) -> str:
    """One of T, C, Z, Y and X for each axis name, and Q for any other."""
    texts = (name.decode() if isinstance(name, bytes) else str(name) for name in names)
    short = (_AXES.get(text.lower(), text.upper().rstrip("^")) for text in texts)
    return "".join(name if name in tuple("TCZYX") else "Q" for name in short)


def micrometers(sizes: Iterable[Any], units: Iterable[Any]) -> VoxelSize | None:
    with suppress(*_MALFORMED):
        z, y, x = (
            float(size) * _MICROMETERS[str(unit).lower().removesuffix("s")]
            for size, unit in zip(sizes, units)
        )
        if all(isfinite(size) and size > 0 for size in (z, y, x)):
            return z, y, x
    return None


def axes_of(node: Any) -> str | None:
    """The axes of a zarr or HDF5 array: from xarray, ilastik, funlib, or the format's own names."""
    attrs = node.attrs
    for key in ("axes", "_ARRAY_DIMENSIONS", "axis_names", "DIMENSION_LABELS", "axistags", None):
        with suppress(*_MALFORMED):
            names = node.metadata.dimension_names if key is None else attrs[key]
            if key == "axistags":
                names = [axis["key"] for axis in json.loads(names)["axes"]]
            axes = letters(names.decode() if isinstance(names, bytes) else names)
            if len(axes) == len(node.shape) and {"Y", "X"} <= set(axes):
                return axes
    return None


def voxel_size_of(attrs: Mapping[str, Any]) -> VoxelSize | None:
    """From Fiji's HDF5 attribute, or from funlib's. A size without a unit is not taken."""
    with suppress(*_MALFORMED):
        if "element_size_um" in attrs:
            return micrometers(attrs["element_size_um"], ["um"] * 3)
        return micrometers(attrs["voxel_size"], attrs["units"])
    return None


def ome_attrs(group: Any) -> Mapping[str, Any]:
    """OME-Zarr has its metadata at the top until version 0.4, and under `ome` from 0.5."""
    return group.attrs.get("ome") or dict(group.attrs)


def ome_levels(group: Any) -> list[str]:
    """The keys of an OME-Zarr image's resolutions, the finest first. None for another group."""
    scales = ome_attrs(group).get("multiscales")
    return [level["path"] for level in scales[0]["datasets"]] if scales else []


def ome_geometry(group: Any, level: str) -> tuple[str, VoxelSize | None]:
    scales = ome_attrs(group)["multiscales"][0]
    listed = scales.get("axes", "tczyx")  # fixed, before version 0.3
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    axes = letters(
        axis["type"] if axis.get("type") in _AXES else axis["name"] for axis in described
    )
    with suppress(*_MALFORMED):
        sizes = [1.0] * len(axes)
        for owner in (scales["datasets"][ome_levels(group).index(level)], scales):
            for step in owner.get("coordinateTransformations", []):
                sizes = [a * b for a, b in zip(sizes, step.get("scale", [1] * len(axes)))]
        space = [axes.index(axis) for axis in "ZYX"]
        return axes, micrometers([sizes[i] for i in space], [described[i]["unit"] for i in space])
    return axes, None


def tiff_voxel_size(file: Any) -> VoxelSize | None:
    """From the OME-XML or the ImageJ description of a `tifffile.TiffFile`."""
    from tifffile import xml2dict

    with suppress(*_MALFORMED):
        if file.is_ome:
            image = xml2dict(file.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            return micrometers(
                [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"],
                [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"],
            )
        imagej, (per_x, per_y) = file.imagej_metadata, file.pages.first.resolution
        units = [imagej.get(key, imagej["unit"]) for key in ("zunit", "yunit", "unit")]
        return micrometers([imagej.get("spacing", 1), 1 / per_y, 1 / per_x], units)
    return None
