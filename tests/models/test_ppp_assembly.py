from collections import defaultdict
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fisbe_train import parallel
from fisbe_train.metrics.scoring import Evaluation
from fisbe_train.models.ppp.assembly import assemble
from fisbe_train.models.ppp.consensus import FULL, NO_VOTE, find_consensus, rank_patches, restrict
from fisbe_train.models.ppp.cover import cover_foreground
from fisbe_train.models.ppp.graph import Graph, build_graph, mutex_watershed, positive_components
from fisbe_train.models.ppp.patches import Patches, VoxelSet
from fisbe_train.storage.containers import GROUND_TRUTH, open_array
from fisbe_train.storage.labels import read_instances

from helpers import as_sets, instances
from oracles.ppp import perfect_patches
from toy_volumes import simulate


class Slow:
    """Random patches, and the first steps written as the paper states them."""

    def __init__(self, size, threshold):
        rng, shape = np.random.default_rng(size), (7, 9, 10)
        voxels = np.sort(rng.choice(np.prod(shape), 70, replace=False))
        values = rng.integers(1, 256, (70, size**3), dtype=np.uint8)
        values[:, size**3 // 2] = 255
        self.patches = Patches(shape, voxels, np.ones(70), np.zeros(70), values)
        self.voxels, self.t = VoxelSet.of(voxels, shape, size), threshold
        where = np.array(np.unravel_index(voxels, shape)).T
        self.seen = [
            {
                j: patch.reshape((size,) * 3)[tuple(point - center + size // 2)] / 255
                for j, point in enumerate(where)
                if np.abs(point - center).max() <= size // 2
            }
            for center, patch in zip(where, values)
        ]
        self.pairs = [
            (i, j)
            for i, j in combinations(range(70), 2)
            if np.abs(where[i] - where[j]).max() < size
        ]

    def consensus(self):
        votes, t = defaultdict(list), self.t
        for patch in self.seen:
            for i, j in combinations(patch, 2):
                b, a = sorted((patch[i], patch[j]))
                if b > t:
                    votes[i, j].append((a * b - t * t) / (1 - t * t))
                elif a > t:
                    votes[i, j].append(min(0, -(a * (1 - b) - t * t) / (1 - t * t)))
        return [FULL * np.mean(votes[pair]) if pair in votes else NO_VOTE for pair in self.pairs]

    def rank(self, patch, consensus):
        signs = {pair: sum(patch[k] > self.t for k in pair) for pair in combinations(patch, 2)}
        terms = [consensus[pair] * (1 if n == 2 else -1) for pair, n in signs.items() if n]
        return np.mean(terms or [0]) / FULL


def split(lists):
    return [set(part.tolist()) for part in np.split(lists.items, lists.start[1:-1])]


@pytest.mark.parametrize(("size", "threshold"), list(product((3, 5, 7), (0.31, 0.5, 0.81))))
def test_each_step_equals_its_slow_version(size, threshold):
    slow = Slow(size, threshold)
    values = restrict(slow.patches, np.arange(70), slow.voxels)
    consensus = find_consensus(slow.voxels, values, threshold)
    assert consensus.items.tolist() == pytest.approx(slow.consensus(), abs=0.53)

    voted = {pair: int(c) for pair, c in zip(slow.pairs, consensus.items) if c != NO_VOTE}
    ranks = rank_patches(slow.voxels, values, consensus, threshold)
    assert ranks == pytest.approx([slow.rank(patch, voted) for patch in slow.seen])

    wanted = np.arange(70) % 3 > 0
    chosen = cover_foreground(slow.patches, np.argsort(-ranks), slow.voxels, wanted, threshold)
    members, targets = split(chosen), set(np.flatnonzero(wanted))
    whole = [{j for j, value in patch.items() if value > threshold} for patch in slow.seen]
    assert targets <= set().union(*members)
    for own in members:
        assert own in whole
        assert (own & targets).difference(*(other for other in members if other is not own))

    expected = {}
    for a, b in combinations(range(len(members)), 2):
        pairs = (tuple(sorted(pair)) for pair in product(members[a], members[b]))
        if between := [voted[pair] for pair in pairs if pair in voted]:
            expected[a, b] = np.mean(between) / FULL
    graph = build_graph(slow.voxels, consensus, chosen)
    assert dict(zip(zip(graph.first, graph.second), graph.weight)) == pytest.approx(expected)


def groups(labels):
    return {frozenset(np.flatnonzero(labels == label).tolist()) for label in labels}


@given(st.integers(0, 10**6))
def test_mutex_watershed_equals_its_slow_version(seed):
    rng = np.random.default_rng(seed)
    edges = rng.permutation(list(combinations(range(14), 2)))[:45]
    weights = rng.uniform(-1, 1.5, len(edges))
    labels, apart = np.arange(14), []
    for edge in np.argsort(-np.abs(weights)):
        a, b = labels[edges[edge]]
        if weights[edge] < 0:
            apart.append(edges[edge])
        elif not any({a, b} == set(labels[pair]) for pair in apart):
            labels[labels == b] = a
    assert groups(mutex_watershed(Graph(14, *edges.T.copy(), weights))) == groups(labels)


def test_only_mutex_watershed_heeds_a_strong_negative_edge():
    graph = Graph(3, np.array([0, 1, 0]), np.array([1, 2, 2]), np.array([0.8, 0.3, -0.9]))
    assert groups(mutex_watershed(graph)) == {frozenset({0, 1}), frozenset({2})}
    assert len(groups(positive_components(graph))) == 1


@pytest.mark.parametrize("partition", ["mutex_watershed", "components"])
def test_crossing_neurons_come_out_whole_and_overlapping(partition):
    masks = np.zeros((2, 7, 30, 30), bool)
    masks[0, 2:5, 14:16, :] = masks[1, 2:5, :, 14:16] = True
    found = assemble(perfect_patches(instances(masks)), cover="foreground", partition=partition)
    assert as_sets(found) == as_sets(instances(masks))


@pytest.mark.parametrize("cover", ["skeleton", "foreground"])
def test_perfect_patches_of_simulated_neurons(cover):
    neurons = simulate((48, 48, 48), 4, np.random.default_rng(0)).neurons
    assert Evaluation(neurons, assemble(perfect_patches(neurons), cover=cover)).scores()["S"] > 0.9


@pytest.mark.parametrize("cover", ["skeleton", "foreground"])
def test_perfect_patches_of_the_real_crop(cover, real):
    neurons = read_instances(open_array(next(real.glob("*crop.zarr")), None, GROUND_TRUTH))
    assert (
        Evaluation(neurons, assemble(perfect_patches(neurons), cover=cover)).scores()["S"] >= 0.85
    )


def test_the_number_of_threads_changes_nothing(monkeypatch):
    patches, results = Slow(5, 0.5).patches, []
    for cores in (1, 5):
        monkeypatch.setattr(parallel, "usable_cores", lambda cores=cores: cores)
        results.append(as_sets(assemble(patches, cover="foreground")))
    assert results[0] == results[1]


def test_no_foreground_only_overlaps_and_a_vanishing_skeleton():
    bar = np.zeros((1, 6, 6, 20), bool)
    bar[0, 2:4, 2:4, 2:18] = True  # thinning erases it
    patches = perfect_patches(instances(bar))
    assert as_sets(assemble(patches)) == as_sets(instances(bar))
    assert len(assemble(patches, foreground_threshold=1)) == 0
    assert len(assemble(replace(patches, overlap=patches.foreground))) == 0
