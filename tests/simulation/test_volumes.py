import numpy as np
import pytest
import zarr

from fisbe_train.geometry.thinning import skeletonize
from fisbe_train.simulation.volumes import simulate

from helpers import masks_of


@pytest.mark.parametrize("seed", range(3))
def test_neurons_branch_overlap_differ_in_color_and_can_be_dim(seed):
    volume = simulate((48, 56, 64), 4, np.random.default_rng(seed))
    masks = masks_of(volume.neurons)
    assert volume.neurons.sizes.min() > 800
    assert len(volume.neurons.overlap_voxels())
    for skeleton in skeletonize(volume.neurons):
        points = np.array(np.unravel_index(skeleton, masks.shape[1:])).T
        assert (np.abs(points[:, None] - points).max(-1) == 1).sum(1).max() >= 3

    colors = np.array([np.median(volume.raw[:, mask], axis=1) for mask in masks])
    is_dim = np.isin(volume.neurons.ids, volume.dim_ids)
    assert 11 < colors.max(1)[is_dim].max() < 80 < colors.max(1)[~is_dim].min()
    assert len(set(colors.argmax(1))) > 1


def test_a_seed_fixes_the_volume():
    a, b, c = (simulate((16, 16, 16), 2, np.random.default_rng(seed)).raw for seed in (0, 0, 1))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_the_command_writes_fisbes_layout(root, refused):
    assert len(list(root.glob("*/*/*.zarr"))) == 6
    for subset, count in (("completely", 3), ("partly", 2)):
        sample = zarr.open_group(root / subset / "val" / f"sim_{subset}_val_0.zarr", mode="r")
        raw, labels = sample["volumes/raw"], sample["volumes/gt_instances"]
        assert (raw.shape, raw.dtype, labels.dtype) == ((3, 32, 36, 40), np.uint16, np.uint8)
        assert [np.unique(layer).tolist() for layer in labels[...]] == [
            [0, k + 1] for k in range(count)
        ]
        assert labels.attrs["dim_neurons"] == [3] * (count == 3)
    assert "already holds" in refused("simulate", "--out", root)
