import numpy as np
import pytest
import torch
from torch import nn

from fisbe_train.data.batch import Batch
from fisbe_train.models.ppp import PatchPerPix
from fisbe_train.models.ppp.targets import patch_targets
from fisbe_train.models.sparse import numinst_targets
from fisbe_train.models.unet import UNet

from helpers import blobs, numbered

MASKS = blobs(0, 3, fill=0.25)


def batch_of(masks, partly=False):
    labels = -np.sort(-numbered(masks).astype(np.int32), axis=0)
    image = torch.rand(1, 3, *masks.shape[1:], generator=torch.Generator().manual_seed(0))
    inside = torch.ones(1, *masks.shape[1:], dtype=torch.bool)
    return Batch(image, torch.from_numpy(labels)[None], inside, torch.tensor([partly]))


def test_a_patch_is_its_centers_neuron_overlaps_included():
    batch = batch_of(MASKS)
    batch.inside[..., :2] = False
    centers = torch.from_numpy((MASKS.sum(0) == 1)[None] & batch.inside.numpy()).nonzero()
    same, known = patch_targets(batch, centers, 5)
    padded, inside = np.pad(MASKS, [(0, 0), *[(2, 2)] * 3]), np.pad(batch.inside[0], 2)
    for (_, *center), target, mask in zip(centers.tolist(), same.numpy(), known.numpy()):
        box = tuple(slice(start, start + 5) for start in center)
        assert np.array_equal(mask, inside[box].ravel())
        assert np.array_equal(target[mask], padded[MASKS[:, *center].argmax(), *box].ravel()[mask])


@pytest.mark.parametrize(("partly", "background"), [(False, 1), (True, 0.01)])
def test_unlabeled_voxels_weigh_little_in_partly_labeled_crops(partly, background):
    batch = batch_of(MASKS, partly)
    batch.inside[:, 0] = False
    classes, weights = (each[0].numpy() for each in numinst_targets(batch, 0.01))
    assert np.array_equal(classes, np.minimum(MASKS.sum(0), 2))
    assert weights[1:] == pytest.approx(np.where(MASKS.any(0), 1, background)[1:])
    assert not weights[0].any()


def pointwise_model(head, trim=0):
    torch.manual_seed(0)
    backbone = nn.Sequential(nn.Conv3d(3, 4, 1), nn.ConstantPad3d(-trim, 0))
    return PatchPerPix(backbone=backbone, head=head, patch_size=3, tile_size=16)


@pytest.mark.parametrize("head", ["direct", "pairwise"])
@pytest.mark.parametrize("trim", [0, 2])
def test_only_single_instance_voxels_carry_a_patch_loss(head, trim):
    batch = batch_of(MASKS, partly=True)
    batch.image.requires_grad_()
    pointwise_model(head, trim).loss(batch)["patch_loss"].backward()
    counts = MASKS.sum(0) * np.pad(np.ones(np.subtract(MASKS.shape[1:], 2 * trim), int), trim)
    touched = batch.image.grad[0].any(0).numpy()
    assert not touched[counts != 1].any()
    assert touched[counts == 1].mean() > 0.95


@pytest.mark.parametrize("head", ["direct", "pairwise"])
def test_the_patch_loss_is_the_same_in_a_partly_labeled_crop(head):
    complete, partly = (pointwise_model(head).loss(batch_of(MASKS, flag)) for flag in (False, True))
    assert partly["patch_loss"] == complete["patch_loss"] > 0
    assert partly["numinst_loss"] < complete["numinst_loss"]


@pytest.mark.parametrize("head", ["direct", "pairwise"])
def test_an_empty_crop_gives_finite_gradients_for_every_weight(head):
    model = pointwise_model(head)
    sum(model.loss(batch_of(np.zeros_like(MASKS))).values()).backward()
    assert all(weight.grad.isfinite().all() for weight in model.parameters())


def test_the_papers_unet_turns_140_into_52():
    with torch.device("meta"):
        network = UNet()
        assert network(torch.zeros(1, 3, 140, 140, 140)).shape == (1, 20, 52, 52, 52)
    assert [level[1].conv.out_channels for level in network.down] == [20, 60, 180, 540]
