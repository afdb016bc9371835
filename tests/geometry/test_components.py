import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from fisbe_train import connected_components

from helpers import as_sets

sides = st.integers(1, 9)


@given(st.integers(0, 10**6), st.tuples(sides, sides, sides), st.integers(0, 30))
def test_components_equal_scipys(seed, shape, percent):
    mask = np.random.default_rng(seed).random(shape) < percent / 100
    labels, count = ndimage.label(mask, np.ones((3, 3, 3)))
    expected = [np.flatnonzero(labels == label) for label in range(1, count + 1)]
    assert as_sets(connected_components(shape, np.flatnonzero(mask))) == as_sets(expected)
