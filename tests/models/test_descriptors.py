from itertools import combinations

import numpy as np
import pytest
import torch

from fisbe_train.models.affinities import shape_descriptors
from fisbe_train.models.affinities.descriptors import describe, normalized

from helpers import blobs


def by_the_equations(masks, sigma, voxel_size):
    """Equations 3 to 8, voxel by voxel. A voxel is described by the first mask that holds it."""
    shape, size = masks.shape[1:], np.array(voxel_size)
    reach = (3 * sigma / size + 0.5).astype(int)
    steps = np.indices(2 * reach + 1).reshape(len(shape), -1).T - reach
    total = np.exp(-((steps * size) ** 2).sum(axis=1) / (2 * sigma**2)).sum()
    found = np.zeros((*shape, 10 if len(shape) == 3 else 6))
    for voxel in np.argwhere(masks.any(axis=0)):
        others = np.argwhere(masks[masks[:, *voxel].argmax()])
        others = others[(abs(others - voxel) <= reach).all(axis=1)] * size
        window = np.exp(-((others - voxel * size) ** 2).sum(axis=1) / (2 * sigma**2)) / total
        mean = window @ others / window.sum()
        covariance = (others.T * window) @ others / window.sum() - np.outer(mean, mean)
        mixed = [covariance[pair] for pair in combinations(range(len(shape)), 2)]
        found[*voxel] = [window.sum(), *(mean - voxel * size), *np.diag(covariance), *mixed]
    return np.moveaxis(found, -1, 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "sigma", "voxel_size"),
    [
        ((8, 9, 10), 1.5, (1, 1, 1)),
        ((6, 11, 9), 0.06, (0.04, 0.02, 0.025)),
        ((14, 17), 30, (8, 12)),
    ],
)
def test_descriptors_are_those_of_the_papers_equations(seed, shape, sigma, voxel_size):
    masks = blobs(seed, 4, shape, 0.3)
    ids = np.array([3, 2**40, 1, 70000][: len(masks)])
    labels = ids[masks.argmax(axis=0)] * masks.any(axis=0)
    wanted = by_the_equations(np.array([labels == each for each in ids]), sigma, voxel_size)
    found = shape_descriptors(labels, sigma, voxel_size)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-5 * abs(theirs).max())


def test_a_neuron_keeps_its_overlaps_and_its_voxels_beyond_the_output():
    masks = blobs(1, 3, (8, 10, 12), 0.4)
    layers = np.sort(masks * np.array([3, 2, 1])[:, None, None, None], axis=0)[::-1].copy()
    found = describe(torch.from_numpy(layers), [1.0] * 3, (4, 6, 6))
    wanted = by_the_equations(masks, 1.0, (1, 1, 1))[:, 2:6, 2:8, 3:9]
    np.testing.assert_allclose(found, wanted, atol=1e-5)


def test_each_section_can_be_described_by_itself():
    labels = (blobs(2, 3, (3, 12, 12), 0.4) * np.arange(1, 4)[:, None, None, None]).max(axis=0)
    found = describe(torch.from_numpy(labels)[None], [1.0, 1.0], labels.shape)
    for z, section in enumerate(labels):
        np.testing.assert_allclose(found[:, z], shape_descriptors(section, 1), atol=1e-6)


def test_normalized_descriptors_of_a_diagonal_line():
    labels = torch.zeros(1, 1, 21, 21, dtype=torch.int32)
    labels[0, 0] = torch.eye(21)
    found = normalized(describe(labels, [2.0] * 3, (1, 21, 21)))[:, 0]
    assert not found[:, 0, 5].any()
    # Centered; flat along z; half the window's variance along y and x, which go together.
    wanted = [0.5, 0.5, 0.5, 0, 0.5, 0.5, 0.5, 0.5, 1]
    np.testing.assert_allclose(found[1:, 10, 10], wanted, atol=1e-3)
