"""What each part of the graph stage adds, how true its probabilities are, and what doubts gain.

    python benchmarks/joins.py CHECKPOINT ROOT:SPLIT [ROOT:SPLIT …] [--plot OUT.png]

The U-Net runs once on each sample. Then a simulated proofreader answers from the ground truth.
"""

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

from fisbe_train import Evaluation, Instances, load_model
from fisbe_train.data.catalog import Sample, find_samples
from fisbe_train.data.index import load_index
from fisbe_train.geometry.resampling import resample_instances
from fisbe_train.geometry.stretches import Joined
from fisbe_train.models.linker import graph_model, neurons, scene
from fisbe_train.proofreading.doubts import Doubt, open_doubts
from fisbe_train.proofreading.editing import Proofreading
from fisbe_train.workflows.proofreading import with_all_voxels

from common import conclude, describe, score

IN_A_NEURON = 0.25  # of a stretch's voxels
IN_VIEW = 25  # voxels around a doubt
ANSWERS = (0, 1, 2, 3, 5, 7, 10, 15, 20)


def variants(model: Any) -> dict[str, AbstractContextManager]:
    members = neurons._members
    return {
        "whole": nullcontext(),
        "pieces are not cut into stretches": mock.patch.object(
            scene, "branches_at", lambda instances, points, owners: owners
        ),
        "no gap beyond the nearest fragments": mock.patch.object(model, "reach", 0),
        "nothing is dropped": mock.patch.object(model, "neurite_threshold", 0),
        "no overlap is shared": mock.patch.object(
            neurons, "_members", lambda s, g, overlaps, h: members(s, g, overlaps & False, h)
        ),
        "the piece scorer in the place of the graph network": mock.patch.object(
            graph_model, "_LEAST_STEPS", np.inf
        ),
    }


def true_neurons(stretches: Instances, sample: Sample) -> np.ndarray:
    """(stretches, neurons) bool: its main neuron, and any that holds nearly as much of it."""
    truth = load_index(sample).neurons
    voxel, neuron = truth.locate(stretches.voxels)
    shares = np.zeros((len(stretches), len(truth)))
    np.add.at(shares, (stretches.owners()[voxel], neuron), 1)
    least = np.maximum(0.6 * shares.max(axis=1), IN_A_NEURON * stretches.sizes.clip(1))
    return shares >= least[:, None]


def calibration(found: dict[Sample, Joined]) -> dict[str, bool]:
    joins, sure = [], []
    for sample, each in found.items():
        a, b = true_neurons(each.graph.stretches, sample)[each.graph.joins.T]
        is_known = a.any(axis=1) | b.any(axis=1) | (not sample.partly)
        joins += [*zip(each.graph.probabilities[is_known], (a & b).any(axis=1)[is_known])]
        if not sample.partly:
            comparison = Evaluation(load_index(sample).neurons, each).comparison
            best = np.zeros(len(comparison.predicted))
            np.maximum.at(best, comparison.prediction, comparison.score)
            sure += [*zip(comparison.predicted.confidence, best > 0.7)]
    probabilities, is_right = np.array(joins).T
    shares = {}
    for low, high in ((0.1, 0.5), (0.5, 0.7), (0.7, 0.85), (0.85, 0.95), (0.95, 1)):
        within = (probabilities > low) & (probabilities <= high)
        shares[low] = is_right[within].mean()
        print(f"of {within.sum()} joins from {low} to {high}, {shares[low]:.1%} are right")
    top = [matches for _, matches in sorted(sure, reverse=True)[: len(sure) // 3]]
    return {
        f"{shares[0.85]:.1%} of the joins near 0.9 are right": 0.85 <= shares[0.85] <= 0.95,
        f"{sum(top)} of the {len(top)} surest neurons match, 9 in 10": np.mean(top) >= 0.9,
    }


def is_one_neuron(work: Proofreading, doubt: Doubt, truth: np.ndarray) -> bool:
    """As a proofreader answers: by the two painted parts, around where they meet."""
    is_seen = np.linalg.norm(work.centers - doubt.places.mean(axis=0), axis=1) < IN_VIEW
    is_seen[list(doubt.stretches)] = True
    seen = ([each for each in side if is_seen[each]] for side in doubt.sides(work))
    one, other = (work.graph.stretches.sizes[each] @ truth[each] for each in seen)
    return bool(one.any() and other.any() and one.argmax() == other.argmax())


def proofread(found: dict[Sample, Joined], choose: Callable[[list], Any]) -> list[float]:
    """S after each number of `ANSWERS` for a volume."""
    works = {s: Proofreading(*with_all_voxels(each.graph, each)) for s, each in found.items()}
    truths = {sample: true_neurons(work.graph.stretches, sample) for sample, work in works.items()}
    scores = []
    for count in np.diff(ANSWERS, prepend=0):
        for sample, work in works.items():
            for _ in range(count):
                if doubts := open_doubts(work):
                    doubt = choose(doubts)
                    work.answer(*doubt.stretches, is_one_neuron(work, doubt, truths[sample]))
        scores.append(score(list(found), lambda sample: works[sample].neurons())["S"])
    return scores


def best_of_stretches(sample: Sample, found: Joined) -> Instances:
    stretches = found.graph.stretches
    voxel, neuron = np.nonzero(true_neurons(stretches, sample)[stretches.owners()])
    return Instances.from_pairs(found.shape, neuron, stretches.voxels[voxel])


def proofreading(found: dict[Sample, Joined], plot: Path | None) -> dict[str, bool]:
    rng = np.random.default_rng(0)
    led = proofread(found, lambda doubts: doubts[0])
    at_random = proofread(found, lambda doubts: doubts[rng.integers(len(doubts))])
    best = score(list(found), lambda sample: best_of_stretches(sample, found[sample]))["S"]
    print(f"answers {ANSWERS}\nled {np.round(led, 3)}\nrandom {np.round(at_random, 3)}")
    print(f"the best that the stretches allow: {best:.3f}")
    if plot:
        from matplotlib import pyplot

        pyplot.plot(ANSWERS, led, "o-", label="next doubt")
        pyplot.plot(ANSWERS, at_random, "o-", label="random joins")
        pyplot.axhline(best, color="gray", label="the best that the stretches allow")
        pyplot.gca().set(xlabel="answers a volume", ylabel="S")
        pyplot.legend()
        pyplot.savefig(plot, dpi=80)
    gain, chance = (scores[ANSWERS.index(10)] - scores[0] for scores in (led, at_random))
    closed = gain / (best - led[0])
    return {
        f"ten answers close {closed:.0%} of the gap, at least half": closed >= 0.5,
        f"they gain {gain:.3f}, at least three times {chance:.3f}": gain >= 3 * chance,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("splits", nargs="+")
    parser.add_argument("--plot", type=Path, help="S against the answers. It needs matplotlib")
    options = parser.parse_args()
    places = (each.rsplit(":", 1) for each in options.splits)
    samples = [sample for root, split in places for sample in find_samples(Path(root), split)]
    model = load_model(options.checkpoint)
    with torch.inference_mode():
        inferred = {each: model.infer(model.volume_of(each.image)) for each in samples}

    def assemble(sample: Sample) -> Any:
        return resample_instances(model.assemble(inferred[sample]), sample.image.shape)

    for name, change in variants(model).items():
        with change:
            print(f"{name}: {describe(score(samples, assemble))}", flush=True)
    found = {sample: assemble(sample) for sample in samples}
    conclude(calibration(found) | proofreading(found, options.plot))


if __name__ == "__main__":
    main()
