from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage

from fisbe_train.models.affinities.malis import malis_weights

OFFSETS = [(-1, 0, 0), (0, -1, 0), (0, 0, -1)]


def brute_force(affinities, labels, known):
    """For each pair of voxels, find the maximin edge by Floyd and Warshall's algorithm."""
    flat = np.zeros(labels.size, int)
    for label in np.unique(labels[labels > 0]):
        parts = ndimage.label(labels == label)[0].ravel()
        flat[parts > 0] = parts[parts > 0] + flat.max()
    edges = {}
    for k, *voxel in np.argwhere(known):
        ends = np.transpose([voxel, np.add(voxel, OFFSETS[k])])
        edges[affinities[k, *voxel]] = (k, *voxel), np.ravel_multi_index(ends, labels.shape)
    weights = np.zeros((2, *affinities.shape))
    for negative in (0, 1):
        best = np.full((labels.size,) * 2, -1.0)
        for value, (_, (a, b)) in edges.items():
            within = flat[a] == flat[b] > 0
            best[a, b] = best[b, a] = [[0, value], [value, 1]][negative][int(within)]
        for via in range(labels.size):
            best = np.maximum(best, np.minimum(best[:, [via]], best[via]))
        for a, b in combinations(np.flatnonzero(flat), 2):
            if (flat[a] != flat[b]) == negative and best[a, b] in edges:
                weights[negative][edges[best[a, b]][0]] += 1
    return weights


def within(shape):
    known = np.ones((3, *shape), bool)
    known[0, 0] = known[1, :, 0] = known[2, :, :, 0] = False
    return known


@pytest.mark.parametrize("seed", range(12))
def test_the_weights_are_those_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    labels, known = rng.choice([0, 1, 1, 2, 2, 5], (2, 3, 5)), within((2, 3, 5))
    known[:, 1, 1, 2] &= labels[1, 1, 2] > 0  # some edges in the background are not known
    affinities = rng.uniform(0.01, 0.99, known.shape)
    found = malis_weights(affinities, labels, known, OFFSETS)
    assert np.array_equal(found, brute_force(affinities, labels, known))


def test_a_line_of_two_neurons():
    labels = np.array([[[1, 1, 1, 0, 2, 2]]])
    affinities = np.zeros((3, 1, 1, 6))
    affinities[2] = [0, 0.9, 0.2, 0.7, 0.6, 0.1]
    positive, negative = malis_weights(affinities, labels, within(labels.shape), OFFSETS)
    assert positive[2].ravel().tolist() == [0, 1, 2, 0, 0, 1]
    assert negative[2].ravel().tolist() == [0, 0, 0, 0, 6, 0]
