"""The output of a network that makes no mistake: the assembly's upper bound."""

import numpy as np

from fisbe_train.geometry.instances import Instances, find_sorted
from fisbe_train.models.ppp.patches import Patches


def perfect_patches(neurons: Instances, size: int = 7) -> Patches:
    voxels, counts = np.unique(neurons.voxels, return_counts=True)
    values = np.zeros((len(voxels), size**3), np.uint8)
    padded = np.add(neurons.shape, size)  # so that no offset wraps around to another row
    steps = np.ravel_multi_index(tuple(np.indices((size,) * 3).reshape(3, -1)), padded)
    for neuron in neurons:
        own = np.ravel_multi_index(np.unravel_index(neuron, neurons.shape), padded)
        rows = np.searchsorted(voxels, neuron)
        for column, step in enumerate(steps - steps[len(steps) // 2]):
            values[rows, column] = 255 * (find_sorted(own, own + step) >= 0)
    return Patches(neurons.shape, voxels, np.ones(len(voxels)), (counts > 1) * 1.0, values)
