"""MONAI's transforms as augmentations. MONAI takes seconds to import, so only this does."""

from inspect import signature
from typing import Any

import numpy as np

from fisbe_train.data.augmentations import Augmentation, Draw
from fisbe_train.data.crop import Crop, used_layers
from fisbe_train.errors import InputError

# A config from someone else must not read or write files, or call a function that it names.
_UNSAFE = (
    *("Load", "Save", "Write", "DataStats", "Lambda", "RandLambda"),
    *("TorchVision", "RandTorchVision", "TorchIO", "RandTorchIO", "CuCIM", "RandCuCIM"),
)
_SPATIAL_MODULES = ("monai.transforms.spatial", "monai.transforms.croppad")
_SEEDS = 2**32 - 1


class MonaiTransform(Augmentation):
    """Any MONAI transform that keeps a crop's shape. If it moves voxels, the labels move too.

    In a config, just name the transform's class. A dictionary transform gets the keys `image`
    and `label`. Its random choices follow the crop's number, as those of every augmentation do.

    Args:
        transform: Its name in `monai.transforms`, or in Python the transform itself.
        arguments: Those of its class, if it is given by name.
        p: The probability that it is called. Its own `prob` applies on top.
    """

    def __init__(
        self, transform: Any, arguments: dict[str, Any] | None = None, p: float = 1.0
    ) -> None:
        super().__init__(p)
        if isinstance(transform, str):
            transform = _build(transform, arguments or {})
        if not callable(transform):
            raise InputError(f"{transform!r} is no augmentation. Give one, or a MONAI transform.")
        self.steps = _steps(transform)

    def change(self, crop: Crop, rng: np.random.Generator, draw: Draw) -> None:
        for step in self.steps:
            name, seed = type(step).__name__, int(rng.integers(_SEEDS))
            try:
                image, origins = _apply(step, crop.image, seed)
            except Exception as error:  # each transform fails in its own way
                cause = (str(error).splitlines() or [type(error).__name__])[0]
                raise InputError(
                    f"{name} fails on a crop ({cause}). Check its settings."
                ) from error
            if image.shape != crop.image.shape:
                raise InputError(
                    f"{name} turns a crop of {crop.image.shape} into {image.shape}. Use "
                    "transforms that keep the shape, and data.crop_size."
                )
            crop.image = np.ascontiguousarray(image, np.float32)
            if origins is not None:
                _move_labels(crop, origins[0], name)


def _build(name: str, arguments: dict[str, Any]) -> Any:
    from monai import transforms

    name = name.rsplit(".", 1)[-1]
    kind = getattr(transforms, name, None)
    if not isinstance(kind, type) or not issubclass(kind, transforms.Transform):
        raise InputError(f"MONAI has no transform {name}. Check data.augmentations.")
    if name.startswith(_UNSAFE):
        raise InputError(f"{name} touches files or runs other code, so a config cannot name it.")
    try:
        return kind(**arguments)
    except (TypeError, ValueError) as error:
        raise InputError(f"MONAI's {name} cannot be built ({error}). Check its settings.") from None


def _steps(transform: Any) -> list[Any]:
    from monai.transforms import Compose

    if type(transform) is Compose:
        return [step for each in transform.transforms for step in _steps(each)]
    if _is_spatial(transform) and "label" not in (_keys(transform) or _own_key(transform)):
        raise InputError(
            f"{type(transform).__name__} would move the image without its labels. Use dictionary "
            "transforms with the keys image and label."
        )
    return [transform]


def _own_key(transform: Any) -> list[str]:
    """A single array transform is run on the labels too. A choice among several cannot be."""
    return [] if hasattr(transform, "transforms") else ["label"]


def _keys(transform: Any) -> list[str]:
    """Those of a dictionary transform, or of a choice among several."""
    inner = getattr(transform, "transforms", ())
    return [*getattr(transform, "keys", ()), *(key for each in inner for key in _keys(each))]


def _is_spatial(transform: Any) -> bool:
    kind = type(transform)
    if kind.__module__.startswith(_SPATIAL_MODULES):
        return "SimulateLowResolution" not in kind.__name__
    return "Deform" in kind.__name__ or any(map(_is_spatial, getattr(transform, "transforms", ())))


def _apply(transform: Any, image: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The new image, and if voxels have moved, the number of the voxel that each came from."""

    def call(data: Any, **options: str) -> Any:
        if hasattr(transform, "set_random_state"):
            transform.set_random_state(seed)
        return transform(data, **options)

    numbers = None
    if _is_spatial(transform) or "label" in _keys(transform):
        numbers = np.arange(1, image[0].size + 1, dtype=np.float32).reshape(1, *image.shape[1:])
    if _keys(transform):
        result = call({"image": image, "label": numbers})
        return np.asarray(result["image"]), None if numbers is None else np.asarray(result["label"])
    if numbers is None:
        return np.asarray(call(image)), None
    nearest = {"mode": "nearest"} if "mode" in signature(transform).parameters else {}
    return np.asarray(call(image)), np.asarray(call(numbers, **nearest))


def _move_labels(crop: Crop, origins: np.ndarray, name: str) -> None:
    """`origins` counts voxels from 1. It is 0 where the transform has padded."""
    if not np.array_equal(origins, np.rint(origins)):
        raise InputError(
            f"{name} blends the labels. Use its dictionary form, with the keys [image, label] and "
            "the mode [bilinear, nearest]."
        )
    is_known = origins > 0
    source = np.maximum(origins.astype(np.int64) - 1, 0)
    crop.inside = crop.inside.ravel()[source] & is_known
    crop.labels = used_layers(crop.labels.reshape(len(crop.labels), -1)[:, source] * is_known)
