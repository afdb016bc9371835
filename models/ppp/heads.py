"""From the backbone's features to patches.

A head takes the features of some voxels, (M, F); the index of each patch's center among them, (N,);
and the index of each of its neighbors, (N, size³), which is −1 for any other voxel. It returns
(N, size³) logits for "in the same neuron".
"""

import torch
from torch import nn


class DirectHead(nn.Module):
    """The paper's head: a patch is a linear function of its center's features."""

    def __init__(self, features: int, size: int) -> None:
        super().__init__()
        self.linear = nn.Linear(features, size**3)

    def encode(self, features: torch.Tensor) -> torch.Tensor:
        return features

    def forward(
        self, codes: torch.Tensor, centers: torch.Tensor, neighbors: torch.Tensor
    ) -> torch.Tensor:
        return self.linear(codes[centers]).float()


class PairwiseHead(nn.Module):
    """A neighbor belongs to a patch if its embedding is close to the center's.

    The direct head must learn what a change of color looks like at each of 343 offsets. This one
    learns it once, so it tells touching neurons apart after minutes of training. It says nothing
    about background, and is trained on single-instance neighbors alone.
    """

    def __init__(self, features: int, size: int, width: int = 64, dimensions: int = 8) -> None:
        super().__init__()
        self.embed = nn.Sequential(
            nn.Linear(features, width), nn.ReLU(), nn.Linear(width, dimensions)
        )
        self.bias = nn.Parameter(torch.full((size**3,), 4.0))

    def encode(self, features: torch.Tensor) -> torch.Tensor:
        return self.embed(features).float()

    def forward(
        self, codes: torch.Tensor, centers: torch.Tensor, neighbors: torch.Tensor
    ) -> torch.Tensor:
        around = codes.index_select(0, neighbors.clamp(min=0).flatten())
        apart = around.view(*neighbors.shape, codes.shape[1]) - codes[centers, None]
        return self.bias - torch.linalg.vector_norm(apart, dim=-1) * 2
