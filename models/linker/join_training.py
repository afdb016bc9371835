"""How the join network learns: from the graphs that its own joins lead to, on whole volumes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch.nn import functional

from .evidence import Evidence
from .join_network import Graph, JoinNetwork
from .rounds import Rounds
from .scene import Scene

_IN_A_NEURON = 0.25  # of a group's voxels. A found mask can be thicker than the labeled one
_NEARLY_AS_MUCH = 0.6  # as its main neuron: then a group belongs to another as well
_THINNER = 1.4  # a neuron counts as wholly found if its found mask is thinner by this factor
_WHOLE_NEURON = 0.7  # the overlap with a neuron, along their cable, that makes a group right
_LARGE = 3000  # voxels, past which a mistake weighs no more
_FULL_FRAGMENT = 30  # voxels. A larger one is thicker, and no longer
_GRAPHS_IN_A_STEP, _PAIRS_IN_A_GRAPH = 8, 1000
_SCENES_KEPT, _PAIRS_KEPT = 24, 400_000


@dataclass(frozen=True)
class Truth:
    """The labels of F fragments, for N neurons.

    Attributes:
        shares: (F, N) each fragment's voxels in each neuron.
        labeled: (F,) its voxels in any.
        found: (N,) how much of each neuron is in fragments, from 0 to 1.
        partly: Whether an unlabeled fragment may still be a neurite.
    """

    shares: sparse.csr_array
    labeled: np.ndarray
    found: np.ndarray
    partly: bool

    @classmethod
    def of(
        cls, fragments: np.ndarray, labels: np.ndarray, sizes: np.ndarray, partly: bool
    ) -> "Truth":
        """From (V,) each voxel's fragment, its (V, L) neurons, and the voxels of each label."""
        voxel, layer = np.nonzero(labels)
        places, shape = (fragments[voxel], labels[voxel, layer]), (fragments.max() + 1, len(sizes))
        shares = sparse.csr_array((np.ones(len(voxel)), places), shape)
        found = np.minimum(_THINNER * shares.sum(axis=0) / sizes.clip(1), 1)
        return cls(shares, np.bincount(fragments, labels[:, 0] > 0), found, partly)


class Targets(NamedTuple):
    """(E,) for the pairs, and (G, 3) for the groups, each with its weights."""

    same: torch.Tensor
    pair_weights: torch.Tensor
    of_groups: torch.Tensor
    group_weights: torch.Tensor


def targets_of(scene: Scene, truth: Truth, groups: np.ndarray, evidence: Evidence) -> Targets:
    sizes, rows = evidence.sizes, np.arange(len(evidence.sizes))
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    shares = (members @ truth.shares).toarray()
    owner, most = shares.argmax(axis=1), shares.max(axis=1)
    is_neurite = members @ truth.labeled > _IN_A_NEURON * sizes
    belongs = (shares >= _NEARLY_AS_MUCH * most[:, None]) & is_neurite[:, None]
    is_overlap = is_neurite & (shares.sum(axis=1) - members @ truth.labeled > 0.4 * most)

    by_size = np.argsort(sizes[evidence.ends], axis=1, stable=True)
    small, large = np.take_along_axis(evidence.ends, by_size, axis=1).T
    same = belongs[small, owner[large]] & is_neurite[large]
    # A labeled neuron is labeled whole, so what is unlabeled is no part of it.
    is_known = is_neurite | (not truth.partly)
    weights = np.sqrt(np.minimum(sizes, _LARGE) / _LARGE)
    pair_weights = weights[small] * (is_known[small] | is_known[large])

    cable = np.minimum(scene.fragments.sizes, _FULL_FRAGMENT)
    is_in = truth.shares.multiply(1 / scene.fragments.sizes[:, None]) > _IN_A_NEURON
    own = (members @ is_in.multiply(cable[:, None])).toarray()
    precision = own[rows, owner] / (members @ cable)
    recall = own[rows, owner] / own.sum(axis=0).clip(1)[owner] * truth.found[owner]
    is_whole = 2 * precision * recall > _WHOLE_NEURON * (precision + recall)

    of_groups = np.stack([is_neurite, is_overlap, is_whole], axis=1)
    group_weights = np.repeat((weights * is_known)[:, None], of_groups.shape[1], axis=1)
    arrays = (same, pair_weights, of_groups, group_weights)
    return Targets(*(torch.from_numpy(each.astype(np.float32)) for each in arrays))


def part_of(graph: Graph, targets: Targets, pairs: torch.Tensor) -> tuple[Graph, Targets]:
    """Some of the pairs, with the groups at their ends."""
    groups, ends = graph.ends[pairs].unique(return_inverse=True)
    same, pair_weights, of_groups, group_weights = targets
    return (
        Graph(ends, graph.of_groups[groups], graph.of_pairs[pairs], graph.of_ends[pairs]),
        Targets(same[pairs], pair_weights[pairs], of_groups[groups], group_weights[groups]),
    )


class JoinTraining:
    """Plays the rounds of one volume after another, a round a step, and keeps their graphs.

    A step learns from the newest graph and from some earlier ones. So the network meets the
    groups that its own mistakes make. Of a large graph it takes a part, which bounds its cost.
    """

    def __init__(self, network: JoinNetwork, reach: float, threshold: float, seed: int) -> None:
        self.network, self.reach, self.threshold = network, reach, threshold
        self.rng = np.random.default_rng(seed)
        self.scenes: list[tuple[Scene, Truth]] = []
        self._unplayed = 0
        self._playing: tuple[Rounds, Truth] | None = None
        self._kept: list[tuple[Graph, Targets]] = []

    def add(self, scene: Scene, truth: Truth) -> None:
        self.scenes = [*self.scenes, (scene, truth)][-_SCENES_KEPT:]
        self._unplayed = min(self._unplayed + 1, len(self.scenes))

    def losses(self) -> dict[str, torch.Tensor]:
        """Of one step. There must be a scene."""
        newest = self._play_a_round()
        earlier = self.rng.permutation(len(self._kept))[: _GRAPHS_IN_A_STEP - 1]
        graphs, targets = zip(newest, *(self._kept[at] for at in earlier))
        of_pairs, of_groups = self.network(Graph.batch(graphs))
        self._keep(newest)
        wanted = Targets(*(torch.cat(each).to(of_pairs.device) for each in zip(*targets)))
        return {
            "join_loss": _loss(of_pairs, wanted.same, wanted.pair_weights),
            "group_loss": _loss(of_groups, wanted.of_groups, wanted.group_weights),
        }

    def _play_a_round(self) -> tuple[Graph, Targets]:
        rounds, truth = self._playing or self._next_scene()
        network = self.network
        network.steps += 1
        network.crowding += (rounds.scene.crowding - network.crowding) / network.steps
        graph = Graph.of(rounds.evidence)
        example = graph, targets_of(rounds.scene, truth, rounds.groups, rounds.evidence)
        if len(graph.ends) > _PAIRS_IN_A_GRAPH:
            places = rounds.scene.fragments.centers[rounds.candidates.closest].mean(axis=1)
            distances = np.linalg.norm(places - self.rng.choice(places), axis=1)
            example = part_of(*example, torch.from_numpy(distances.argsort()[:_PAIRS_IN_A_GRAPH]))
        with torch.no_grad():
            probabilities = network(graph)[0].sigmoid().cpu().numpy()
        self._playing = (rounds, truth) if rounds.advance(probabilities) else None
        return example

    def _next_scene(self) -> tuple[Rounds, Truth]:
        at = -self._unplayed if self._unplayed else int(self.rng.integers(len(self.scenes)))
        self._unplayed = max(0, self._unplayed - 1)
        scene, truth = self.scenes[at]
        return Rounds(scene, self.reach, self.threshold), truth

    def _keep(self, example: tuple[Graph, Targets]) -> None:
        """Large graphs go first. The small ones of the last rounds decide most."""
        self._kept.append(example)
        pairs = np.array([len(graph.ends) + 100 for graph, _ in self._kept])
        while pairs.sum() > _PAIRS_KEPT and len(pairs) > _GRAPHS_IN_A_STEP:
            at = self.rng.choice(len(pairs), p=pairs / pairs.sum())
            del self._kept[at]
            pairs = np.delete(pairs, at)


def _loss(logits: torch.Tensor, targets: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
    """The weights follow the sizes alone, which the network sees. So it stays calibrated."""
    total = functional.binary_cross_entropy_with_logits(logits, targets, weights, reduction="sum")
    return total / weights.sum().clamp(min=1)
