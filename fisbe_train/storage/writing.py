"""Writing predictions and samples as FISBe stores its own: zarr format 2, blosc-zstd."""

from collections.abc import Sequence
from math import prod
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr
from numcodecs import Blosc

from fisbe_train.geometry.fragment_graph import FragmentGraph
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.stretches import Joined
from fisbe_train.parallel import thread_map
from fisbe_train.storage.containers import GROUND_TRUTH, IMAGE, PREDICTION, STRETCHES
from fisbe_train.storage.files import replacing
from fisbe_train.storage.graphs import FRAGMENTS, write_edges
from fisbe_train.storage.layers import assign_layers
from fisbe_train.storage.metadata import Point, VoxelSize
from fisbe_train.storage.stretches import write_joins

PREDICTION_FORMAT = 1
_CHUNK = 64
_MOST_OWN_LAYERS = 255  # more neurons, as in electron microscopy, share layers


def mark(origin: str | None) -> dict[str, Any]:
    """What every prediction holds under `fisbe_train`. `origin` stands for its input and model."""
    return {"format_version": PREDICTION_FORMAT, **({"origin": origin} if origin else {})}


def write_prediction(
    path: str | Path,
    instances: Instances,
    voxel_size: VoxelSize | None = None,
    origin: str | None = None,
    graph: FragmentGraph | None = None,
    offset: Point | None = None,
) -> None:
    """Write `volumes/pred_instances`, (layers, Z, Y, X). Each instance lies whole in one layer.

    Args:
        path: The zarr.
        instances: What to write. The linker's bring their stretches and joins along.
        voxel_size: Z, Y and X in µm.
        origin: A digest of the input and the model, by which `predict` knows its own work.
        graph: The fragments that the instances were merged from.
        offset: Where the first voxel lies, in µm.
    """
    with replacing(Path(path)) as partial:
        group = zarr.open_group(partial, mode="w", zarr_format=2)
        group.attrs["fisbe_train"] = mark(origin)
        array = _write_layers(group, PREDICTION.usual_key, instances, assign_layers(instances))
        if voxel_size:
            array.attrs["element_size_um"] = list(voxel_size)
        if voxel_size and offset:
            array.attrs["offset_um"] = list(offset)
        if graph is not None:
            fragments = graph.fragments.instances()
            _write_layers(group, FRAGMENTS, fragments, np.zeros(len(fragments), int))
            write_edges(group, graph)
        if isinstance(instances, Joined):
            stretches = instances.graph.stretches
            _write_layers(group, STRETCHES, stretches, np.zeros(len(stretches), int))
            write_joins(group, instances)


def write_sample(
    path: Path,
    raw: np.ndarray,
    neurons: Instances,
    dim_ids: Sequence[int],
    voxel_size: VoxelSize | None = None,
) -> None:
    """Write a (C, Z, Y, X) image and its ground truth, with one layer for each neuron."""
    with replacing(path) as partial:
        group = zarr.open_group(partial, mode="w", zarr_format=2)
        image = create_array(group, IMAGE.usual_key, raw.shape, raw.dtype, len(raw))
        image[...] = raw
        if voxel_size:
            image.attrs["element_size_um"] = list(voxel_size)
        write_ground_truth(group, neurons, dim_ids)


def write_ground_truth(group: zarr.Group, neurons: Instances, dim_ids: Sequence[int]) -> Any:
    is_few = len(neurons) <= _MOST_OWN_LAYERS
    layers = np.arange(len(neurons)) if is_few else assign_layers(neurons)
    labels = _write_layers(group, GROUND_TRUTH.usual_key, neurons, layers)
    labels.attrs["dim_neurons"] = [int(number) for number in dim_ids]
    return labels


def create_array(
    group: zarr.Group,
    key: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    depth: int = 1,
    separator: Literal[".", "/"] = ".",
) -> Any:
    """`depth` is a chunk's size along a fourth axis, which comes first."""
    return group.create_array(
        key,
        shape=shape,
        dtype=dtype,
        chunks=(*[depth] * (len(shape) - 3), *(min(_CHUNK, side) for side in shape[-3:])),
        compressors=Blosc("zstd", 3, Blosc.BITSHUFFLE),
        chunk_key_encoding={"name": "v2", "separator": separator},
        fill_value=0,
    )


def write_voxels(array: Any, where: np.ndarray, values: np.ndarray) -> None:
    """Put (N,) values at (axes, N) places in a new array. Only chunks with one are written."""
    chunk, inside = np.divmod(where, np.array(array.chunks)[:, None])
    number = np.ravel_multi_index(tuple(chunk), array.cdata_shape)
    order = np.argsort(number, kind="stable")

    def write(members: np.ndarray) -> None:
        corner = chunk[:, members[0]] * array.chunks
        block = np.zeros(np.minimum(array.chunks, array.shape - corner), array.dtype)
        block[tuple(inside[:, members])] = values[members]
        array[tuple(map(slice, corner.tolist(), (corner + block.shape).tolist()))] = block

    thread_map(write, np.split(order, np.unique(number[order], return_index=True)[1])[1:])


def _write_layers(group: zarr.Group, key: str, instances: Instances, layers: np.ndarray) -> Any:
    dtype = np.min_scalar_type(instances.ids.max(initial=0))
    array = create_array(group, key, (int(layers.max(initial=0)) + 1, *instances.shape), dtype)
    plane = prod(instances.shape[1:])
    for z in range(0, instances.shape[0], _CHUNK):  # in slabs, as a dense volume is all voxels
        voxels = instances.voxels
        entries = np.flatnonzero((voxels >= z * plane) & (voxels < (z + _CHUNK) * plane))
        owners = np.searchsorted(instances.offsets, entries, "right") - 1
        where = np.stack([layers[owners], *np.unravel_index(voxels[entries], instances.shape)])
        write_voxels(array, where, instances.ids[owners])
    return array
