import numpy as np
import pytest

from fisbe_train.data.crop import Crop
from fisbe_train.data.sections import LowContrastSections, MissingSections, ShiftedSections


def changed(augmentation, seed=0):
    """Before and after. Each voxel of a section has its own label, and the image shows that."""
    labels = np.tile(np.arange(1, 121, dtype=np.int32).reshape(10, 12), (1, 40, 1, 1))
    crops = [
        Crop((labels / 128).astype(np.float32), labels.copy(), labels[0] > 0, False) for _ in "ab"
    ]
    augmentation.change(crops[1], np.random.default_rng(seed), None)
    return crops


def test_missing_sections_keep_their_labels():
    before, after = changed(MissingSections(rate=0.25))
    is_blank = ~after.image.any(axis=(0, 2, 3))
    assert 3 < is_blank.sum() < 20
    assert np.array_equal(after.image[:, ~is_blank], before.image[:, ~is_blank])
    assert np.array_equal(after.labels, before.labels)


def test_low_contrast_keeps_a_sections_mean():
    before, after = changed(LowContrastSections(rate=0.25, contrast=0.2))
    assert set((after.image.std(axis=(2, 3)) / before.image[0, 0].std())[0].round(3)) == {
        np.float32(0.2),
        1,
    }
    assert after.image.mean(axis=(2, 3)) == pytest.approx(before.image.mean(axis=(2, 3)))


@pytest.mark.parametrize("seed", range(5))
def test_shifted_sections_move_image_and_labels_alike_and_nothing_wraps_around(seed):
    _, after = changed(ShiftedSections(rate=0.2, most=3), seed)
    assert np.array_equal(after.image * 128, after.labels)
    assert np.array_equal(after.inside, after.labels[0] > 0)
    moves = set()
    for section in filter(np.any, after.labels[0]):
        own = np.argwhere(section) - np.stack(np.divmod(section[section > 0] - 1, 12), axis=1)
        assert len(np.unique(own, axis=0)) == 1
        moves.add(tuple(own[0]))
    assert len(moves) > 2
