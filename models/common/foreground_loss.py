"""A segmentation loss such as MONAI's Dice or clDice, on the foreground."""

from inspect import signature

import torch
from torch import nn

_CERTAIN = 20.0  # log-odds whose probability is 1 in float32


def segmentation_loss(
    loss: nn.Module, log_odds: torch.Tensor, target: torch.Tensor, known: torch.Tensor
) -> torch.Tensor:
    """Call `loss` with two channels, background and foreground, in the form that it expects.

    Args:
        loss: It gets logits if its `sigmoid` or `softmax` is on, and else probabilities.
        log_odds: (B, Z, Y, X) of each voxel's being in a neuron.
        target: (B, Z, Y, X) bool.
        known: (B, Z, Y, X) bool. Elsewhere, both are taken as background.
    """
    log_odds = torch.where(known, log_odds.float(), -_CERTAIN)
    target = target & known
    if _is_on(loss, "softmax") or _is_on(loss, "use_softmax"):
        prediction = torch.stack([torch.zeros_like(log_odds), log_odds], dim=1)
    else:
        prediction = torch.stack([-log_odds, log_odds], dim=1)
        applies_sigmoid = _is_on(loss, "sigmoid") or hasattr(loss, "use_softmax")  # a focal loss
        prediction = prediction if applies_sigmoid else prediction.sigmoid()
    wanted = target[:, None] if _is_on(loss, "to_onehot_y") else torch.stack([~target, target], 1)
    with torch.autocast(log_odds.device.type, enabled=False):
        if "y_pred" in signature(loss.forward).parameters:  # clDice, in some of MONAI's releases
            return loss(y_pred=prediction, y_true=wanted.float()).mean()
        return loss(prediction, wanted.float()).mean()


def _is_on(loss: nn.Module, option: str) -> bool:
    return any(getattr(part, option, False) is True for part in loss.modules())
