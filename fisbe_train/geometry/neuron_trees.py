"""A neuron as one tree: rooted at its soma, across its gaps, and without thinning's bristles."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from fisbe_train.geometry.trees import Tree, build_tree

_LEAST_SOMA = 2.2  # µm, a radius. A fly's boutons are smaller, and most of its somata larger
_TIMES_NEURITE = 2.5  # a soma is also so much thicker than the thinner neurites
_SOMA_REACH = 1.4  # radii. A soma is no ball, so its tangle goes on past its radius
_BRISTLE = 1.5  # voxels. A twig must stand out further from the surface of its neurite


@dataclass(frozen=True)
class NeuronTree(Tree):
    """Its first node is its only root, and parents come before their children."""

    has_soma: bool

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.points[1:] - self.points[self.parents[1:]], axis=1).sum())


def trace_neuron(
    shape: tuple[int, ...],
    voxels: np.ndarray,
    skeleton: np.ndarray,
    voxel_size: np.ndarray,
    links: np.ndarray | None = None,
) -> NeuronTree:
    """Lengths are in µm. Without a soma, the root is the thickest end.

    Args:
        shape: The volume's.
        voxels: The neuron's flat indices, ascending.
        skeleton: Those that its thinning left.
        voxel_size: (3,) in µm.
        links: (L, 2, 3) in voxels, where a model has joined its parts. Gaps are bridged along
            these, and else where they are narrowest.
    """
    forest = build_tree(shape, voxels, skeleton, voxel_size)
    points, radii = forest.points, forest.radii
    children = np.flatnonzero(forest.parents >= 0)
    edges = np.stack([children, forest.parents[children]], axis=1)

    soma = int(radii.argmax())
    has_soma = radii[soma] >= max(_LEAST_SOMA, _TIMES_NEURITE * np.percentile(radii, 25))
    kept = np.ones(len(points), bool)
    if has_soma:
        kept = np.linalg.norm(points - points[soma], axis=1) > _SOMA_REACH * radii[soma]
        edges, kept[soma] = np.where(kept[edges], edges, soma), True
        edges = _spanning(points, [edges[edges[:, 0] != edges[:, 1]]])
    surfaces = radii + _BRISTLE * voxel_size.max()
    if has_soma:
        surfaces[soma] += _SOMA_REACH * radii[soma]
        kept &= ~_specks_around(soma, surfaces[soma], points, edges)
    kept &= ~_bristles(points, edges, surfaces, soma if has_soma else -1)
    place = np.cumsum(kept) - 1
    points, radii, edges = points[kept], radii[kept], place[edges[kept[edges].all(axis=1)]]

    points = _smoothed(points, edges, place[soma] if has_soma else -1)
    linked = [] if links is None else [KDTree(points).query(links * voxel_size)[1]]
    pieces = csgraph.connected_components(_graph(len(points), edges), directed=False)[1]
    edges = _spanning(points, [edges, *linked, narrowest_gaps(points, pieces)])
    is_end = np.bincount(edges.ravel(), minlength=len(points)) <= 1
    root = place[soma] if has_soma else np.where(is_end, radii, -1).argmax()
    order, before = csgraph.depth_first_order(_graph(len(points), edges), root, directed=False)
    parents = np.append(-1, np.argsort(order)[before[order[1:]]])
    return NeuronTree(points[order], radii[order], parents, bool(has_soma))


def _graph(count: int, edges: np.ndarray, costs: np.ndarray | None = None) -> sparse.csr_array:
    costs = np.ones(len(edges)) if costs is None else costs
    return sparse.csr_array((costs, tuple(edges.T.astype(np.int32))), (count, count))


def _spanning(points: np.ndarray, kinds: list[np.ndarray]) -> np.ndarray:
    """The shortest forest that takes an edge of a later kind only where no earlier one does."""
    edges = np.sort(np.concatenate(kinds), axis=1)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    rank = np.repeat(np.arange(len(kinds)), [len(each) for each in kinds])
    costs = 1 + lengths + rank * (1 + lengths.max(initial=0))
    keys = edges[:, 0].astype(np.int64) * len(points) + edges[:, 1]
    first = np.unique(keys, return_index=True)[1]
    forest = csgraph.minimum_spanning_tree(_graph(len(points), edges[first], costs[first]))
    return np.stack(forest.nonzero(), axis=1)


def _specks_around(soma: int, reach: float, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """(N,) bool: the loose pieces that lie wholly within `reach` of the soma."""
    pieces = csgraph.connected_components(_graph(len(points), edges), directed=False)[1]
    is_beyond = np.linalg.norm(points - points[soma], axis=1) > reach
    return (np.bincount(pieces, is_beyond) == 0)[pieces] & (pieces != pieces[soma])


def _bristles(points: np.ndarray, edges: np.ndarray, surfaces: np.ndarray, soma: int) -> np.ndarray:
    """(N,) bool: the twigs that end within `surfaces` of their fork. The shortest go first."""
    neighbors: list[set[int]] = [set() for _ in points]
    for a, b in edges.tolist():
        neighbors[a].add(b)
        neighbors[b].add(a)

    def twig(tip: int) -> list[int]:
        path = [tip, *neighbors[tip]]
        while len(neighbors[path[-1]]) == 2 and path[-1] != soma:
            path += neighbors[path[-1]] - {path[-2]}
        return path

    is_bristle, is_changed = np.zeros(len(points), bool), True
    while is_changed:
        tips = [at for at, near in enumerate(neighbors) if len(near) == 1 and at != soma]
        is_changed = False
        for tip in sorted(tips, key=lambda tip: len(twig(tip))):
            *nodes, fork = twig(tip)
            is_short = np.linalg.norm(points[nodes] - points[fork], axis=1).max() <= surfaces[fork]
            if is_short and (len(neighbors[fork]) > 2 or fork == soma):
                neighbors[fork].remove(nodes[-1])
                for node in nodes:
                    neighbors[node].clear()
                is_bristle[nodes] = is_changed = True
    return is_bristle


def _smoothed(points: np.ndarray, edges: np.ndarray, soma: int) -> np.ndarray:
    """A path from voxel to voxel is a staircase, and a tenth longer than the neurite."""
    graph = _graph(len(points), edges[(edges != soma).all(axis=1)])
    graph = graph + graph.T
    is_inner = np.diff(graph.indptr) == 2
    return np.where(is_inner[:, None], (points + graph @ points) / 3, points)


def narrowest_gaps(points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """(pieces − 1, 2) pairs of points that join all (N,) pieces, by Prim's algorithm."""
    newest, apart = np.bincount(pieces).argmax(), np.arange(len(points))
    distances, nearest = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    bridges: list[tuple[int, int]] = []
    while True:
        own, apart = apart[pieces[apart] == newest], apart[pieces[apart] != newest]
        if not len(apart):
            return np.array(bridges, np.int64).reshape(-1, 2)
        distance, at = KDTree(points[own]).query(points[apart])
        is_nearer = distance < distances[apart]
        distances[apart[is_nearer]] = distance[is_nearer]
        nearest[apart[is_nearer]] = own[at[is_nearer]]
        node = apart[distances[apart].argmin()]
        bridges.append((node, nearest[node]))
        newest = pieces[node]
