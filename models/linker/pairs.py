"""Which regions may belong together, and the numbers by which a network decides that.

No number depends on which of the two comes first, on the order of the channels or on the axes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..merging import distinct_pairs
from .fragments import Fragments
from .regions import Regions

FRAGMENT_FEATURES, PIECE_FEATURES = 30, 18

Scorer = Callable[[np.ndarray], np.ndarray]  # from (P, features) to (P,) logits for "one neuron"

_AT_ONCE = 2**19  # pairs
_NEIGHBORS, _NEAR = 32, 10.0
_LANDMARK_CELL, _LEAST_TO_BRIDGE = 6, 30  # in voxels a side, and in voxels
_DARK = 0.004  # about the background's noise, below which ratios of colors mean nothing
_NO_EVIDENCE = -8.0  # a logit
# Pieces are far larger in a volume than in a training crop. Past these, more makes no difference.
_LARGE, _BROAD = 1000, 300


@dataclass(frozen=True)
class Pairs:
    """P pairs of regions.

    Attributes:
        ends: (P, 2) the regions, the lower one first.
        describe: Gives the features of a stretch of them.
        weights: (P,) how much each counts when evidence is pooled.
        contacts: (P,) the pairs of their voxels that touch.
    """

    ends: np.ndarray
    describe: Callable[[slice], list[np.ndarray]]
    weights: np.ndarray
    contacts: np.ndarray

    @cached_property
    def features(self) -> np.ndarray:
        """(P, features) float32."""
        return _stacked(self.describe(slice(None)))

    def logits(self, scorer: Scorer) -> np.ndarray:
        """The features of very many pairs would not fit into memory at once."""
        if len(self.ends) <= _AT_ONCE:
            return scorer(self.features)
        spans = (slice(at, at + _AT_ONCE) for at in range(0, len(self.ends), _AT_ONCE))
        return np.concatenate([scorer(_stacked(self.describe(span))) for span in spans])


def fragment_pairs(fragments: Fragments, own: Regions) -> Pairs:
    """Each fragment with its nearest ones, whether they touch or not."""
    count = len(own)
    nearest = KDTree(own.centers).query(own.centers, _NEIGHBORS + 1, distance_upper_bound=_NEAR)[1]
    one, rank = np.nonzero((nearest < count) & (nearest != np.arange(count)[:, None]))
    listed = np.concatenate([fragments.touching, np.stack([one, nearest[one, rank]], axis=1)])
    ends, which = distinct_pairs(listed)
    contacts = np.bincount(which[: len(fragments.contacts)], fragments.contacts, len(ends))

    # One fragment is too small to have a direction, and too noisy to have a color.
    alike = np.exp(-(_distance(own.embedding, fragments.touching) ** 2))
    members = sparse.coo_array((alike, tuple(fragments.touching.T)), (count, count))
    around = own.pooled((members + members.T + sparse.eye_array(count)).tocsr())

    def describe(span: slice) -> list[np.ndarray]:
        return [
            _distance(own.centers, ends[span]) / 4,
            np.log1p(contacts[span]) / 2,
            *_appearance(own, ends[span]),
            *_certainty(own, ends[span]),
            *_appearance(around, ends[span]),
            *_shape(around, ends[span], own.centers),
        ]

    return Pairs(ends, describe, own.sizes[ends].prod(axis=1), contacts)


def piece_pairs(
    fragments: Regions, near: Pairs, logits: np.ndarray, labels: np.ndarray, reach: float
) -> Pairs:
    """Each piece with all that come within `reach` of it.

    Args:
        fragments: What the pieces are made of.
        near: The pairs of those.
        logits: (P,) their scores.
        labels: (F,) each fragment's piece.
        reach: In voxels.
    """
    pieces = fragments.merged(labels)
    far = _within_reach(fragments.centers, labels, pieces.sizes, reach)
    between = labels[near.ends[:, 0]] != labels[near.ends[:, 1]]
    listed = np.concatenate([near.ends[between], far])
    ends, which = distinct_pairs(labels[listed])
    gaps = np.full(len(ends), np.inf)
    np.minimum.at(gaps, which, _distance(fragments.centers, listed))

    scored = which[: between.sum()]
    weights, total, contacts = (
        np.bincount(scored, each[between], len(ends))
        for each in (near.weights, near.weights * logits, near.contacts)
    )
    best = np.full(len(ends), _NO_EVIDENCE)
    np.maximum.at(best, scored, logits[between])

    def describe(span: slice) -> list[np.ndarray]:
        return [
            gaps[span] / 8,
            weights[span] > 0,
            total[span] / np.maximum(weights[span], 1) / 4,
            best[span] / 4,
            np.log1p(np.minimum(contacts[span], _BROAD)) / 2,
            *_appearance(pieces, ends[span]),
            *_certainty(pieces, ends[span]),
        ]

    return Pairs(ends, describe, pieces.sizes[ends].prod(axis=1) * np.exp(-gaps / 3), contacts)


def _within_reach(
    centers: np.ndarray, labels: np.ndarray, sizes: np.ndarray, reach: float
) -> np.ndarray:
    """(P, 2) fragments of different pieces. One stands for all of its piece in a small cell."""
    cells = np.column_stack([labels, centers // _LANDMARK_CELL]).astype(np.int64)
    keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
    landmarks = np.unique(keys, return_index=True)[1]
    landmarks = landmarks[sizes[labels[landmarks]] >= _LEAST_TO_BRIDGE]
    found = landmarks[KDTree(centers[landmarks]).query_pairs(reach, output_type="ndarray")]
    return found[labels[found[:, 0]] != labels[found[:, 1]]]


def _appearance(regions: Regions, ends: np.ndarray) -> list[np.ndarray]:
    gray = regions.colors.sum(axis=1)
    chromaticity = np.sqrt(regions.colors / (gray[:, None] + 1e-4))
    logs = np.log(regions.colors + _DARK).T
    ratios = logs[:, ends[:, 0]] - logs[:, ends[:, 1]]
    rise, fall = ratios.max(axis=0), -ratios.min(axis=0)
    return [
        _distance(regions.embedding, ends) / 2,
        4 * _distance(chromaticity, ends),
        2 * ratios.std(axis=0),
        *_sorted(rise, fall),  # one is about 0 where another neuron's light is added to this one's
        *_sorted(*np.log(gray + 2.5 * _DARK)[ends.T] + 2),
    ]


def _certainty(regions: Regions, ends: np.ndarray) -> list[np.ndarray]:
    foreground, overlap = regions.chances.T
    sizes = np.log(np.minimum(regions.sizes, _LARGE)) / 2 - 1.5
    values = (sizes, 6 * (foreground - 0.8), 10 * overlap)
    return [column for each in values for column in _sorted(*each[ends.T])]


def _shape(regions: Regions, ends: np.ndarray, centers: np.ndarray) -> list[np.ndarray]:
    """How thick and large each is, how well it points at the other, and how parallel they are."""
    covariances = regions.covariances()
    thickness = np.sqrt(np.linalg.eigvalsh(covariances)[:, 0].clip(0))
    a, b = (covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None])[ends.T]
    step = centers[ends[:, 1]] - centers[ends[:, 0]]
    step /= np.linalg.norm(step, axis=1, keepdims=True) + 1e-6
    along = [np.einsum("pi,pij,pj->p", step, each, step) for each in (a, b)]
    return [
        *_sorted(*(2 * thickness[ends.T] - 3)),
        *_sorted(*(np.log(regions.sizes)[ends.T] - 5)),
        *_sorted(*(5 * each - 2 for each in along)),
        10 * (a * b).sum(axis=(1, 2)) - 4,
        _distance(regions.centers, ends) / 4,
    ]


def _distance(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    apart = values[ends[:, 0]] - values[ends[:, 1]]
    return np.sqrt(np.einsum("pi,pi->p", apart, apart))


def _sorted(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    return [np.minimum(a, b), np.maximum(a, b)]


def _stacked(columns: list[np.ndarray]) -> np.ndarray:
    return np.array(columns, np.float32).T
