import numpy as np
import pytest

from fisbe_train import InputError, Instances
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.label_forms import background_warning, read_labels

from helpers import as_sets, blobs, instances, numbered

OVERLAPPING = blobs(0, 3, fill=0.08)
MASKS = OVERLAPPING & (OVERLAPPING.cumsum(axis=0) == 1)
LABELS = numbered(MASKS).max(axis=0)
BLACK, WHITE = (0, 0, 0), (255, 255, 255)
MIXED = [(230, 25, 75), (60, 180, 75), (0, 130, 200)]


def read(values, **attrs):
    found, warnings = read_labels(Array("a.tif", values, attrs))
    return as_sets(found), " ".join(warnings)


@pytest.mark.parametrize(
    "palette",
    [
        [BLACK, *MIXED],
        [WHITE, *MIXED],
        [(*color, 255) for color in (BLACK, *MIXED)],
        [(0, 0, 0, 0), *((*color, 255) for color in MIXED)],
        [BLACK, (255, 0, 0), (0, 255, 0), (0, 0, 255)],
        [BLACK, (255, 0, 0), (0, 255, 0), (255, 255, 0)],
        [BLACK, (255, 0, 0), (255, 0, 255), (0, 255, 255)],
        [BLACK, (1, 1, 1), (2, 2, 2), (3, 3, 3)],
    ],
)
def test_each_color_is_a_neuron(palette):
    painted = np.moveaxis(np.array(palette, np.uint8)[LABELS], -1, 0)
    for values in (painted, painted * np.uint16(257), painted.astype(np.int64)):
        assert read(values, is_rgb=True)[0] == as_sets(instances(MASKS))


def test_colors_need_no_mark_and_specks_that_coincide_make_none():
    assert read(np.moveaxis(np.array([BLACK, *MIXED])[LABELS], -1, 0))[0] == read(LABELS)[0]
    layers = numbered(OVERLAPPING)
    layers[:, 0, 0, 0] = (200, 201, 0)
    assert len(read(layers)[0]) == len(read(layers * np.int64(2**20))[0]) == 5


@pytest.mark.parametrize("seed", range(5))
def test_layers_that_overlap_are_no_colors(seed):
    masks = blobs(seed, 3 + seed % 2, fill=0.08)
    for layers in (numbered(masks), masks * np.uint8(255)):
        assert read(layers) == (as_sets(instances(masks)), "")
    found, warning = read(masks * np.uint8(255), is_rgb=True)
    assert found == as_sets(instances(masks))
    assert "read as where neurons overlap" in warning


def test_a_picture_with_blended_colors_is_refused():
    noise = np.random.default_rng(0).integers(256, size=(3, *LABELS.shape), dtype=np.uint8)
    with pytest.raises(InputError, match="Export the labels as numbers"):
        read(noise * (LABELS > 0))


@pytest.mark.parametrize(
    "labels", [LABELS + 1, np.where(LABELS, LABELS, 255), numbered(MASKS) + np.float32(1)]
)
def test_a_background_that_is_not_0(labels):
    found, warning = read(labels)
    assert found == as_sets(instances(MASKS))
    assert "taken as the background" in warning


def test_dense_labels_have_no_background():
    slabs = np.arange(1, 5).repeat(3).reshape(-1, 1, 1) * np.ones_like(LABELS)
    assert (len(read(slabs)[0]), read(slabs)[1]) == (4, "")
    assert not background_warning("a", Instances.from_labels(slabs))
    assert "If it is the background" in background_warning("a", Instances.from_labels(LABELS + 1))


@pytest.mark.parametrize("value", [True, np.uint8(1), np.uint8(255), np.uint16(65535)])
def test_one_mask_for_all_is_warned_of(value):
    assert "If it is a mask of several" in read((LABELS > 0) * value)[1]


def test_an_image_in_the_place_of_labels_is_warned_of():
    assert "as an image's values do" in read(np.random.default_rng(0).poisson(200, (9, 20, 20)))[1]
    assert not read(LABELS)[1]
