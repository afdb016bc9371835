"""The flood-filling network: training with a moving field of view, and seeded inference."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch.nn import functional

from fisbe_train import console
from fisbe_train.data.batch import Batch
from fisbe_train.data.normalization import Volume
from fisbe_train.errors import InputError, check_range
from fisbe_train.inference.stitching import foreground_limit
from fisbe_train.instances import Instances
from fisbe_train.segmenter import Segmenter, Tunable
from fisbe_train.shapes import Shape
from fisbe_train.storage.images import RecentChunks

from ..foreground import Bodies, bright_voxels, smooth
from ..intensity import lift_dim
from .filling import LEAST_CHANCE, Segment, Update, fill_volume
from .flood import SEED, UNSEEN, Flood, Moves, Point
from .network import MaskUpdater

_SEED_BLUR = 1.0
_SEED_DISTANCE = 5
_CACHE_BYTES = 512 * 2**20


@dataclass(frozen=True)
class _Example:
    """A training crop, the neuron at its center, and the flood that is under way in it."""

    image: torch.Tensor
    target: torch.Tensor
    inside: torch.Tensor
    flood: Flood


def _unit(colors: torch.Tensor) -> torch.Tensor:
    """Along the channels. `functional.normalize` takes ten times as long there on a CPU."""
    return colors * (colors.square().sum(dim=1, keepdim=True) + 1e-12).rsqrt()


class FloodFilling(Segmenter):
    """Traces one neuron at a time, by moving a field of view along its growing mask.

    Args:
        width: The feature maps.
        depth: The residual modules.
        field_of_view: Its side. It is odd.
        step: How far it moves.
        log_gain: If above 0, the network sees log(1 + gain × image), which lifts dim neurons.
        relative_color: It also sees each voxel's color less that at the field of view's center.
        optimizer_name: SGD, as published, or Adam.
        seed_threshold: Seeds lie in voxels whose smoothed mean over the channels is higher.
        seed_min_size: And in connected parts of those with more voxels than this.
        move_threshold: The field of view moves to voxels whose chance is higher.
        mask_threshold: A segment holds the voxels whose chance is higher.
        min_size: Segments of this many voxels or fewer are dropped.
        fields_at_once: The most fields of view in a batch, over a volume.
        max_foreground: Give up on a volume with more foreground voxels. Default: a tenth of it,
            but at least 250,000 and at most 4 million.
    """

    tunable: ClassVar = {
        "mask_threshold": Tunable((0.3, 0.45, 0.6, 0.75)),
        "move_threshold": Tunable((0.6, 0.75, 0.9), infer="each"),
        "seed_threshold": Tunable((0.012, 0.02, 0.05), infer="each"),
        "seed_min_size": Tunable((200, 800), infer="each"),
    }

    def __init__(
        self,
        width: int = 32,
        depth: int = 12,
        field_of_view: int = 33,
        step: int = 8,
        log_gain: float = 0.0,
        relative_color: bool = False,
        optimizer_name: Literal["sgd", "adam"] = "sgd",
        seed_threshold: float = 0.02,
        seed_min_size: int = 200,
        move_threshold: float = 0.9,
        mask_threshold: float = 0.6,
        min_size: int = 100,
        fields_at_once: int = 32,
        max_foreground: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if field_of_view not in range(3, 130, 2):
            raise InputError(f"model.field_of_view is {field_of_view}. Give an odd size, 3 to 129.")
        check_range("model.step", step, 1, field_of_view // 2)
        for name, count in (("width", width), ("depth", depth), ("fields_at_once", fields_at_once)):
            check_range(f"model.{name}", count, 1, 512)
        check_range("model.log_gain", log_gain, 0)
        check_range("model.seed_threshold", seed_threshold, 0, 1)
        check_range("model.move_threshold", move_threshold, LEAST_CHANCE, 0.99)
        check_range("model.mask_threshold", mask_threshold, LEAST_CHANCE, 0.99)
        self.field_of_view, self.step, self.fields_at_once = field_of_view, step, fields_at_once
        self.log_gain, self.relative_color = log_gain, relative_color
        self.optimizer_name, self.max_foreground = optimizer_name, max_foreground
        self.seed_threshold, self.seed_min_size = seed_threshold, seed_min_size
        self.move_threshold, self.mask_threshold = move_threshold, mask_threshold
        self.min_size = min_size
        self.network = MaskUpdater(self.channels * (1 + relative_color), width, depth)
        self._examples: dict[int, _Example] = {}

    @property
    def moves(self) -> Moves:
        return Moves(self.field_of_view, self.step, self.move_threshold)

    def check_crop(self, shape: Shape) -> None:
        if min(shape) < self.field_of_view:
            raise InputError(
                f"data.crop_size is {shape}, less than the field of view. "
                f"Give {self.field_of_view + 2 * self.step}, which leaves room for a move."
            )

    def optimizer(self) -> torch.optim.Optimizer:
        kind = torch.optim.SGD if self.optimizer_name == "sgd" else torch.optim.Adam
        return kind(self.parameters(), self.learning_rate)

    def forward(self, image: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        image = lift_dim(image, self.log_gain)
        if self.relative_color:
            middle = slice(self.field_of_view // 2 - 1, self.field_of_view // 2 + 2)
            own = image[..., middle, middle, middle].mean(dim=(2, 3, 4), keepdim=True)
            image = torch.cat([image, (_unit(image) - _unit(own)).abs()], dim=1)
        return self.network(4 * image, logits)

    def loss(self, batch: Batch) -> torch.Tensor:
        """One move in each of the batch's places. A place takes a new crop when its flood ends."""
        for place in range(len(batch.image)):
            if place not in self._examples or not self._examples[place].flood.queue:
                self._examples[place] = self._start(batch, place)
        examples = list(self._examples.values())
        centers = [example.flood.queue.popleft() for example in examples]
        boxes = [self.moves.box(center) for center in centers]
        before = np.stack([each.flood.read(center) for each, center in zip(examples, centers)])
        image = torch.stack([each.image[:, *box] for each, box in zip(examples, boxes)])
        logits = self(image, torch.from_numpy(before).to(self.device))
        for example, center, after in zip(examples, centers, logits.detach().cpu().numpy()):
            example.flood.write(center, after)

        # Whether a voxel is in this one neuron is known in partly labeled crops too.
        target = torch.stack([each.target[box] for each, box in zip(examples, boxes)])
        inside = torch.stack([each.inside[box] for each, box in zip(examples, boxes)])
        soft = torch.where(target, SEED, UNSEEN)
        return functional.binary_cross_entropy_with_logits(logits, soft, inside.float())

    def _start(self, batch: Batch, place: int) -> _Example:
        labels, radius = batch.labels[place], self.field_of_view // 2
        seed = tuple(side // 2 for side in labels.shape[1:])
        neuron = labels[0][seed]
        target = (labels == neuron).any(dim=0) & (neuron > 0)
        flood = Flood(seed, self.moves, [radius] * 3, [side - radius for side in labels.shape[1:]])
        return _Example(batch.image[place], target, batch.inside[place], flood)

    def infer(self, volume: Volume) -> tuple[tuple[int, ...], list[Segment]]:
        cache, radius = RecentChunks(_CACHE_BYTES), self.field_of_view // 2

        def update(floods: list[Flood], centers: list[Point], logits: np.ndarray) -> np.ndarray:
            corners = np.subtract(centers, radius).tolist()
            image = np.stack([volume.read(corner, logits.shape[1:], cache) for corner in corners])
            inputs = (torch.from_numpy(each).to(self.device) for each in (image, logits))
            return self(*inputs).cpu().numpy()

        return self.fill(volume, update)

    def fill(self, volume: Volume, update: Update) -> tuple[tuple[int, ...], list[Segment]]:
        """Find the seeds, and flood from them with `update` in the network's place."""
        shape, denoise = volume.shape, partial(smooth, sigma=_SEED_BLUR)
        bright, _ = bright_voxels(volume, denoise, self.seed_threshold, self.max_foreground)
        bodies = Bodies(shape, bright, self.seed_min_size)
        peaks = bodies.peaks(_SEED_DISTANCE)
        limit = foreground_limit(shape, self.max_foreground)
        seeds = (bodies.voxels[peaks], bodies.body[peaks])
        return shape, fill_volume(shape, *seeds, update, self.moves, self.fields_at_once, limit)

    def assemble(self, inferred: tuple[tuple[int, ...], list[Segment]]) -> Instances:
        shape, segments = inferred
        masks = [each.voxels[each.chances > self.mask_threshold] for each in segments]
        kept = [mask for mask in masks if len(mask) > self.min_size]
        if dropped := len(masks) - len(kept):
            console.note(f"model.min_size drops {dropped} of {len(masks)} segments.")
        return Instances.from_voxels(shape, kept)
