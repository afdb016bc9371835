"""The trees of a result's neurons, which its SWC files and its table share."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from fisbe_train.export.placement import Placement
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.neuron_trees import NeuronTree, trace_neuron
from fisbe_train.geometry.stretches import stretches_of
from fisbe_train.geometry.thinning import skeletonize
from fisbe_train.storage.metadata import FISBE_VOXEL_SIZE, offset_of


@lru_cache(maxsize=1)
def trace(instances: Instances, place: Placement) -> dict[int, NeuronTree]:
    """By id, in µm. Without a voxel size, FISBe's is taken. An empty instance has no tree."""
    size = place.voxel_size or FISBE_VOXEL_SIZE
    offset = offset_of(place.corner, size) or 0
    parts = zip(instances.ids.tolist(), instances, skeletonize(instances), _links(instances))
    trees = {
        number: trace_neuron(instances.shape, voxels, skeleton, np.array(size), links)
        for number, voxels, skeleton, links in parts
        if len(voxels)
    }
    return {number: replace(tree, points=tree.points + offset) for number, tree in trees.items()}


def _links(instances: Instances) -> list[np.ndarray | None]:
    """For each neuron, the (L, 2, 3) places of the joins that were made within it."""
    if (graph := stretches_of(instances)) is None:
        return [None] * len(instances)
    members = graph.members(instances)
    joins, places = graph.joins[graph.made], graph.places[graph.made]
    within = members[joins[:, 0]].multiply(members[joins[:, 1]]).tocsc()
    return [places[rows] for rows in np.split(within.indices, within.indptr[1:-1])]
