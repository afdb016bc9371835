"""A prediction's stretches and joins, which are stored in the same zarr."""

from pathlib import Path

import numpy as np
import zarr

from fisbe_train.errors import InputError
from fisbe_train.geometry.instances import Instances, find_sorted
from fisbe_train.geometry.stretches import Joined, StretchGraph
from fisbe_train.storage.containers import JOINS, STRETCHES, Role, open_array
from fisbe_train.storage.labels import read_instances

STRETCHES_FORMAT = 1

_TABLES = ("stretches", "probabilities", "made", "places", "neurons", "confidence")


def write_joins(group: zarr.Group, neurons: Joined) -> None:
    """The joins name the stretches by their ids in the volume, which count from 1."""
    graph, joins = neurons.graph, group.create_group(JOINS)
    joins.attrs.update(format_version=STRETCHES_FORMAT, stretch_count=len(graph.stretches))
    tables = (graph.joins + 1, graph.probabilities, graph.made, graph.places)
    for key, values in zip(_TABLES, (*tables, neurons.ids, neurons.confidence)):
        joins.create_array(key, shape=values.shape, dtype=values.dtype)[...] = values


def with_joins(path: Path, neurons: Instances) -> Instances:
    """The `neurons` of a prediction, as `Joined` ones if it holds their stretches."""
    if not (path / JOINS / ".zgroup").is_file():
        return neurons
    damaged = InputError(f"{path}: its joins are damaged. Write it again with `predict`.")
    try:
        group = zarr.open_group(path / JOINS, mode="r")
        version, count = (int(str(group.attrs[key])) for key in ("format_version", "stretch_count"))
    except (ValueError, KeyError) as error:
        raise damaged from error
    if version > STRETCHES_FORMAT:
        raise InputError(f"{path}: its joins have format {version}. Upgrade fisbe-train.")
    joins, probabilities, made, places, ids, confidence = (
        _read_table(path, f"{JOINS}/{key}") for key in _TABLES
    )
    stored = read_instances(open_array(path, STRETCHES, Role("stretches", (STRETCHES,), "")))
    edges, rows = probabilities.size, find_sorted(ids, neurons.ids)
    if (
        (joins.shape, made.shape, places.shape) != ((edges, 2), (edges,), (edges, 2, 3))
        or stored.shape != neurons.shape
        or not stored.ids.max(initial=0) <= count <= np.prod(stored.shape)
        or not ((joins >= 1) & (joins <= count)).all()
        or ids.shape != confidence.shape
        or (rows < 0).any()
    ):
        raise damaged
    sizes = np.bincount(stored.ids - 1, stored.sizes, count)  # a coarser grid leaves some empty
    stretches = Instances.from_sizes(stored.shape, stored.voxels, sizes.astype(np.int64))
    graph = StretchGraph(stretches, joins.astype(np.int64) - 1, probabilities, made > 0, places)
    return Joined.of(neurons, graph, confidence[rows])


def _read_table(path: Path, key: str) -> np.ndarray:
    table = open_array(path, key, Role("joins", (key,), "", is_table=True))
    return table.read(tuple(slice(None) for _ in table.shape))
