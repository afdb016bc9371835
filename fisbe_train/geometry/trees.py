"""An instance as a tree of points with radii."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fisbe_train.geometry.instances import find_sorted

_STEPS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
_FACES = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
# A voxel is out of the skeleton's reach beyond this many radii of every node, plus voxels.
_REACH_RADII, _REACH_VOXELS = 2, 3
_MOST_ROUNDS = 16


@dataclass(frozen=True)
class Tree:
    """(N, 3) z, y and x; (N,) radii; and (N,) each node's parent, or −1 for a root."""

    points: np.ndarray
    radii: np.ndarray
    parents: np.ndarray


def build_tree(
    shape: tuple[int, ...], voxels: np.ndarray, skeleton: np.ndarray, voxel_size: np.ndarray
) -> Tree:
    """One root for each connected piece, at its thickest node. Lengths are in `voxel_size`'s unit.

    Args:
        shape: The volume's.
        voxels: The instance's flat indices, ascending.
        skeleton: Those that its thinning left. With none, paths are traced from the thickest place.
        voxel_size: (3,) z, y and x.
    """
    indices = np.stack(np.unravel_index(voxels, shape), axis=1)
    strides = np.array([(shape[1] + 2) * (shape[2] + 2), shape[2] + 2, 1])
    keys, points = (indices + 1) @ strides, indices * voxel_size

    shell = [indices[find_sorted(keys, keys + face @ strides) < 0] + face for face in _FACES]
    # To the center of the nearest voxel outside, less the half of that voxel.
    radii = KDTree(np.concatenate(shell) * voxel_size).query(points)[0] - voxel_size.min() / 2
    graph = _touching(keys, strides, voxel_size)
    nodes = _complete(graph, radii, np.isin(voxels, skeleton), voxel_size.max())
    order, parents = _spanning_forest(graph[nodes][:, nodes], radii[nodes])
    return Tree(points[nodes[order]], radii[nodes[order]], parents)


def _touching(keys: np.ndarray, strides: np.ndarray, voxel_size: np.ndarray) -> sparse.csr_array:
    """The distance between each two voxels that touch, each pair once."""
    pairs, lengths = [], []
    for step in _STEPS:
        other = find_sorted(keys, keys + step @ strides)
        pairs.append(np.stack([np.flatnonzero(other >= 0), other[other >= 0]]).astype(np.int32))
        lengths.append(np.full(pairs[-1].shape[1], np.linalg.norm(step * voxel_size)))
    edges = (np.concatenate(lengths), tuple(np.concatenate(pairs, axis=1)))
    return sparse.csr_array(edges, (len(keys),) * 2)


def _complete(
    graph: sparse.csr_array, radii: np.ndarray, is_node: np.ndarray, voxel: float
) -> np.ndarray:
    """Lee's thinning erases bars of even width. Add paths to what the skeleton does not reach."""
    pieces = csgraph.connected_components(graph, directed=False)[1]
    thickest = _best_of_each(pieces, radii)
    is_node[thickest[np.bincount(pieces, is_node) == 0]] = True
    central = graph.copy()  # paths along the middle cost least
    central.data /= np.repeat(radii, np.diff(graph.indptr)) * radii[graph.indices]
    for _ in range(_MOST_ROUNDS):
        excess = _beyond_reach(graph, is_node, _REACH_RADII * radii + _REACH_VOXELS * voxel)
        if not len(far := np.flatnonzero(excess > 0)):
            break
        before = _paths(central, is_node)[1]
        regions = csgraph.connected_components(graph[far][:, far], directed=False)[1]
        for at in far[_best_of_each(regions, (excess + radii)[far])]:
            while not is_node[at]:
                is_node[at], at = True, before[at]
    return np.flatnonzero(is_node)


def _beyond_reach(graph: sparse.csr_array, is_node: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The least, over the nodes, of the distance from one less its reach."""
    nodes, count, longest = np.flatnonzero(is_node), len(reach), 2 * reach.max()
    # One more row leads to each node, and sooner to one that reaches farther.
    data, indices = np.append(graph.data, longest - reach[nodes]), np.append(graph.indices, nodes)
    rows = np.append(graph.indptr, len(data))
    whole = sparse.csr_array(
        (data, indices.astype(np.int32), rows.astype(np.int32)), (count + 1,) * 2
    )
    return csgraph.dijkstra(whole, False, count)[:count] - longest


def _paths(graph: sparse.csr_array, is_start: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each node: its distance from the nearest start, the node before it, and that start."""
    starts = np.flatnonzero(is_start)
    return csgraph.dijkstra(graph, False, starts, return_predecessors=True, min_only=True)


def _best_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.lexsort((-values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _spanning_forest(graph: sparse.csr_array, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, piece by piece and parents first, and their parents' places in that order."""
    forest = csgraph.minimum_spanning_tree(graph)
    pieces = csgraph.connected_components(forest, directed=False)[1]
    is_root = np.zeros(len(radii), bool)
    is_root[_best_of_each(pieces, radii)] = True
    apart, before, _ = _paths(forest, is_root)
    order = np.lexsort((apart, pieces, -np.bincount(pieces)[pieces]))
    return order, np.where(is_root, -1, np.argsort(order)[np.maximum(before, 0)])[order]
