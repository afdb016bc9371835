"""Writing predictions and samples as FISBe stores its own: zarr format 2, blosc-zstd."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc

from fisbe_train.instances import Instances
from fisbe_train.storage.arrays import GROUND_TRUTH, IMAGE, PREDICTION
from fisbe_train.storage.files import replacing
from fisbe_train.storage.layers import assign_layers

PREDICTION_FORMAT = 1
_CHUNK = 64


def write_prediction(path: str | Path, instances: Instances) -> None:
    """Write `volumes/pred_instances`, (layers, Z, Y, X). Each instance lies whole in one layer."""
    with replacing(Path(path)) as partial:
        group = zarr.open_group(partial, mode="w", zarr_format=2)
        group.attrs["fisbe_train"] = {"format_version": PREDICTION_FORMAT}
        _write_layers(group, PREDICTION.usual_key, instances, assign_layers(instances))


def write_sample(path: Path, raw: np.ndarray, neurons: Instances, dim_ids: Sequence[int]) -> None:
    """Write a (C, Z, Y, X) image and its ground truth, with one layer for each neuron."""
    with replacing(path) as partial:
        group = zarr.open_group(partial, mode="w", zarr_format=2)
        _create(group, IMAGE.usual_key, raw.shape, raw.dtype, len(raw))[...] = raw
        labels = _write_layers(group, GROUND_TRUTH.usual_key, neurons, np.arange(len(neurons)))
        labels.attrs["dim_neurons"] = [int(number) for number in dim_ids]


def _create(
    group: zarr.Group, key: str, shape: tuple[int, ...], dtype: np.dtype, depth: int
) -> Any:
    return group.create_array(
        key,
        shape=shape,
        dtype=dtype,
        chunks=(depth, *(min(_CHUNK, side) for side in shape[1:])),
        compressors=Blosc("zstd", 3, Blosc.BITSHUFFLE),
        fill_value=0,
    )


def _write_layers(group: zarr.Group, key: str, instances: Instances, layers: np.ndarray) -> Any:
    """Write only the chunks that hold a voxel."""
    dtype = np.min_scalar_type(instances.ids.max(initial=0))
    array = _create(group, key, (int(layers.max(initial=0)) + 1, *instances.shape), dtype, 1)
    owners = instances.owners()
    where = np.stack([layers[owners], *np.unravel_index(instances.voxels, instances.shape)])
    chunk, inside = np.divmod(where, np.array(array.chunks)[:, None])
    number = np.ravel_multi_index(tuple(chunk), array.cdata_shape)
    order = np.argsort(number, kind="stable")
    for members in np.split(order, np.unique(number[order], return_index=True)[1])[1:]:
        corner = chunk[:, members[0]] * array.chunks
        block = np.zeros(np.minimum(array.chunks, array.shape - corner), dtype)
        block[tuple(inside[:, members])] = instances.ids[owners[members]]
        array[tuple(map(slice, corner.tolist(), (corner + block.shape).tolist()))] = block
    return array
