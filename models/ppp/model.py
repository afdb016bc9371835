"""The PatchPerPix network and its losses."""

from math import log1p
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from fisbe_train.data.batch import Batch
from fisbe_train.data.normalization import Volume
from fisbe_train.errors import InputError, check_range
from fisbe_train.inference.probe import probe
from fisbe_train.inference.stitching import Foreground
from fisbe_train.inference.tiling import Tiling, run_tiled
from fisbe_train.instances import Instances
from fisbe_train.segmenter import Segmenter
from fisbe_train.shapes import Shape, Size

from ..unet import center
from . import assembly
from .patches import Patches
from .targets import numinst_targets, patch_targets

_PATCHES_AT_ONCE = 2**15


class PatchPerPix(Segmenter):
    """Predicts, at each foreground voxel, which of its neighbors lie in the same neuron.

    Args:
        backbone: Any network from (B, channels, Z, Y, X) to features at the input's center.
        patch_size: The side of a patch. It is odd.
        head_width: The width of a hidden layer before the patches. With 0 there is none.
        log_gain: If above 0, the network sees log(1 + gain × image), which lifts dim neurons.
        foreground_only: Learn patches on labeled neighbors alone: the same neuron, or another?
        unlabeled_weight: The weight, as background, of unlabeled voxels in partly labeled crops.
        max_patches: The most patches that a step learns from. More are drawn from at random.
        tile_size: The backbone's input when it runs over a volume.
        tile_halo: Voxels to discard at each side of a tile. Default: 16 if the backbone pads.
        max_foreground: Give up on a volume with more foreground voxels. Default: a tenth of it,
            but at least 250,000 and at most 4 million.
        foreground_threshold: A voxel is foreground if its chance of that is higher.
        overlap_threshold: A foreground voxel is an overlap if its chance of that is higher.
        patch_threshold: A neighbor belongs to a patch if its value is higher.
        cover: What the chosen patches must cover: the foreground's skeleton, or all of it.
        partition: How the patch graph is cut: by mutex watershed, or into the components of its
            positive edges.
    """

    def __init__(
        self,
        backbone: nn.Module,
        patch_size: int = 7,
        head_width: int = 0,
        log_gain: float = 0.0,
        foreground_only: bool = False,
        unlabeled_weight: float = 0.01,
        max_patches: int = 16384,
        tile_size: Size = 140,
        tile_halo: Size | None = None,
        max_foreground: int | None = None,
        foreground_threshold: float = 0.9,
        overlap_threshold: float = 0.1,
        patch_threshold: float = 0.5,
        cover: assembly.Cover = "skeleton",
        partition: assembly.Partition = "mutex_watershed",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if patch_size not in range(3, 12, 2):
            raise InputError(f"model.patch_size is {patch_size}. Give an odd size from 3 to 11.")
        check_range("model.head_width", head_width, 0)
        check_range("model.log_gain", log_gain, 0)
        check_range("model.unlabeled_weight", unlabeled_weight, 0, 1)
        check_range("model.max_patches", max_patches, 1)
        check_range("model.foreground_threshold", foreground_threshold, 0, 1)
        check_range("model.overlap_threshold", overlap_threshold, 0, 1)
        check_range("model.patch_threshold", patch_threshold, 0.01, 0.99)
        self.patch_size, self.log_gain, self.max_patches = patch_size, log_gain, max_patches
        self.foreground_only, self.unlabeled_weight = foreground_only, unlabeled_weight
        self.max_foreground, self.foreground_threshold = max_foreground, foreground_threshold
        self.overlap_threshold, self.patch_threshold = overlap_threshold, patch_threshold
        self.cover, self.partition = cover, partition

        self.backbone = backbone
        self.tiling = Tiling.of(backbone, self.channels, tile_size, tile_halo)
        features = self.tiling.features
        self.numinst_head = nn.Linear(features, 3)
        # Start from rare foreground and rarer overlaps. The first steps then learn shapes.
        self.numinst_head.bias.data = torch.tensor([0.0, -3.0, -6.0])
        hidden = [nn.Linear(features, head_width), nn.ReLU()] if head_width else []
        self.patch_head = nn.Sequential(*hidden, nn.Linear(head_width or features, patch_size**3))

    def check_crop(self, shape: Shape) -> None:
        probe(self.backbone, self.channels, shape, "data.crop_size", training=True)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        """(B, features, Z, Y, X). The heads are applied to them only where they are needed."""
        if self.log_gain:
            image = torch.log1p(self.log_gain * image) / log1p(self.log_gain)
        return self.backbone(image)

    def loss(self, batch: Batch) -> dict[str, torch.Tensor]:
        features = self(batch.image).movedim(1, -1)
        shape = features.shape[1:4]
        classes, weights = (center(t, shape) for t in numinst_targets(batch, self.unlabeled_weight))
        logits = self.numinst_head(features).float().flatten(0, 3)
        errors = functional.cross_entropy(logits, classes.flatten(), reduction="none")

        centers = (classes == 1).nonzero()  # the patch of an overlap voxel has no one answer
        if len(centers) > self.max_patches:
            centers = centers[torch.randperm(len(centers))[: self.max_patches]]
        trim = [(side - kept) // 2 for side, kept in zip(batch.image.shape[2:], shape)]
        same, known = patch_targets(
            batch, centers + centers.new_tensor([0, *trim]), self.patch_size, self.foreground_only
        )
        patches = self.patch_head(features[tuple(centers.T)]).float()
        patch_errors = functional.binary_cross_entropy_with_logits(
            patches, same.float(), known.float(), reduction="sum"
        )
        return {
            # Not divided by the summed weights: that would undo them in a partly labeled batch.
            "numinst_loss": (errors * weights.flatten()).mean(),
            "patch_loss": patch_errors / known.sum().clamp(min=1),
        }

    def infer(self, volume: Volume) -> Patches:
        found = Foreground(volume.shape, self.max_foreground)
        for tile, features in run_tiled(self, volume, self.tiling, self.device):
            features = features.movedim(0, -1)
            logits = self.numinst_head(features).float().movedim(-1, 0)
            chances = logits.contiguous().softmax(dim=0)
            foreground = 1 - chances[0]
            mask = foreground > self.foreground_threshold
            found.check(int(mask.sum()))
            values = [
                (self.patch_head(part).float().sigmoid() * 255).round().to(torch.uint8)
                for part in features[mask].split(_PATCHES_AT_ONCE)
            ]
            found.add(tile, mask, foreground[mask], chances[2][mask], torch.cat(values))
        return Patches(volume.shape, *found.stitch())

    def assemble(self, inferred: Patches) -> Instances:
        return assembly.assemble(
            inferred,
            self.foreground_threshold,
            self.overlap_threshold,
            self.patch_threshold,
            self.cover,
            self.partition,
        )
