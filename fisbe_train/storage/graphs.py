"""A prediction's fragment graph, which is stored in the same zarr."""

from pathlib import Path

import numpy as np
import zarr

from fisbe_train.errors import InputError
from fisbe_train.geometry.fragment_graph import FragmentGraph, Runs
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.containers import KEYED, Role, open_array
from fisbe_train.storage.discovery import format_of
from fisbe_train.storage.labels import read_instances

FRAGMENTS, EDGES, AFFINITIES = "volumes/fragments", "graph/edges", "graph/affinities"


def write_edges(group: zarr.Group, graph: FragmentGraph) -> None:
    """The edges name the fragments by their ids in the volume, which count from 1."""
    for key, values in ((EDGES, graph.edges.astype(np.uint64) + 1), (AFFINITIES, graph.affinities)):
        array = group.create_array(key, shape=values.shape, dtype=values.dtype)
        array[...] = values
    array.attrs["threshold"] = graph.threshold


def open_graph(path: Path) -> list[Array]:
    """The fragments, the edges and their affinities. Nothing is read yet."""
    if format_of(path) in KEYED:
        try:
            keys = (FRAGMENTS, EDGES, AFFINITIES)
            return [
                open_array(path, key, Role("graph", (key,), "", is_table=key != FRAGMENTS))
                for key in keys
            ]
        except InputError as error:
            if "has no graph" not in str(error):
                raise
    raise InputError(
        f"{path} holds no fragment graph, which mcm cuts. Write one with `predict --save_graph` "
        "and an affinity model, or leave mcm out of --metrics."
    )


def read_graph(path: Path, shape: tuple[int, ...]) -> FragmentGraph:
    volume, *tables = open_graph(path)
    edges, affinities = (table.read((slice(None),)) for table in tables)
    fragments, threshold = read_instances(volume), tables[1].attrs.get("threshold")
    if (
        fragments.shape != shape
        or edges.shape != (affinities.size, 2)
        or edges.dtype.kind not in "iu"
        or not ((affinities >= 0) & (affinities <= 1)).all()
        or not isinstance(threshold, int | float | np.number)
    ):
        raise InputError(f"{path}: its fragment graph is damaged. Write it again with `predict`.")
    # Another tool's ids may be any numbers.
    ids, numbers = np.unique(np.append(fragments.ids, edges.astype(np.int64)), return_inverse=True)
    runs = Runs.of(fragments)
    runs = Runs(shape, runs.starts, runs.lengths, np.searchsorted(ids, runs.labels + 1))
    edges = numbers[len(fragments) :].reshape(-1, 2)
    return FragmentGraph(runs, edges, affinities.ravel(), float(threshold))
