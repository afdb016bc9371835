"""The PatchPerPix network and its losses."""

from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from fisbe_train.data.batch import Batch
from fisbe_train.data.normalization import Volume
from fisbe_train.errors import InputError, check_range
from fisbe_train.inference.occupancy import Occupancy
from fisbe_train.inference.probe import probe
from fisbe_train.inference.stitching import Foreground
from fisbe_train.inference.tiling import Tile, Tiling, run_tiled
from fisbe_train.instances import Instances
from fisbe_train.segmenter import Segmenter, Tunable
from fisbe_train.shapes import Shape, Size

from ..intensity import lift_dim
from ..screening import Screen
from ..unet import center
from . import assembly
from .heads import DirectHead, PairwiseHead
from .patches import Patches, VoxelSet, neighbor_table
from .targets import gather_patches, numinst_targets, patch_targets

_MOST_PASSES = 12


class PatchPerPix(Segmenter):
    """Predicts, at each foreground voxel, which of its neighbors lie in the same neuron.

    Args:
        backbone: Any network from (B, channels, Z, Y, X) to features at the input's center.
        patch_size: The side of a patch. It is odd.
        head: How patches are computed: from the center's features, as in the paper, or by
            comparing them with each neighbor's, which learns far sooner.
        log_gain: If above 0, the network sees log(1 + gain × image), which lifts dim neurons.
        different_weight: The weight of a neighbor in another neuron, in the patch loss.
        unlabeled_weight: The weight, as background, of unlabeled voxels in partly labeled crops.
        max_patches: The most patches that a step learns from. More are drawn from at random.
        tile_size: The backbone's input when it runs over a volume.
        tile_halo: Voxels to discard at each side of a tile. Default: 16 if the backbone pads.
        max_foreground: Give up on a volume with more foreground voxels. Default: a tenth of it,
            but at least 250,000 and at most 4 million.
        skip_empty: Run the backbone only where a cheap pass at low resolution expects a neuron.
        skip_threshold: That pass's least chance for it. Lower it if dim neurons are lost.
        skip_islands: Also skip isolated specks that occupy fewer of its cells of 4³ voxels.
        foreground_threshold: A voxel is foreground if its chance of that is higher.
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
        backbone: nn.Module,
        patch_size: int = 7,
        head: Literal["direct", "pairwise"] = "direct",
        log_gain: float = 0.0,
        different_weight: float = 1.0,
        unlabeled_weight: float = 0.01,
        max_patches: int = 16384,
        tile_size: Size = 140,
        tile_halo: Size | None = None,
        max_foreground: int | None = None,
        skip_empty: bool = True,
        skip_threshold: float = 0.3,
        skip_islands: int = 120,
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
        check_range("model.different_weight", different_weight, 0)
        check_range("model.log_gain", log_gain, 0)
        check_range("model.unlabeled_weight", unlabeled_weight, 0, 1)
        check_range("model.max_patches", max_patches, 1)
        check_range("model.foreground_threshold", foreground_threshold, 0, 1)
        check_range("model.overlap_threshold", overlap_threshold, 0, 1)
        check_range("model.patch_threshold", patch_threshold, 0.01, 0.99)
        self.patch_size, self.log_gain, self.max_patches = patch_size, log_gain, max_patches
        self.different_weight, self.unlabeled_weight = different_weight, unlabeled_weight
        self.max_foreground, self.foreground_threshold = max_foreground, foreground_threshold
        self.overlap_threshold, self.patch_threshold = overlap_threshold, patch_threshold
        self.cover, self.partition = cover, partition
        check_range("model.skip_threshold", skip_threshold, 0, 1)
        self.skip_empty, self.skip_threshold = skip_empty, skip_threshold
        self.skip_islands = skip_islands

        self.backbone = backbone
        self.tiling = Tiling.of(backbone, self.channels, tile_size, tile_halo)
        features = self.tiling.features
        self.numinst_head = nn.Linear(features, 3)
        # Start from rare foreground and rarer overlaps. The first steps then learn shapes.
        self.numinst_head.bias.data = torch.tensor([0.0, -3.0, -6.0])
        self.head = (PairwiseHead if head == "pairwise" else DirectHead)(features, patch_size)
        self.screen = Screen(self.channels)

    def check_crop(self, shape: Shape) -> None:
        probe(self.backbone, self.channels, shape, "data.crop_size", training=True)

    def forward(self, image: torch.Tensor) -> torch.Tensor:
        """(B, features, Z, Y, X). The heads are applied to them only where they are needed."""
        return self.backbone(lift_dim(image, self.log_gain))

    def loss(self, batch: Batch) -> dict[str, torch.Tensor]:
        features = self(batch.image).movedim(1, -1)
        shape = features.shape[1:4]
        classes, weights = (center(t, shape) for t in numinst_targets(batch, self.unlabeled_weight))
        logits = self.numinst_head(features).float().flatten(0, 3)
        errors = functional.cross_entropy(logits, classes.flatten(), reduction="none")

        # Not divided by the summed weights: that would undo them in a partly labeled batch.
        numinst_loss = (errors * weights.flatten()).mean()
        return {
            "numinst_loss": numinst_loss,
            "patch_loss": self._patch_loss(batch, features, classes),
            "screen_loss": self.screen.loss(batch),
        }

    def _patch_loss(
        self, batch: Batch, features: torch.Tensor, classes: torch.Tensor
    ) -> torch.Tensor:
        # An overlap's own patch has no one answer. As a neighbor in two neurons, it would pull
        # their embeddings together.
        single = classes == 1
        voxels = single.nonzero()
        chosen = torch.randperm(len(voxels), device=voxels.device)[: self.max_patches]
        numbers = torch.where(single, single.flatten().cumsum(0).view(single.shape) - 1, -1)
        neighbors = gather_patches(numbers, voxels[chosen], self.patch_size)
        logits = self.head(self.head.encode(features[single]), chosen, neighbors)

        trim = [(side - kept) // 2 for side, kept in zip(batch.image.shape[2:], classes.shape[1:])]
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
        occupancy = None
        if self.skip_empty:
            occupancy = self.screen.occupancy(
                volume, self.skip_threshold, self.skip_islands, self.device
            )
            if occupancy and not occupancy.cells.any():
                return Patches.none(volume.shape, self.patch_size)
        found, seen = Foreground(volume.shape, self.max_foreground), occupancy
        for _ in range(_MOST_PASSES):
            keep, first = partial(self._keep, occupancy), len(found)
            for tile, kept in run_tiled(self, volume, self.tiling, self.device, keep, occupancy):
                found.add(tile, *kept)
            # Follow the neurites that run on where the screen has lost them.
            if seen is None:
                break
            occupancy = seen.beyond(found.points(first))
            if not occupancy.cells.any():
                break
            seen = Occupancy(seen.cells | occupancy.cells, seen.side)
        voxels, foreground_chance, overlap_chance, all_codes = found.stitch()
        values = self._decode(VoxelSet.of(voxels, volume.shape, self.patch_size), all_codes)
        return Patches(volume.shape, voxels, foreground_chance, overlap_chance, values)

    def _keep(
        self, occupancy: Occupancy | None, tile: Tile, features: torch.Tensor
    ) -> list[np.ndarray]:
        """A tile's foreground, and there the chances of foreground and overlap, and the codes."""
        # Outside the occupied cells, the result would depend on how the tiles fall.
        mask = occupancy.mask(tile.corner, tile.shape) if occupancy else np.ones(tile.shape, bool)
        wanted = torch.from_numpy(mask).to(features.device)
        # In float32: for lower precisions, a CPU compiles a kernel for each number of voxels.
        with torch.autocast(features.device.type, enabled=False):
            rows = features.movedim(0, -1)[wanted].float()
            chances = self.numinst_head(rows).T.contiguous().softmax(dim=0)
            chosen = 1 - chances[0] > self.foreground_threshold
            values = (1 - chances[0, chosen], chances[2, chosen], self.head.encode(rows[chosen]))
        mask[mask.copy()] = chosen.cpu().numpy()
        return [mask, *(each.cpu().numpy() for each in values)]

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
