"""Labels as programs export them: painted in colors, or with a background that is not 0."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from fisbe_train import console
from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import Instances
from fisbe_train.parallel import thread_map
from fisbe_train.storage.arrays import Array, Box
from fisbe_train.storage.labels import read_instances

_BACKGROUND_SHARE = 2 / 3  # of a volume. No neuron fills so much
_DOUBTFUL_SHARE = 0.4  # a cell in a small cutout may
_MASK_VALUES = (1, 2, 255, 65535)
_LEAST_GRAY_VALUES = 50
_LEAST_JOINED = 0.25  # of a neuron's voxels have its next one along x
_MOST_COLORS = 2**16
_BRIGHT = 128  # numbered layers stay below this, and a palette passes it
_MOST_OVERLAP = 0.25  # of the labeled voxels, where masks are shown in red, green and blue
_LEAST_PAINTED = 0.1  # of them. In layers, specks can coincide by chance
_BITS = 16  # of each part of a color
_NO_COLOR = 2**64 - 2  # for values that do not fit
_FEW_VOXELS = 8  # most colors of a blended picture have no more


def read_labels(array: Array, ndim: int = 3) -> tuple[Instances, list[str]]:
    """The neurons in a ground truth, and how it may have been misunderstood."""
    warnings: list[str] = []
    array = _without_background(_without_colors(array, ndim, warnings), warnings)
    neurons = read_instances(array, ndim)
    is_one_layer = prod(array.shape[:-ndim]) == 1
    if len(neurons) == 1 and is_one_layer:
        (label,) = neurons.ids.tolist()
        is_fisbes_own = array.is_fisbe and label < 255
        if (label in _MASK_VALUES or warnings) and not is_fisbes_own:
            warnings.append(
                f"{array.source} has only one label, {label}, so it is read as one neuron. If it "
                "is a mask of several, give each its own number: these must be instances."
            )
    if len(neurons) >= _LEAST_GRAY_VALUES and (np.diff(neurons.voxels) == 1).mean() < _LEAST_JOINED:
        warnings.append(
            f"{array.source} has {len(neurons):,} labels that change from voxel to voxel, as an "
            "image's values do. Give its labels instead, or check the key."
        )
    return neurons, [*array.warnings, *warnings]


def read_prediction(array: Array, ndim: int = 3) -> Instances:
    """Another program's may be painted in colors too."""
    warnings: list[str] = []
    found = read_instances(_without_colors(array, ndim, warnings), ndim)
    for warning in warnings:
        console.warn(warning)
    return found


def background_warning(source: str, found: Instances) -> str | None:
    """For a prediction, in which so large an instance could also be a true fault."""
    if len(found) < 2 or len(found.voxels) < prod(found.shape):
        return None
    share, label = found.sizes.max() / len(found.voxels), found.ids[found.sizes.argmax()]
    if share < _BACKGROUND_SHARE:
        return None
    return (
        f"{source} has no 0, and its label {label} fills {share:.0%} of it. That is scored as an "
        "instance. If it is the background, set it to 0."
    )


def _without_background(array: Array, warnings: list[str]) -> Array:
    counts: Counter[float] = Counter()
    for box in array.blocks():
        block = array.read(box)
        if not block.all() or len(counts) > _MOST_COLORS:  # most labels end here, at the first
            return array
        counts.update(_counted(block))
    if len(counts) < 2:
        return array
    ((label, count),) = counts.most_common(1)
    share = count / counts.total()
    found = f"{array.source} has no 0, and its label {label:g} fills {share:.0%} of it"
    if share < _BACKGROUND_SHARE:
        if share > _DOUBTFUL_SHARE and len(counts) > 2:
            warnings.append(f"{found}. That is read as a neuron. If it is background, make it 0.")
        return array
    warnings.append(
        f"{found}, so that is taken as the background. If it is a neuron, give some voxel a 0."
    )
    cleared = _Mapped(array, array.shape, array.dtype, lambda block: block * (block != label))
    return replace(array, data=cleared)


def _without_colors(array: Array, ndim: int, warnings: list[str]) -> Array:
    """One layer with a number for each color, if the layers are red, green, blue and alpha."""
    is_possible = len(array.shape) == ndim + 1 and array.shape[0] in (3, 4)
    if not is_possible or array.dtype.kind not in "ui" or array.is_fisbe:
        return array
    packed = _Mapped(array, (1, *array.shape[1:]), np.dtype(np.uint64), _pack)
    colors = replace(array, data=packed)
    counts: Counter[int] = Counter()
    for found in thread_map(lambda box: _counted(colors.read(box)), colors.blocks()):
        counts.update(found)
    if _NO_COLOR in counts:
        return array
    background = counts.most_common(1)[0][0] if 0 not in counts else 0
    if background and counts[background] < _BACKGROUND_SHARE * counts.total():
        background = 0
    del counts[background]
    if not _are_colors(array, counts, background, warnings):
        return array
    if len(counts) > _MOST_COLORS or np.median(list(counts.values())) <= _FEW_VOXELS:
        raise InputError(
            f"{array.source} has {len(counts):,} colors, most in a few voxels, as a picture that "
            "was smoothed or laid over its image. Export the labels as numbers."
        )
    palette = np.array(sorted(counts), np.uint64)

    def numbered(block: np.ndarray) -> np.ndarray:
        return ((np.searchsorted(palette, block) + 1) * (block != background)).astype(np.uint32)

    return replace(array, data=_Mapped(colors, colors.shape, np.dtype(np.uint32), numbered))


def _are_colors(array: Array, counts: Counter[int], background: int, warnings: list[str]) -> bool:
    """In layers, a neuron is somewhere by itself. The parts of a mixed color are not."""
    parts = {color: _parts(color) for color in counts}
    mixed = [color for color in counts if len(parts[color]) > 1]
    is_bright = any(max(_values(color)) >= _BRIGHT for color in counts)
    if background or not mixed:
        return bool(background and counts)
    is_rgb = array.attrs.get("is_rgb")
    painted = sum(counts[color] for color in mixed if not counts.keys() & parts[color])
    if painted and (is_rgb or (is_bright and painted > _LEAST_PAINTED * counts.total())):
        return True
    if not (is_rgb and is_bright):
        return False
    are_overlaps = sum(map(counts.__getitem__, mixed)) < _MOST_OVERLAP * counts.total()
    are_overlaps &= all(set(parts[color]) <= counts.keys() for color in mixed)
    reading = "where neurons overlap" if are_overlaps else "a neuron of its own"
    warnings.append(
        f"{array.source} is RGB, and a mixed color such as yellow is read as {reading}. If that "
        "is wrong, export the labels as numbers, or with a gray channel for each neuron."
    )
    return not are_overlaps


def _pack(layers: np.ndarray) -> np.ndarray:
    packed = np.zeros((1, *layers.shape[1:]), np.uint64)
    if layers.min() < 0 or int(layers.max()) >= 2**_BITS:
        return packed + np.uint64(_NO_COLOR)
    for at, layer in enumerate(layers):
        packed[0] |= layer.astype(np.uint64) << _BITS * at
    return packed


def _values(color: int) -> list[int]:
    return [(color >> _BITS * at) % 2**_BITS for at in range(4)]


def _parts(color: int) -> list[int]:
    """The colors of one layer each that it is mixed from."""
    return [value << _BITS * at for at, value in enumerate(_values(color)) if value]


def _counted(block: np.ndarray) -> dict:
    values, counts = np.unique(block[block != 0], return_counts=True)
    found = dict(zip(values.tolist(), counts.tolist()))
    zeros = block.size - int(counts.sum())
    return found | {0: zeros} if zeros else found


class _Mapped:
    """An array with a function applied to each block. One that joins layers gets them all."""

    def __init__(
        self,
        array: Array,
        shape: tuple[int, ...],
        dtype: np.dtype,
        function: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._array, self._function, self.shape, self.dtype = array, function, shape, dtype
        self.chunks = tuple(map(min, array.chunks, shape))

    def __getitem__(self, box: Box) -> np.ndarray:
        if self.shape != self._array.shape:
            box = (slice(None), *box[1:])
        return self._function(self._array.read(box))
