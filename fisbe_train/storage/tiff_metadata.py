"""What OME, ImageJ and Zeiss's LSM say about the image in a `tifffile.TiffFile`."""

from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from fisbe_train.storage.metadata import MALFORMED, corner_of, micrometers

Element = ElementTree.Element


def ome_images(file: Any) -> list[Element]:
    with suppress(ElementTree.ParseError):
        return ElementTree.fromstring(file.ome_metadata or "<OME/>").findall("{*}Image")
    return []


def image_of(images: list[Element], every: list[Any], series: Any) -> Element | None:
    """The OME image of one series among `every`. tifffile skips those that have no pages."""
    if len(images) == len(every):
        return next(image for image, each in zip(images, every) if each is series)
    named = (image for image in images if image.get("Name") == series.name)
    return next(named, images[0] if images else None)


def ome_files(image: Element | None) -> list[str]:
    found = [] if image is None else image.findall("{*}Pixels/{*}TiffData/{*}UUID[@FileName]")
    return sorted({each.attrib["FileName"] for each in found})


def describe(file: Any, image: Element | None) -> dict[str, Any]:
    """Fields of an `Array`."""
    with suppress(*MALFORMED):
        if file.is_lsm:
            return _of_lsm(file.lsm_metadata)
        if image is not None:
            return _of_ome(image.findall("{*}Pixels")[0])
        return _of_imagej(file.imagej_metadata, file.pages.first.resolution)
    return {}


def is_signed(file: Any) -> bool:
    """Fiji stores signed 16-bit values plus 32,768, with a calibration that takes that off."""
    imagej = file.imagej_metadata or {}
    return (imagej.get("cf"), imagej.get("c0"), imagej.get("c1")) == (0, -32768, 1)


def _of_lsm(lsm: dict[str, Any]) -> dict[str, Any]:
    return {
        "voxel_size": micrometers([lsm[f"VoxelSize{axis}"] for axis in "ZYX"], "mmm"),
        "channel_names": tuple((lsm.get("ChannelColors") or {}).get("ColorNames", ())),
    }


def _of_ome(pixels: Element) -> dict[str, Any]:
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"]
    names = tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel"))
    return {"voxel_size": micrometers(sizes, units), "channel_names": names}


def _of_imagej(imagej: dict[str, Any], resolution: tuple[float, float]) -> dict[str, Any]:
    """ImageJ leaves out a spacing of 1. Its origin is the voxel that lies at 0."""
    per_x, per_y = resolution
    units = [imagej.get(key, imagej["unit"]) for key in ("zunit", "yunit", "unit")]
    return {
        "attrs": {"has_spacing": "spacing" in imagej},
        "voxel_size": micrometers([imagej.get("spacing", 1), 1 / per_y, 1 / per_x], units),
        "corner": corner_of([-imagej.get(f"{axis}origin", 0) for axis in "zyx"], [1, 1, 1]),
    }
