import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fisbe_train.geometry.instances import Instances

from helpers import blobs, instances, masks_of


@given(st.integers(0, 10**6))
def test_locate_finds_every_instance_at_every_point(seed):
    masks = blobs(seed, 4)
    points = np.random.default_rng(seed).integers(masks[0].size, size=200)
    found = np.zeros((4, 200), int)
    point, instance = instances(masks).locate(points)
    np.add.at(found, (instance, point), 1)
    assert np.array_equal(found, masks.reshape(4, -1)[:, points])


def test_overlap_voxels_are_those_in_several_instances():
    masks = blobs(0, 4)
    assert np.array_equal(instances(masks).overlap_voxels(), np.flatnonzero(masks.sum(0) > 1))


def test_larger_than_is_strict_and_keeps_ids():
    kept = Instances.from_voxels((1, 1, 9), [[0, 1], [2, 3, 4], [5]]).larger_than(2)
    assert kept.ids.tolist() == [2]
    assert kept[0].tolist() == [2, 3, 4]


def test_pairs_may_repeat_and_come_in_any_order():
    found = Instances.from_pairs((1, 1, 5), np.array([7, 3, 7, 7]), np.array([4, 4, 0, 4]))
    assert masks_of(found).reshape(2, 5).tolist() == [[0, 0, 0, 0, 1], [1, 0, 0, 0, 1]]
