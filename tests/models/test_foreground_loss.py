import pytest
import torch
from monai import losses

from fisbe_train.models.common.foreground_loss import segmentation_loss

LOSSES = {
    "dice": losses.DiceLoss(include_background=False),
    "sigmoid": losses.DiceLoss(sigmoid=True),
    "softmax": losses.DiceCELoss(softmax=True, to_onehot_y=True),
    "focal": losses.FocalLoss(),
    "cldice": losses.SoftclDiceLoss(),
}


@pytest.fixture
def neurite():
    target = torch.zeros(2, 9, 9, 12, dtype=torch.bool)
    target[:, 3:6, 3:6] = True
    return target


@pytest.mark.parametrize("name", LOSSES)
def test_the_right_answer_costs_nothing_and_a_gap_does(name, neurite):
    right, known = torch.where(neurite, 15.0, -15.0), torch.ones_like(neurite)
    broken = right.clone()
    broken[..., 4:9] = -15
    assert segmentation_loss(LOSSES[name], right, neurite, known) < 1e-3
    assert segmentation_loss(LOSSES[name], broken, neurite, known) > 0.05


@pytest.mark.parametrize("name", LOSSES)
def test_unknown_voxels_teach_nothing(name, neurite):
    log_odds = torch.randn(neurite.shape, generator=torch.Generator().manual_seed(0))
    segmentation_loss(LOSSES[name], log_odds.requires_grad_(), neurite, neurite).backward()
    assert log_odds.grad[neurite].any()
    assert not log_odds.grad[~neurite].any()
