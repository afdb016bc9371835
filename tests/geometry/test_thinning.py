import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage import morphology

from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.thinning import skeletonize

from helpers import blobs, instances, masks_of

sides = st.integers(1, 18)


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.tuples(sides, sides, sides) | st.tuples(sides, sides),
    st.floats(0.02, 0.98),
    st.booleans(),
)
def test_thinning_equals_scikit_image(seed, shape, fill, smooth):
    noise = np.random.default_rng(seed).random((3, *shape)) < fill
    masks = blobs(seed, 3, shape, fill) if smooth else noise
    expected = [morphology.skeletonize(mask) for mask in masks]
    assert np.array_equal(masks_of(skeletonize(instances(masks))), expected)


@pytest.mark.parametrize("shape", [(9, 9, 9), (10, 23, 16), (31, 12, 40), (2, 30, 30), (1, 20, 9)])
def test_a_filled_volume_thins_as_in_scikit_image(shape):
    full = np.ones((1, *shape), bool)
    assert np.array_equal(
        masks_of(skeletonize(instances(full)))[0], morphology.skeletonize(full[0])
    )


def test_an_even_bar_can_vanish_and_an_odd_one_leaves_its_axis():
    masks = np.zeros((2, 8, 8, 20), bool)
    masks[0, 2:4, 2:4, 2:18] = masks[1, 2:5, 2:5, 2:18] = True
    even, odd = masks_of(skeletonize(instances(masks)))
    assert not even.any()
    assert odd[3, 3].sum() == odd.sum() > 10


def test_cost_does_not_follow_the_volume():
    side = 10**6
    line = (side // 2 * side + side // 2) * side + np.arange(50)
    assert np.array_equal(skeletonize(Instances.from_voxels((side,) * 3, [line]))[0], line)
