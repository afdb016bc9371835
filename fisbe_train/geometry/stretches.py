"""The stretches that neurons were joined from, and how sure the model was of each join."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fisbe_train.geometry.instances import Instances


@dataclass(frozen=True, eq=False)
class StretchGraph:
    """Short parts of neurites, each nearly always in one neuron, and the joins between them.

    Attributes:
        stretches: They do not overlap, and their ids count from 1. Some are in no neuron.
        joins: (E, 2) the stretches, as indices.
        probabilities: (E,) of the two being in one neuron.
        made: (E,) bool. The others were weighed, and left open.
        places: (E, 2, 3) the z, y and x of each join's two ends, in voxels.
    """

    stretches: Instances
    joins: np.ndarray
    probabilities: np.ndarray
    made: np.ndarray
    places: np.ndarray

    def members(self, neurons: Instances) -> sparse.csr_array:
        """(stretches, neurons) bool: whether most of a stretch lies in a neuron."""
        stretches = self.stretches
        voxel, neuron = neurons.locate(stretches.voxels)
        places, shape = (stretches.owners()[voxel], neuron), (len(stretches), len(neurons))
        shares = sparse.csr_array((1 / stretches.sizes[places[0]], places), shape)
        return shares > 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Joined(Instances):
    """Neurons that keep their stretches, and (N,) each one's probability of being right."""

    graph: StretchGraph
    confidence: np.ndarray

    @classmethod
    def of(cls, neurons: Instances, graph: StretchGraph, confidence: np.ndarray) -> Joined:
        return cls(neurons.shape, neurons.voxels, neurons.offsets, neurons.ids, graph, confidence)

    def select(self, keep: np.ndarray) -> Instances:
        return Joined.of(super().select(keep), self.graph, self.confidence[keep])


def stretches_of(instances: Instances) -> StretchGraph | None:
    return instances.graph if isinstance(instances, Joined) else None
