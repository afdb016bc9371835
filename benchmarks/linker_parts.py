"""What each step of the linker adds: its scores on validation samples with that step left out.

    python benchmarks/linker_parts.py CHECKPOINT ROOT:SPLIT [ROOT:SPLIT …] [--whole_only]

Each row gets the best of a few values for the threshold that its change disturbs most.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fisbe_train import load_model
from fisbe_train.data.catalog import find_samples
from fisbe_train.training.devices import autocast, best_precision

from common import describe, score


class Rule(nn.Module):
    """In the place of a learned scorer."""

    def __init__(self, rule: Callable[[torch.Tensor], torch.Tensor]) -> None:
        super().__init__()
        self.rule = rule

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.rule(features)[:, None]


NEVER = Rule(lambda features: torch.full((len(features),), -99.0))
EMBEDDING = Rule(lambda features: 4 - 4 * features[:, 2])  # the logit that the embedding learns
VARIANTS: dict[str, list[dict[str, Any]]] = {
    "the whole method": [{"join_threshold": each} for each in (0.2, 0.3, 0.45)],
    "no shared overlaps": [
        {"overlap_contact": 1e9, "join_threshold": each} for each in (0.2, 0.3, 0.45)
    ],
    "no reach beyond the nearest fragments": [
        {"reach": 0, "join_threshold": each} for each in (0.2, 0.3, 0.45)
    ],
    "no second round": [
        {"piece_scorer": NEVER, "link_threshold": each} for each in (0.6, 0.72, 0.82)
    ],
    "nor a learned first: the embedding alone": [
        {"piece_scorer": NEVER, "fragment_scorer": EMBEDDING, "link_threshold": each}
        for each in (0.5, 0.65, 0.8)
    ],
}


@contextmanager
def changed(model: nn.Module, settings: dict[str, Any]) -> Iterator[None]:
    before = {name: getattr(model, name) for name in settings}
    for name, value in settings.items():
        setattr(model, name, value)
    yield
    for name, value in before.items():
        setattr(model, name, value)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("splits", nargs="+")
    parser.add_argument("--whole_only", action="store_true", help="to compare two trainings")
    options = parser.parse_args()
    places = (each.rsplit(":", 1) for each in options.splits)
    samples = [sample for root, split in places for sample in find_samples(Path(root), split)]
    model = load_model(options.checkpoint)
    with torch.inference_mode(), autocast(model.device, best_precision("cpu")):
        found = {each.image.path: model.infer(model.normalization(each.image)) for each in samples}
    for name, trials in list(VARIANTS.items())[: 1 if options.whole_only else None]:
        results = []
        for settings in trials:
            with changed(model, settings):
                results.append(score(samples, lambda each: model.assemble(found[each.image.path])))
        print(f"{name}: {describe(max(results, key=lambda each: each['S']))}", flush=True)


if __name__ == "__main__":
    main()
