"""Where a flood starts in training."""

import numpy as np
from scipy.spatial import KDTree

from fisbe_train.data.centers import Centers
from fisbe_train.data.index import SampleIndex
from fisbe_train.errors import check_range

_BIN_EDGES = (
    0.01,
    0.02,
    0.03,
    0.04,
    0.05,
    0.06,
    0.075,
    0.1,
    0.2,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
)
_MOST_VOXELS_COUNTED = 20_000


class BalancedCenters(Centers):
    """On neurons, evenly over bins of how much of its neighborhood a voxel's neuron fills.

    So thin neurites are drawn as often as somas. Overlaps are left out where possible, as a seed
    there does not say which neuron is meant.

    Args:
        radius: How far the neighborhood, a cube, reaches.
    """

    def __init__(self, radius: int = 16) -> None:
        check_range("data.centers.radius", radius, 1)
        self.radius = radius
        self._bins: dict[SampleIndex, list[np.ndarray]] = {}

    def draw(self, index: SampleIndex, rng: np.random.Generator) -> np.ndarray:
        if index not in self._bins:
            self._bins[index] = self._sort_into_bins(index)
        bins = self._bins[index]
        voxel = rng.choice(bins[rng.integers(len(bins))])
        return np.array(np.unravel_index(voxel, index.neurons.shape))

    def _sort_into_bins(self, index: SampleIndex) -> list[np.ndarray]:
        def points(voxels: np.ndarray) -> np.ndarray:
            return np.stack(np.unravel_index(voxels, index.neurons.shape), axis=1)

        shares = []
        for voxels, anchors in zip(index.neurons, index.anchors):
            some = np.random.default_rng(0).permutation(voxels)[:_MOST_VOXELS_COUNTED]
            counts = KDTree(points(some)).query_ball_point(
                points(anchors), self.radius, p=np.inf, return_length=True
            )
            shares.append(counts * len(voxels) / len(some) / (2 * self.radius + 1) ** 3)
        anchors, bins = index.anchors.voxels, np.digitize(np.concatenate(shares), _BIN_EDGES)
        single = ~np.isin(anchors, index.neurons.overlap_voxels())
        if single.any():
            anchors, bins = anchors[single], bins[single]
        return [anchors[bins == number] for number in np.unique(bins)]
