"""Which voxels PatchPerPix assembles, and what it keeps of them until then."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from fisbe_train import Image
from fisbe_train.models.common import sparse
from fisbe_train.models.ppp import PatchPerPix
from fisbe_train.models.ppp.assembly import assemble, is_foreground

from helpers import bars, instances, save
from oracles.ppp import perfect_patches


@pytest.mark.parametrize(
    ("one", "more", "summed", "per_class"),
    [
        (0.95, 0.0, True, True),
        (0.88, 0.08, True, False),
        (0.1, 0.2, False, True),
        (0.5, 0.05, False, False),
    ],
)
def test_the_authors_rule_takes_each_class_by_itself(one, more, summed, per_class):
    probabilities = np.array([one + more]), np.array([more])
    assert is_foreground(*probabilities, 0.9, 0.1, "summed") == summed
    assert is_foreground(*probabilities, 0.9, 0.1, "per_class") == per_class


def test_an_unsure_overlap_is_assembled_by_the_authors_rule_alone():
    patches = perfect_patches(instances(bars((3, 0, 30))))
    is_unsure = np.arange(30) == 15
    patches = replace(patches, foreground=np.where(is_unsure, 0.3, 1), overlap=0.2 * is_unsure)
    assert assemble(patches, foreground_rule="per_class").sizes.tolist() == [30]
    assert assemble(patches).sizes.tolist() == [29]


def test_small_components_of_the_foreground_are_ignored_and_not_small_neurons():
    masks = bars((3, 0, 20), (10, 0, 21), (17, 0, 15), (17, 15, 30))
    patches = perfect_patches(instances(masks))
    assert sorted(assemble(patches, min_foreground_size=20).sizes) == [15, 15, 21]
    assert not len(assemble(patches, min_foreground_size=30))


@pytest.mark.parametrize("features_at_once", [2**25, 1])
@torch.inference_mode()
def test_a_wide_network_keeps_a_byte_for_each_neighbor(features_at_once, tmp_path, monkeypatch):
    monkeypatch.setattr(sparse, "_FEATURES_AT_ONCE", features_at_once)
    torch.manual_seed(0)
    model = PatchPerPix(
        backbone=nn.Conv3d(3, 312, 1),
        tile_size=8,
        tile_halo=0,
        head_init="unbiased",
        foreground_rule="per_class",
    ).eval()
    raw = np.random.default_rng(0).integers(1500, size=(3, 10, 11, 12), dtype=np.uint16)
    volume = model.normalization(Image(save(tmp_path / "a.zarr", raw, "raw")))
    rows = model(torch.from_numpy(volume.read((0, 0, 0), volume.shape))[None])[0].flatten(1).T
    model.numinst_head.bias -= model.numinst_head(rows).mean(dim=0)  # so that all classes occur
    _, one, more = model.numinst_head(rows).softmax(dim=1).T
    expected = ((one > 0.9) | (more > 0.1)).nonzero()[:, 0]

    found = model.find(volume)
    assert 100 < len(expected) < len(rows) - 100
    assert found.voxels.tolist() == expected.tolist()
    assert found.codes.nbytes == len(expected) * 7**3
    patches = 255 * model.head.linear(rows[expected]).sigmoid()
    assert np.abs(model.infer(volume).values - patches.numpy()).max() < 0.51
