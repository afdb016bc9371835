"""Cutting instances where their skeletons branch or cross."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.thinning import skeletonize

_TOUCHING = 1.8  # voxels: above √3, and below 2
_LONGEST_BRISTLE = 3  # voxels of skeleton. Thinning leaves such spurs at every bump
_LONGEST = 24  # a longer branch is cut too, as one neuron may end where another starts


def branches_at(instances: Instances, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """(N,) labels from 0: the branch of its owner's skeleton that is nearest to each point.

    Args:
        instances: What is cut. One that thinning erases is a single branch.
        points: (N, 3) z, y and x.
        owners: (N,) each point's instance, as an index.
    """
    skeletons = skeletonize(instances)
    apart = 2.0 * sum(instances.shape)  # as a fourth coordinate, it keeps the instances apart
    places = np.unravel_index(skeletons.voxels, instances.shape)
    nodes = np.column_stack([*places, apart * skeletons.owners()])
    labels = len(nodes) + owners
    if len(nodes):
        branches = _branches(nodes)
        kept = np.flatnonzero(branches >= 0)
        distance, nearest = KDTree(nodes[kept]).query(np.column_stack([points, apart * owners]))
        labels = np.where(distance < apart, branches[kept[nearest]], labels)
    return np.unique(labels, return_inverse=True)[1]


def _branches(nodes: np.ndarray) -> np.ndarray:
    """Each node's branch, or −1 at a branch point or in a bristle."""
    pairs = KDTree(nodes).query_pairs(_TOUCHING, output_type="ndarray")
    lengths = np.linalg.norm(nodes[pairs[:, 0]] - nodes[pairs[:, 1]], axis=1)
    forest = csgraph.minimum_spanning_tree(_graph(len(nodes), pairs, lengths))
    pairs = np.stack(forest.nonzero(), axis=1)

    labels, degrees = _between_branch_points(len(nodes), pairs)
    is_spur = np.bincount(labels, degrees == 1) == 1
    is_bristle = (is_spur & (np.bincount(labels) <= _LONGEST_BRISTLE))[labels]
    pairs = pairs[~is_bristle[pairs].any(axis=1)]
    labels, degrees = _between_branch_points(len(nodes), pairs)

    plain = pairs[(degrees[pairs] <= 2).all(axis=1)]
    ends = np.flatnonzero(np.bincount(plain.ravel(), minlength=len(nodes)) <= 1)
    starts = ends[np.unique(labels[ends], return_index=True)[1]]
    along = csgraph.dijkstra(_graph(len(nodes), plain), False, starts, min_only=True)
    sizes = np.bincount(labels)[labels]
    part = (along * np.ceil(sizes / _LONGEST) // sizes).astype(np.int64)
    parts = np.unique(labels.astype(np.int64) * len(nodes) + part, return_inverse=True)[1]
    return np.where(is_bristle | (degrees > 2), -1, parts)


def _between_branch_points(count: int, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The components that are left without the edges at branch points, and each node's degree."""
    degrees = np.bincount(pairs.ravel(), minlength=count)
    plain = pairs[(degrees[pairs] <= 2).all(axis=1)]
    return csgraph.connected_components(_graph(count, plain), directed=False)[1], degrees


def _graph(count: int, pairs: np.ndarray, lengths: np.ndarray | None = None) -> sparse.csr_array:
    lengths = np.ones(len(pairs)) if lengths is None else lengths
    return sparse.csr_array((lengths, tuple(pairs.T.astype(np.int32))), (count, count))
