"""From foreground voxels to neurons: cut, link, join, and share out the overlaps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logit

from fisbe_train.instances import Instances

from ..merging import components, merge_by_mean
from .fragments import Fragments, cut_fragments
from .pairs import Pairs, fragment_pairs, piece_pairs
from .regions import Regions

_PURITY = 1.0
_OVERLAP_STEPS = 3  # in fragments

Scorer = Callable[[np.ndarray], np.ndarray]  # from (P, features) to (P,) logits for "one neuron"


@dataclass(frozen=True)
class Linked:
    """Fragments that have been linked into pieces, and the pairs of those that could be joined.

    Attributes:
        fragments: The voxels' fragments.
        regions: What is known about each.
        near: Their pairs.
        pieces: (F,) each fragment's piece.
        far: The pieces' pairs.
    """

    fragments: Fragments
    regions: Regions
    near: Pairs
    pieces: np.ndarray
    far: Pairs


def link(
    points: np.ndarray,
    embedding: np.ndarray,
    colors: np.ndarray,
    chances: np.ndarray,
    scorer: Scorer,
    threshold: float,
    reach: float,
) -> Linked:
    """Cut one or more voxels into fragments, and merge those that surely belong together.

    Args:
        points: (N, 3) in raster order.
        embedding: (N, D).
        colors: (N, C).
        chances: (N, 2) of foreground, and of overlap.
        scorer: For pairs of fragments.
        threshold: The least chance for a merge.
        reach: The widest gap between two pieces that are paired.
    """
    fragments = cut_fragments(points, embedding, chances[:, 0], _PURITY)
    regions = Regions.of(fragments, points, embedding, colors, chances)
    near = fragment_pairs(fragments, regions)
    logits = scorer(near.features)
    pieces = _merge(len(regions), near, logits, threshold)
    far = piece_pairs(regions, near, logits, pieces, reach)
    return Linked(fragments, regions, near, pieces, far)


def join(linked: Linked, scorer: Scorer, threshold: float) -> np.ndarray:
    """(F,) each fragment's neuron."""
    count = linked.pieces.max() + 1
    return _merge(count, linked.far, scorer(linked.far.features), threshold)[linked.pieces]


def _merge(count: int, pairs: Pairs, logits: np.ndarray, threshold: float) -> np.ndarray:
    least = float(logit(threshold))
    levels = merge_by_mean(count, pairs.ends, pairs.weights * logits, pairs.weights, least)
    return components(count, pairs.ends[levels > least])


def share_overlaps(linked: Linked, neurons: np.ndarray, threshold: float) -> sparse.csr_array:
    """(F, neurons) bool: each neuron also takes the likely overlaps that it runs into."""
    count, touching = len(neurons), linked.fragments.touching
    members = sparse.csr_array((np.ones(count, bool), (np.arange(count), neurons)))
    is_overlap = linked.regions.chances[:, 1] > threshold
    # Or a speck within an overlap would grow into a copy of it.
    runs_in = np.bincount(neurons, ~is_overlap) > np.bincount(neurons, is_overlap)
    steps = np.concatenate([touching, touching[:, ::-1]])
    into, out_of = steps[is_overlap[steps[:, 0]]].T
    step = sparse.csr_array((np.ones(len(into), bool), (into, out_of)), (count, count))
    for _ in range(_OVERLAP_STEPS):
        members = members + (step @ members) * runs_in[None]
    return members.tocsr()


def paint(
    shape: tuple[int, ...], voxels: np.ndarray, fragments: Fragments, members: sparse.csr_array
) -> Instances:
    at, neuron = members[fragments.of_voxel].nonzero()
    return Instances.from_pairs(shape, neuron, voxels[at])
