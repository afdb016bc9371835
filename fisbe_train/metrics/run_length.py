"""The expected run length (Januszewski et al. 2018)."""

import numpy as np

from fisbe_train.metrics.skeletons import Skeletons


def expected_run_length(skeletons: Skeletons, segments: np.ndarray) -> float:
    """From a random place on a skeleton, how much of that skeleton is right in the same segment.

    An edge is right if both ends lie in one segment, and that holds no other neuron's node.

    Args:
        skeletons: They have some length.
        segments: (N,) the segment under each node, or −1.
    """
    held = np.unique(np.stack([segments, skeletons.neurons], axis=1), axis=0)[:, 0]
    merging = held[1:][np.diff(held) == 0]
    (a, b), lengths = segments[skeletons.edges.T], skeletons.lengths
    right = (a == b) & (a >= 0) & ~np.isin(a, merging)
    runs = np.bincount(np.unique(a[right], return_inverse=True)[1], lengths[right])
    return float((runs**2).sum() / lengths.sum())
