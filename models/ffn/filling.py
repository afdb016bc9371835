"""Flooding a whole volume from many seeds, with many fields of view in each batch."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fisbe_train import console
from fisbe_train.errors import TooMuchForeground
from fisbe_train.instances import find_sorted

from .flood import Flood, Moves, Point

# From floods, a center for each, and their (B, Z, Y, X) logits there, to the new logits.
Update = Callable[[list[Flood], list[Point], np.ndarray], np.ndarray]

LEAST_CHANCE = 0.1  # a mask is kept down to this, so that the final threshold can be tuned
_MOVES_TO_JUDGE = 12


@dataclass(frozen=True)
class Segment:
    """A finished flood: (N,) flat indices, and the chance of each."""

    voxels: np.ndarray
    chances: np.ndarray


def fill_volume(
    shape: tuple[int, ...],
    seeds: np.ndarray,
    bodies: np.ndarray,
    update: Update,
    moves: Moves,
    batch_size: int,
    most_voxels: int,
) -> list[Segment]:
    """Flood from each seed in turn, unless an earlier segment holds it.

    Floods from different bodies run side by side. Within one they would repeat each other.

    Args:
        shape: The volume's.
        seeds: (N,) flat indices, the best first.
        bodies: (N,) the connected part of the bright voxels that each seed is in.
        update: The network.
        moves: How a field of view moves.
        batch_size: The most fields of view in a batch.
        most_voxels: Give up if one flood, or all segments together, pass this.
    """
    waiting: dict[int, deque[int]] = {}
    for number, body in enumerate(bodies.tolist()):
        waiting.setdefault(body, deque()).append(number)
    points = np.stack(np.unravel_index(seeds, shape), axis=1).tolist()
    settled = np.zeros(len(seeds), bool)
    running: dict[int, Flood] = {}  # by seed
    segments: list[Segment] = []
    claimed = np.empty(0, np.int64)

    with console.progress("Seeds", len(seeds)) as show:
        while True:
            busy = set(bodies[list(running)].tolist())
            for body in [body for body in waiting if body not in busy]:
                if len(running) == batch_size:
                    break
                while waiting[body] and settled[waiting[body][0]]:
                    waiting[body].popleft()
                if waiting[body]:
                    number = waiting[body][0]
                    running[number] = Flood(tuple(points[number]), moves, (0, 0, 0), shape)
                else:
                    del waiting[body]
            if not running:
                return segments
            _advance(list(running.values()), update, batch_size)

            for number, flood in list(running.items()):
                if max(len(flood.cells) * moves.step**3 // 4, len(claimed)) > most_voxels:
                    raise TooMuchForeground(
                        f"Floods cover more than {most_voxels:,} voxels. If the model is trained, "
                        "raise model.move_threshold, or model.max_foreground."
                    )
                settled[number] |= _retraces(flood, shape, claimed)
                if not flood.queue and not settled[number]:
                    settled[number] = True
                    segment = Segment(*flood.chances(shape, LEAST_CHANCE))
                    own = segment.voxels[segment.chances > 0.5]
                    # A flood that runs into a neuron that was found before would repeat it.
                    if 2 * np.isin(own, claimed, kind="sort").sum() < len(own):
                        segments.append(segment)
                        claimed = np.union1d(claimed, own)
                    settled |= np.isin(seeds, own)
                if settled[number]:
                    del running[number]
            show(int(settled.sum()), "")


def _retraces(flood: Flood, shape: tuple[int, ...], claimed: np.ndarray) -> bool:
    """Whether most of a flood's moves went to voxels of earlier segments.

    A seed in a bright neuron's halo would trace all of that neuron again. A crossing takes only a
    few such moves.
    """
    if len(flood.path) < _MOVES_TO_JUDGE:
        return False
    centers = np.ravel_multi_index(tuple(np.transpose(flood.path)), shape)
    return bool((find_sorted(claimed, centers) >= 0).mean() > 0.5)


def _advance(floods: list[Flood], update: Update, batch_size: int) -> None:
    """One batch. A flood's fields of view in it must not overlap."""
    owners, centers = [], []
    for flood in floods:
        taken: list[Point] = []
        for center in list(flood.queue)[: 8 * batch_size]:
            if len(taken) < batch_size // len(floods) and all(
                max(abs(a - b) for a, b in zip(center, other)) >= flood.moves.field
                for other in taken
            ):
                taken.append(center)
                flood.queue.remove(center)
        owners += [flood] * len(taken)
        centers += taken
    before = np.stack([flood.read(center) for flood, center in zip(owners, centers)])
    for flood, center, logits in zip(owners, centers, update(owners, centers, before)):
        flood.write(center, logits)
