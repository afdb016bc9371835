"""When to give up on flooding a volume. Its cost is the fields of view, not the voxels."""

from math import prod

import torch

from fisbe_train.errors import TooMuchForeground
from fisbe_train.inference.budget import ForegroundLimit, gives_up_early

from ..common.foreground import BYTES_PER_VOXEL

# A flood visits each cell of the step's size once. A thin neurite fills little of its cells.
_FIELDS_PER_FULL_CELL = 8
# What a training's validation may spend on a sample on a CPU. One core does the least in a minute.
_LEAST_CPU_OPERATIONS = 4e12
_CPU_OPERATIONS_PER_VOXEL = 5e4


class FloodBudget:
    """The voxels that the floods of a volume may cover, and the fields of view that they may take.

    Args:
        shape: The volume's (Z, Y, X).
        max_foreground: The model's setting. If given, both limits follow from it.
        step: How far a field of view moves.
        operations: The network's floating-point operations for one field of view.
        device: The network's.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        max_foreground: int | None,
        step: int,
        operations: int = 1,
        device: torch.device | None = None,
    ) -> None:
        self.foreground = ForegroundLimit.of(shape, max_foreground, BYTES_PER_VOXEL)
        self.most_fields = _FIELDS_PER_FULL_CELL * self.foreground.voxels // step**3
        self._reason, self._fields = self.foreground.reason, 0
        if gives_up_early() and max_foreground is None and device and device.type == "cpu":
            affordable = max(_LEAST_CPU_OPERATIONS, _CPU_OPERATIONS_PER_VOXEL * prod(shape))
            if affordable // operations < self.most_fields:
                self.most_fields = int(affordable // operations)
                self._reason = (
                    "A training's validation takes no more of this network on a CPU. Train on a "
                    "GPU, or set model.max_foreground."
                )

    def spend(self, fields: int) -> None:
        """Raise TooMuchForeground if there is no room for so many more fields of view."""
        self._fields += fields
        if self._fields > self.most_fields:
            raise TooMuchForeground(
                f"Flooding takes more than {self.most_fields:,} fields of view. {self._reason}"
            )
