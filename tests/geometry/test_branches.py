import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fisbe_train.geometry.branches import branches_at
from fisbe_train.geometry.neuron_trees import trace_neuron
from fisbe_train.geometry.thinning import skeletonize

from helpers import blobs, instances


def cut(masks):
    found = instances(masks)
    points = np.stack(np.unravel_index(found.voxels, found.shape), axis=1)
    return points, found.owners(), branches_at(found, points, found.owners())


def test_a_cross_has_four_arms_whatever_its_bumps():
    mask = np.zeros((7, 41, 41), bool)
    mask[2:5, 19:22] = mask[2:5, :, 19:22] = mask[2:5, 22:24, 6:9] = True
    points, _, labels = cut([mask])
    _, y, x = points.T
    arms = [set(labels[each]) for each in (x < 17, x > 23, y < 17, y > 24)]
    assert sorted(arm.pop() for arm in arms if len(arm) == 1) == [0, 1, 2, 3]


def test_a_long_branch_is_cut_evenly():
    sizes = np.bincount(cut([np.pad(np.ones((1, 1, 100), bool), 2)])[2])
    assert sizes.tolist() == [20] * 5


@given(st.integers(0, 999))
def test_no_branch_lies_in_two_instances(seed):
    _, owners, labels = cut(blobs(seed, 3))
    assert len(set(zip(owners, labels))) == labels.max() + 1


def traced(mask, size=1.0, links=None):
    found = instances([mask])
    return trace_neuron(mask.shape, found[0], skeletonize(found)[0], np.full(3, size), links)


@given(st.integers(0, 999), st.sampled_from([0.3, 1, 3]))
def test_a_neuron_is_one_tree_whatever_its_pieces(seed, size):
    tree = traced(blobs(seed, 1, fill=0.1 + seed % 4 / 10)[0], size)
    assert tree.parents[0] == -1
    assert ((tree.parents[1:] >= 0) & (tree.parents[1:] < np.arange(1, len(tree.parents)))).all()


def test_a_rough_soma_is_the_root_and_one_node_and_a_bouton_is_none():
    z, y, x = np.indices((31, 31, 90)) - 15
    rough = np.random.default_rng(0).normal(0, 0.7, z.shape)
    fiber = (z**2 + y**2 <= 2) & (x > 0)
    tree = traced(fiber | (np.sqrt(z**2 + y**2 + x**2) + rough < 11), 0.44)
    assert tree.has_soma and np.abs(tree.points[0] / 0.44 - 15).max() <= 2
    assert (np.linalg.norm(tree.points - tree.points[0], axis=1) < 10 * 0.44).sum() == 1
    assert np.bincount(tree.parents[1:]).max() == 1
    assert not traced(fiber | (z**2 + y**2 + x**2 < 16), 0.44).has_soma


def test_bristles_go_and_twigs_stay():
    mask = np.zeros((9, 30, 60), bool)
    mask[2:7, 2:7] = True
    mask[4, 7:8, 10:50:7] = mask[4, 7:20, 28] = True
    tree = traced(mask)
    assert (np.bincount(tree.parents[1:], minlength=len(tree.parents)) == 0).sum() == 2
    assert tree.length == pytest.approx(56 + 15, abs=5)


def test_a_gap_is_bridged_along_a_link_and_else_where_it_is_narrowest():
    mask = np.zeros((3, 20, 40), bool)
    for x in range(40):
        mask[1, 1, x] = mask[1, 6 + x // 4, x] = True

    def bridge(tree):
        steps = np.linalg.norm(tree.points[1:] - tree.points[tree.parents[1:]], axis=1)
        return tree.points[1 + steps.argmax(), 2]

    assert bridge(traced(mask)) < 5
    assert bridge(traced(mask, links=np.array([[[1, 1, 38], [1, 15, 38]]]))) > 35
