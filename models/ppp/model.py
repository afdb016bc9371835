"""The PatchPerPix network and its losses."""

from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch.nn import functional

from fisbe_train.data.batch import Batch
from fisbe_train.data.normalization import Volume
from fisbe_train.errors import InputError, check_range
from fisbe_train.instances import Instances
from fisbe_train.segmenter import Tunable

from ..sparse import SparseSegmenter
from ..unet import center
from . import assembly
from .heads import DirectHead, PairwiseHead
from .patches import Patches, VoxelSet, neighbor_table
from .targets import gather_patches, patch_targets


class PatchPerPix(SparseSegmenter):
    """Predicts, at each foreground voxel, which of its neighbors lie in the same neuron.

    Args:
        patch_size: The side of a patch. It is odd.
        head: How patches are computed: from the center's features, as in the paper, or by
            comparing them with each neighbor's, which learns far sooner.
        different_weight: The weight of a neighbor in another neuron, in the patch loss.
        max_patches: The most patches that a step learns from. More are drawn from at random.
        overlap_threshold: A foreground voxel is an overlap if its chance of that is higher.
        patch_threshold: A neighbor belongs to a patch if its value is higher.
        cover: What the chosen patches must cover: the foreground's skeleton, or all of it.
        partition: How the patch graph is cut: by mutex watershed, or into the components of its
            positive edges.
    """

    tunable: ClassVar = {
        "foreground_threshold": Tunable((0.25, 0.35, 0.5, 0.7, 0.9), infer="lowest"),
        "patch_threshold": Tunable((0.2, 0.35, 0.5, 0.7)),
        "overlap_threshold": Tunable((0.1, 0.25, 0.5)),
        "cover": Tunable(("skeleton", "foreground")),
        "partition": Tunable(("mutex_watershed", "components")),
    }

    def __init__(
        self,
        patch_size: int = 7,
        head: Literal["direct", "pairwise"] = "direct",
        different_weight: float = 1.0,
        max_patches: int = 16384,
        overlap_threshold: float = 0.1,
        patch_threshold: float = 0.5,
        cover: assembly.Cover = "skeleton",
        partition: assembly.Partition = "mutex_watershed",
        **kwargs: Any,
    ) -> None:
        if patch_size not in range(3, 12, 2):
            raise InputError(f"model.patch_size is {patch_size}. Give an odd size from 3 to 11.")
        kind = PairwiseHead if head == "pairwise" else DirectHead
        super().__init__(make_head=partial(kind, size=patch_size), **kwargs)
        check_range("model.different_weight", different_weight, 0)
        check_range("model.max_patches", max_patches, 1)
        check_range("model.overlap_threshold", overlap_threshold, 0, 1)
        check_range("model.patch_threshold", patch_threshold, 0.01, 0.99)
        self.patch_size, self.max_patches = patch_size, max_patches
        self.different_weight, self.patch_threshold = different_weight, patch_threshold
        self.overlap_threshold, self.cover, self.partition = overlap_threshold, cover, partition

    def loss(self, batch: Batch) -> dict[str, torch.Tensor]:
        features = self(batch.image).movedim(1, -1)
        return {
            "numinst_loss": self.numinst_loss(batch, self.numinst_head(features)),
            "patch_loss": self._patch_loss(batch, features),
            "screen_loss": self.screen.loss(batch),
        }

    def _patch_loss(self, batch: Batch, features: torch.Tensor) -> torch.Tensor:
        # An overlap's own patch has no one answer. As a neighbor in two neurons, it would pull
        # their embeddings together.
        single = center((batch.labels[:, :2] > 0).sum(dim=1) == 1, features.shape[1:4])
        voxels = single.nonzero()
        chosen = torch.randperm(len(voxels), device=voxels.device)[: self.max_patches]
        numbers = torch.where(single, single.flatten().cumsum(0).view(single.shape) - 1, -1)
        neighbors = gather_patches(numbers, voxels[chosen], self.patch_size)
        logits = self.head(self.head.encode(features[single]), chosen, neighbors)

        trim = [(side - kept) // 2 for side, kept in zip(batch.image.shape[2:], single.shape[1:])]
        centers = voxels[chosen] + voxels.new_tensor([0, *trim])
        same, known = patch_targets(batch, centers, self.patch_size)
        if isinstance(self.head, PairwiseHead):
            known = neighbors >= 0
        weights = known * torch.where(~same & (neighbors >= 0), self.different_weight, 1.0)
        errors = functional.binary_cross_entropy_with_logits(
            logits, same.float(), weights, reduction="sum"
        )
        return errors / known.sum().clamp(min=1)

    def infer(self, volume: Volume) -> Patches:
        found = self.find(volume)
        values = self._decode(VoxelSet.of(found.voxels, found.shape, self.patch_size), found.codes)
        return Patches(found.shape, found.voxels, found.foreground, found.overlap, values)

    def _decode(self, voxels: VoxelSet, codes: np.ndarray) -> np.ndarray:
        """(N, size³) uint8 patches. They are made after stitching, so they reach across tiles."""
        values = np.empty((len(codes), self.patch_size**3), np.uint8)
        on_device = torch.from_numpy(codes).to(self.device)
        at_once = 2**8 if self.device.type == "cpu" else 2**13  # few, to stay in a CPU's cache
        for start in range(0, len(codes), at_once):
            stop = min(start + at_once, len(codes))
            neighbors = torch.from_numpy(neighbor_table(voxels, start, stop)).to(self.device)
            logits = self.head(on_device, torch.arange(start, stop, device=self.device), neighbors)
            values[start:stop] = (255 * logits.sigmoid()).round().byte().cpu().numpy()
        return values

    def assemble(self, inferred: Patches) -> Instances:
        return assembly.assemble(
            inferred,
            self.foreground_threshold,
            self.overlap_threshold,
            self.patch_threshold,
            self.cover,
            self.partition,
        )
