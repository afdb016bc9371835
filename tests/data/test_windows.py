import numpy as np
import pytest
from scipy import ndimage

from fisbe_train.data.crop import Crop
from fisbe_train.data.windows import fade


@pytest.mark.parametrize("seed", range(3))
def test_fading_dims_a_neurite_unevenly_and_keeps_the_background(seed):
    rng, shape = np.random.default_rng(seed), (24, 24, 160)
    noise = ndimage.gaussian_filter(
        rng.standard_normal((3, *shape), np.float32), (0, 0.5, 0.5, 0.5)
    )
    image = 0.02 + 0.002 * noise / noise.std()
    image[:, 10:14, 10:14] += 0.5
    crop = Crop(image.copy(), np.zeros((1, *shape), np.int32), np.ones(shape, bool), False)
    fade(crop, rng)

    background = crop.image[:, :8]
    assert background.mean() == pytest.approx(0.02, abs=2e-4)
    assert background.std() == pytest.approx(0.002, rel=0.1)
    gains = (crop.image[:, 10:14, 10:14].mean(axis=(1, 2)) - 0.02) / 0.5
    assert 0 < gains.min() < 0.7 * gains.max() and gains.max() < 1.01
    assert np.abs(np.log(gains[0] / gains[1])).mean() < 0.2  # it keeps its color
