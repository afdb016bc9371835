"""The fragments that a segmentation was merged from, which a proofreader would cut it along."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fisbe_train.geometry.instances import Instances, expand_runs


@dataclass(frozen=True, eq=False)
class Runs:
    """A label volume as stretches of one label along x. It stays small when the volume is full.

    Attributes:
        shape: The volume's (Z, Y, X).
        starts: (R,) flat indices, ascending.
        lengths: (R,).
        labels: (R,) counted from 0.
    """

    shape: tuple[int, ...]
    starts: np.ndarray
    lengths: np.ndarray
    labels: np.ndarray

    @classmethod
    def ordered(cls, shape: tuple[int, ...], *columns: np.ndarray) -> Runs:
        """From starts, lengths and labels in any order."""
        order = np.argsort(columns[0])
        return cls(shape, *(column[order] for column in columns))

    @classmethod
    def of(cls, instances: Instances) -> Runs:
        """Of instances that do not overlap. Each one's label is its id less 1."""
        is_first = np.ones(len(instances.voxels), bool)
        is_first[1:] = np.diff(instances.voxels) != 1
        is_first[instances.offsets[:-1][instances.sizes > 0]] = True
        first = np.flatnonzero(is_first)
        labels = instances.ids[np.searchsorted(instances.offsets, first, "right") - 1] - 1
        lengths = np.diff(first, append=len(is_first))
        return cls.ordered(instances.shape, instances.voxels[first], lengths, labels)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The label at each of some flat indices, or −1."""
        if not len(self.starts):
            return np.full(len(voxels), -1)
        run = np.searchsorted(self.starts, voxels, "right") - 1
        is_in = (run >= 0) & (voxels < self.starts[run] + self.lengths[run])
        return np.where(is_in, self.labels[run], -1)

    def instances(self, groups: np.ndarray | None = None) -> Instances:
        """One instance for each label, or for each of the `groups` that the labels are in."""
        owners = self.labels if groups is None else groups[self.labels]
        order = np.argsort(owners, stable=True)
        voxels = expand_runs(self.starts[order], self.lengths[order])
        return Instances.from_sizes(self.shape, voxels, np.bincount(owners, self.lengths))


@dataclass(frozen=True, eq=False)
class FragmentGraph:
    """Fragments, and an edge between each two that touch.

    Attributes:
        fragments: Their voxels.
        edges: (E, 2) their labels.
        affinities: (E,) from 0 to 1. Under any lower threshold, the two are in one segment.
        threshold: The one that gave the segmentation.
    """

    fragments: Runs
    edges: np.ndarray
    affinities: np.ndarray
    threshold: float

    def __len__(self) -> int:
        return int(max(self.fragments.labels.max(initial=-1), self.edges.max(initial=-1))) + 1


@dataclass(frozen=True, eq=False)
class Agglomerated(Instances):
    """Instances that keep the graph that they came from."""

    graph: FragmentGraph


def graph_of(instances: Instances) -> FragmentGraph | None:
    return instances.graph if isinstance(instances, Agglomerated) else None
