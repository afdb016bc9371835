import numpy as np
import pytest

from fisbe_train.data.crop import Crop
from fisbe_train.simulation import augmentations

EFFECTS = augmentations._Effect.__subclasses__()


def crop_with_a_dim_neuron(rng, channels=3):
    labels = np.zeros((1, 20, 20, 20), np.int32)
    labels[0, 8:12, 3:7], labels[0, 8:12, 13:17] = 1, 2
    image = rng.normal(0, 0.004, (channels, 20, 20, 20)).astype(np.float32)
    image[0] += 0.3 * (labels[0] == 1)
    image[-1] += 0.025 * (labels[0] == 2)
    return Crop(image, labels, np.ones((20, 20, 20), bool), partly=False)


@pytest.mark.parametrize("effect", EFFECTS)
def test_an_effect_changes_the_image_and_leaves_a_dim_neuron_to_be_seen(effect):
    contrasts, changes = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        crop = crop_with_a_dim_neuron(rng, channels=2 + seed % 3)
        before, labels = crop.image.copy(), crop.labels.copy()
        effect().change(crop, rng, None)
        assert crop.image.dtype == np.float32 and crop.image.shape == before.shape
        assert np.array_equal(crop.labels, labels)
        changes.append(np.abs(crop.image - before).max())
        contrasts.append(
            np.median(crop.image[-1, 8:12, 13:17]) - np.median(crop.image[-1, :5, 13:17])
        )
    assert max(changes) > 0.004
    assert min(contrasts) > 0.025 / 3


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("label", [0, 1])
def test_an_effect_takes_a_black_crop_with_no_neuron_or_nothing_else(effect, label):
    shape = (5, 6, 7)
    labels = np.full((1, *shape), label, np.int32)
    crop = Crop(np.zeros((1, *shape), np.float32), labels, np.ones(shape, bool), False)
    effect().change(crop, np.random.default_rng(0), None)
    assert np.isfinite(crop.image).all()
