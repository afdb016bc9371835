"""Axes and voxel sizes, as the various tools record them beside an array."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from math import isfinite
from typing import Any

import numpy as np

from fisbe_train.errors import InputError

VoxelSize = tuple[float, float, float]
Point = tuple[float, float, float]

FISBE_VOXEL_SIZE = (0.44, 0.44, 0.44)

_AXES = {"channel": "C", "channels": "C", "time": "T", "layer": "C"}
_MICROMETERS = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
}
_SMALLEST_VOXEL = 1e-6  # µm. Below it, a size stands in for one that was not measured
_SAME_SIZE = 0.02  # sizes that differ by less are rounded forms of one
# Metadata of an unexpected shape is as good as none.
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError)


def checked_voxel_size(
    given: Sequence[float] | None, flag: str = "--voxel_size"
) -> VoxelSize | None:
    """The user's: one size, or Z, Y and X."""
    if given is None:
        return None
    if len(given) not in (1, 3) or not all(0 < size < 1e6 for size in given):
        raise InputError(f"{flag} is {given}. Give one positive size in µm, or Z Y X.")
    z, y, x = list(given) * (3 // len(given))
    return z, y, x


def voxel_size_warning(source: object, given: VoxelSize, own: VoxelSize | None) -> str | None:
    """A doubt about the user's size. One that is the file's `own` in the wrong order is refused."""
    if own and np.allclose(given, own, _SAME_SIZE, 0):
        return None
    z, y, x = given
    typed, turned = f"--voxel_size is {z:g} {y:g} {x:g}", f"{x:g} {y:g} {z:g}"
    looks_turned = np.isclose(z, y, _SAME_SIZE, 0) and not np.isclose(y, x, _SAME_SIZE, 0)
    order = f" Its order is Z Y X: if you typed X Y Z, give {turned}." * bool(looks_turned)
    if own is None:
        return f"{typed}, with pixels that are not square.{order}" if looks_turned else None
    contradiction = f"{typed}, and {source} says {in_words(own)}."
    if looks_turned and np.allclose(given[::-1], own, _SAME_SIZE, 0):
        raise InputError(f"{contradiction} Its order is Z Y X: give {turned}, or leave it out.")
    return f"{contradiction} The flag is taken: leave it out if the file is right.{order}"


def in_words(size: VoxelSize) -> str:
    return "×".join(f"{side:.4g}" for side in size) + " µm"


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def letters(names: Iterable[Any]) -> str:
    """One of T, C, Z, Y and X for each axis name, and Q for any other."""
    short = (_AXES.get(text.lower(), text.upper().rstrip("^")) for text in map(_text, names))
    return "".join(name if name in tuple("TCZYX") else "Q" for name in short)


def micrometers(sizes: Iterable[Any], units: Iterable[Any]) -> VoxelSize | None:
    with suppress(*MALFORMED):
        z, y, x = (
            float(size) * _MICROMETERS[_text(unit).lower().removesuffix("s")]
            for size, unit in zip(sizes, units)
        )
        if all(isfinite(size) and size > _SMALLEST_VOXEL for size in (z, y, x)):
            return z, y, x
    return None


def axes_of(node: Any) -> str | None:
    """The axes of a zarr or HDF5 array: from xarray, ilastik, funlib, or the format's own names."""
    attrs = node.attrs
    for key in ("axes", "_ARRAY_DIMENSIONS", "axis_names", "DIMENSION_LABELS", "axistags", None):
        with suppress(*MALFORMED):
            names = node.metadata.dimension_names if key is None else attrs[key]
            if key == "axistags":
                names = [axis["key"] for axis in json.loads(names)["axes"]]
            axes = letters(names.decode() if isinstance(names, bytes) else names)
            if len(axes) == len(node.shape) and {"Y", "X"} <= set(axes):
                return axes
    return None


def voxel_size_of(attrs: Mapping[str, Any]) -> VoxelSize | None:
    """From Fiji's HDF5 attribute, or from funlib's. A size without a unit is not taken."""
    with suppress(*MALFORMED):
        if "element_size_um" in attrs:
            return micrometers(attrs["element_size_um"], ["um"] * 3)
        return micrometers(attrs["voxel_size"], attrs["units"])
    return None


def geometry_of(node: Any, attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Fields of an `Array`, from the attributes of one in zarr or HDF5."""
    found: dict[str, Any] = {"axes": axes_of(node), "voxel_size": voxel_size_of(attrs)}
    with suppress(*MALFORMED):
        found["channel_names"] = tuple(map(str, attrs["channel_names"]))
    for offset, size in (("offset", "voxel_size"), ("offset_um", "element_size_um")):
        with suppress(*MALFORMED):
            found["corner"] = corner_of(attrs[offset], attrs[size])
    return found


def corner_of(offset: Iterable[Any], sizes: Iterable[Any]) -> Point | None:
    """In voxels, where a first voxel lies that has this offset. None if that is at 0."""
    with suppress(*MALFORMED):
        z, y, x = (float(shift) / float(size) for shift, size in zip(offset, sizes, strict=True))
        if any((z, y, x)) and all(map(isfinite, (z, y, x))):
            return z, y, x
    return None


def offset_of(corner: Point | None, sizes: Point | None) -> Point | None:
    """The reverse of `corner_of`. Without sizes, it is in voxels."""
    if corner is None:
        return None
    z, y, x = np.multiply(corner, sizes or 1).round(9).tolist()
    return z, y, x


def ome_attrs(group: Any) -> Mapping[str, Any]:
    """OME-Zarr has its metadata at the top until version 0.4, and under `ome` from 0.5."""
    return group.attrs.get("ome") or dict(group.attrs)


def ome_levels(group: Any) -> list[str]:
    """The keys of an OME-Zarr image's resolutions, the finest first. None for another group."""
    scales = ome_attrs(group).get("multiscales")
    return [level["path"] for level in scales[0]["datasets"]] if scales else []


def ome_geometry(group: Any, level: str) -> dict[str, Any]:
    """Fields of an `Array`, for one resolution of an OME-Zarr image."""
    scales = ome_attrs(group)["multiscales"][0]
    listed = scales.get("axes", "tczyx")  # fixed, before version 0.3
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    axes = letters(
        axis["type"] if axis.get("type") in _AXES else axis["name"] for axis in described
    )
    found: dict[str, Any] = {"axes": axes}
    with suppress(*MALFORMED):
        sizes, shifts = np.ones(len(axes)), np.zeros(len(axes))
        for owner in (scales["datasets"][ome_levels(group).index(level)], scales):
            for step in owner.get("coordinateTransformations", []):
                sizes = sizes * step.get("scale", 1)
                shifts = shifts * step.get("scale", 1) + step.get("translation", 0)
        space = [axes.index(axis) for axis in "ZYX"]
        size = micrometers(sizes[space], [described[at].get("unit") for at in space])
        found |= {"voxel_size": size, "corner": corner_of(shifts[space], sizes[space])}
        found["scale"] = None if size else tuple(sizes[space].tolist())
    with suppress(*MALFORMED):
        channels = ome_attrs(group)["omero"]["channels"]
        found["channel_names"] = tuple(str(channel["label"]) for channel in channels)
    return found
