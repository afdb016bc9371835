"""Which cells of a volume may hold a neuron, and a few boxes that cover them cheaply."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Bounds = tuple[np.ndarray, np.ndarray]  # a box's first cell, and the one past its last


@dataclass(frozen=True)
class Occupancy:
    """(Z, Y, X) bool `cells`, each `side` voxels wide, from the volume's first voxel on."""

    cells: np.ndarray
    side: int

    def mask(self, corner: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        """(*shape) bool: whether each voxel of a box in the volume is in an occupied cell."""
        first = np.array(corner) // self.side
        mask = self.cells[tuple(map(slice, first, first + np.array(shape) // self.side + 2))]
        for axis, (start, count) in enumerate(zip(corner, shape)):
            mask = mask.take((np.arange(count) + start % self.side) // self.side, axis)
        return mask

    def units(self, corner: np.ndarray, shape: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The same for a box in units of several cells. `corner` lies between two units."""
        per_unit, count = unit // self.side, -(-shape // unit)
        cells = self.cells[
            tuple(map(slice, corner // self.side, -(-(corner + shape) // self.side)))
        ]
        cells = np.pad(cells, [(0, missing) for missing in count * per_unit - cells.shape])
        return cells.reshape(np.column_stack([count, per_unit]).ravel()).max(axis=(1, 3, 5))


def cover(wanted: np.ndarray, overhead: np.ndarray) -> Iterator[Bounds]:
    """Disjoint boxes around the true entries. A box is cut in two while that lowers the cost.

    Args:
        wanted: (Z, Y, X) bool.
        overhead: (3,) a box costs as much as one whose sides are longer by this.
    """
    pending = [np.argwhere(wanted)] if wanted.any() else []
    while pending:
        points = pending.pop()
        low, high = points.min(axis=0), points.max(axis=0) + 1
        best, parts = np.prod(high - low + overhead), []
        for axis in np.flatnonzero(high - low > 1):
            ordered = points[np.argsort(points[:, axis], kind="stable")]
            cuts = np.flatnonzero(np.diff(ordered[:, axis]))
            costs = _costs(ordered, overhead)[cuts] + _costs(ordered[::-1], overhead)[-2 - cuts]
            if costs.min() < best:
                best, parts = costs.min(), np.split(ordered, [cuts[costs.argmin()] + 1])
        pending += parts
        if not parts:
            yield low, high


def _costs(points: np.ndarray, overhead: np.ndarray) -> np.ndarray:
    """The cost of the box around the first point, around the first two, and so on."""
    sides = np.maximum.accumulate(points) - np.minimum.accumulate(points) + 1
    return np.prod(sides + overhead, axis=1)
