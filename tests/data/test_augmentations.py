import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.color import hsv2rgb, rgb2hsv

from fisbe_train.data import augmentations as aug
from fisbe_train.data.crop import Crop, lattice

POINTS = lattice((16, 16, 16))


def rng(seed=0):
    return np.random.default_rng(seed)


def line_crop(*layers, partly=False):
    labels = np.array(layers, np.int32).reshape(len(layers), 1, 1, -1)
    image = rng().random((3, *labels.shape[1:]), np.float32)
    return Crop(image, labels, np.ones(labels.shape[1:], bool), partly)


@given(st.floats(-0.5, 0.5))
def test_hue_equals_scikit_images(turn):
    colors = rng().random((200, 3)).round(1)
    hsv = rgb2hsv(colors)
    hsv[:, 0] = (hsv[:, 0] + turn) % 1
    turned = colors.T.astype(np.float32, order="C")
    aug.turn_hue(turned, turn)
    assert pytest.approx(hsv2rgb(hsv), abs=1e-5) == turned.T


def test_overlay_adds_instances_and_their_overlaps():
    crop = line_crop([1, 1, 2, 0, 0], [2, 0, 0, 0, 0])
    other = line_crop([1, 0, 1, 1, 0], [0, 0, 0, 2, 0], partly=True)
    aug.Overlay().change(crop, rng(), lambda: other)
    assert crop.labels[:, 0, 0].tolist() == [[1, 1, 2, 3, 0], [2, 0, 3, 4, 0], [3, 0, 0, 0, 0]]
    assert crop.image == pytest.approx(np.minimum(2 * other.image, 1))
    assert crop.partly


def test_light_is_added_only_where_its_labels_are_known():
    crop, other = line_crop([0, 0, 0]), line_crop([1, 1, 1])
    crop.inside[..., 0] = other.inside[..., 2] = False
    before = crop.image.copy()
    aug.Overlay().change(crop, rng(), lambda: other)
    assert (crop.image != before).any(axis=0).ravel().tolist() == [False, True, False]
    assert crop.labels.ravel().tolist() == [0, 1, 0]
    assert crop.inside.ravel().tolist() == [False, True, True]

    crop.image[..., 0] = 0
    aug.Overlay().change(crop, rng(), lambda: line_crop([1, 1, 1]))
    assert crop.inside.all() and crop.labels[0].all()


@pytest.mark.parametrize(("faintest", "wanted"), [(0.5, 0.03), (0.02, 0.02)])
def test_a_dim_overlay_has_the_contrast_and_the_shot_noise_of_the_background(faintest, wanted):
    crop, other = line_crop([0] * 30000), line_crop([1] * 20000 + [2] * 10000)
    crop.image[...] = before = rng().normal(0.01, 0.002, crop.image.shape)
    other.image[...] = np.where(other.labels == 1, faintest, 0.9)
    aug.DimOverlay(contrast=(3, 3)).change(crop, rng(1), lambda: other)
    added = (crop.image - before)[..., :20000]
    assert added.mean() == pytest.approx(wanted, rel=0.03)
    lacking = 1 - wanted / faintest  # what is not dimmed keeps its own noise
    assert added.std() == pytest.approx(0.002 * np.sqrt(lacking * wanted / 0.01), rel=0.1, abs=1e-6)
    assert np.bincount(crop.labels.ravel()).tolist() == [0, 20000, 10000]


def test_channels_are_shuffled_whole():
    orders = set()
    for seed in range(40):
        crop, before = line_crop([1, 0]), line_crop([1, 0]).image.tolist()
        aug.PermuteChannels().change(crop, rng(seed), None)
        orders.add(tuple(before.index(channel) for channel in crop.image.tolist()))
    assert len(orders) == 6


@pytest.mark.parametrize(("clip", "most"), [(False, 2), (True, 1)])
def test_intensity_scales_and_shifts_and_clips_only_if_asked(clip, most):
    crop, before = line_crop([0] * 50), line_crop([0] * 50).image
    aug.Intensity(scale=(2, 2), shift=0, clip=clip).change(crop, rng(), None)
    assert crop.image == pytest.approx(np.minimum(2 * before, most))
    crop.image[...] = 0.5
    aug.Intensity(scale=(1, 1), shift=0.1).change(crop, rng(), None)
    assert 0 < abs(np.unique(crop.image).item() - 0.5) <= 0.1


@pytest.mark.parametrize(
    ("augmentation", "kinds"),
    [(aug.Flip(), 8), (aug.Transpose(), 6), (aug.Transpose(keep_z=True), 2), (aug.Rotate(), 60)],
)
def test_rigid_moves_keep_distances(augmentation, kinds):
    moved = [augmentation.move(POINTS, rng(seed)) for seed in range(60)]
    assert len({(points + 0.0).tobytes() for points in moved}) == kinds
    assert np.linalg.norm(moved, axis=1) - np.linalg.norm(POINTS, axis=0) == pytest.approx(0)


def test_rotation_is_about_z_and_within_its_limit():
    moved = np.array([aug.Rotate().move(np.array([2.0, 0, 1]), rng(seed)) for seed in range(100)])
    assert moved[:, 0] == pytest.approx(2)
    assert 40 < np.degrees(np.abs(np.arctan2(moved[:, 1], moved[:, 2]))).max() <= 45


def test_a_uniform_rotation_takes_each_axis_anywhere_and_mirrors_nothing():
    turns = np.array([aug.UniformRotation().move(np.eye(3), rng(seed)) for seed in range(2000)])
    assert np.linalg.det(turns) == pytest.approx(1)
    # On a sphere, each coordinate of a uniform point is uniform from -1 to 1.
    for entry in turns.reshape(-1, 9).T:
        assert np.histogram(entry, 4, (-1, 1))[0] == pytest.approx(500, abs=70)


def test_elastic_bends_but_keeps_the_center():
    shifts = aug.Elastic(spacing=8, jitter=1).move(POINTS, rng()) - POINTS
    assert not shifts[:, 2, 2, 2].any()
    assert 0.4 < shifts.std() < 2
