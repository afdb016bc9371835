"""A 3³ convolution of blocks with an eighth of the multiplications (Lavin and Gray, CVPR 2016).

A window of 6³ voxels and the kernel are both taken as polynomials, and evaluated at 6³ points.
There the convolution is one product for each point, from which the 4³ results are interpolated.
The two transforms cost a few products for each channel, so the gain grows with a layer's width.
"""

from collections.abc import Sequence

import numpy as np
import torch

from fisbe_train.inference.blocks import KERNEL, SIDE, SPAN

_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)  # and infinity
_LEAST_OUTPUTS = 16


def _evaluation(terms: int) -> np.ndarray:
    """From a polynomial's coefficients to its values. That at infinity is its last coefficient."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_KERNEL, _OF_WINDOW, _TO_BLOCK = (
    torch.tensor(each.copy(), dtype=torch.float32)
    for each in (_evaluation(KERNEL), np.linalg.inv(_evaluation(SPAN)).T, _evaluation(SIDE).T)
)


def is_faster(weight: torch.Tensor) -> bool:
    """cuDNN chooses for itself, and a lower precision would round the transforms too much."""
    products = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    return (
        weight.device.type == "cpu"
        and weight.dtype == torch.float32
        and not torch.is_autocast_enabled("cpu")
        and products.fp32_precision in ("none", "ieee")
        and len(weight) >= _LEAST_OUTPUTS
    )


def transform_kernel(weight: torch.Tensor) -> torch.Tensor:
    """From (outputs, inputs, 3, 3, 3) to (216, inputs, outputs)."""
    return _along_each_axis(_OF_KERNEL, weight.permute(2, 3, 4, 1, 0)).flatten(0, 2)


def convolve(windows: Sequence[torch.Tensor], kernels: Sequence[torch.Tensor]) -> torch.Tensor:
    """(4, 4, 4, B, outputs): the sum over (6, 6, 6, B, inputs) windows, each with its kernel."""
    first, *others = (_along_each_axis(_OF_WINDOW, each).flatten(0, 2) for each in windows)
    products = torch.bmm(first, kernels[0])
    for values, kernel in zip(others, kernels[1:]):
        products.baddbmm_(values, kernel)
    return _along_each_axis(_TO_BLOCK, products.unflatten(0, (SPAN,) * 3))


def _along_each_axis(matrix: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    """Apply it to the first three axes."""
    after, before = matrix.shape
    rest = values.shape[3:]
    for done in range(3):
        values = torch.bmm(
            matrix.expand(after**done, -1, -1), values.reshape(after**done, before, -1)
        )
    return values.view(after, after, after, *rest)
