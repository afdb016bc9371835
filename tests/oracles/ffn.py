"""A network that makes no mistake: the upper bound of seeding and flooding."""

import numpy as np
from scipy.special import logit

from fisbe_train.geometry.instances import Instances
from fisbe_train.models.ffn.filling import Update
from fisbe_train.models.ffn.flood import SEED, UNSEEN, Flood, Point


def perfect_update(neurons: Instances) -> Update:
    """In each field of view, the mask of the neuron at the flood's seed."""
    points = [np.stack(np.unravel_index(voxels, neurons.shape), axis=1) for voxels in neurons]

    def update(floods: list[Flood], centers: list[Point], before: np.ndarray) -> np.ndarray:
        logits, side = np.full_like(before, logit(UNSEEN)), before.shape[1]
        for flood, center, field in zip(floods, centers, logits):
            seed = np.atleast_1d(np.ravel_multi_index(flood.seed, neurons.shape))
            for neuron in neurons.locate(seed)[1][:1]:
                corner = np.subtract(center, side // 2)
                planes = np.searchsorted(points[neuron][:, 0], (corner[0], corner[0] + side))
                near = points[neuron][planes[0] : planes[1]] - corner
                field[tuple(near[((near >= 0) & (near < side)).all(axis=1)].T)] = logit(SEED)
        return logits

    return update
