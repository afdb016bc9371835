"""Augmentations with the faults of serial sections, in electron microscopy. A section is one z."""

import numpy as np

from fisbe_train.data.augmentations import Augmentation, Draw
from fisbe_train.data.crop import Crop
from fisbe_train.errors import check_range


class _SectionFault(Augmentation):
    """
    Args:
        p: The probability that a crop gets this augmentation.
        rate: Then, the probability for each of its sections.
    """

    def __init__(self, p: float = 1.0, rate: float = 0.05) -> None:
        super().__init__(p)
        check_range(f"rate of {type(self).__name__}", rate, 0, 1)
        self.rate = rate

    def sections(self, crop: Crop, rng: np.random.Generator) -> np.ndarray:
        return np.flatnonzero(rng.random(len(crop.inside)) < self.rate)


class MissingSections(_SectionFault):
    """Blank some sections of the image. Their labels stay, so the network learns to bridge them."""

    def change(self, crop: Crop, rng: np.random.Generator, draw: Draw) -> None:
        crop.image[:, self.sections(crop, rng)] = 0


class LowContrastSections(_SectionFault):
    """Flatten some sections toward their mean.

    Args:
        p: The probability that a crop gets this augmentation.
        rate: Then, the probability for each of its sections.
        contrast: The factor on the differences from the mean.
    """

    def __init__(self, p: float = 1.0, rate: float = 0.05, contrast: float = 0.1) -> None:
        super().__init__(p, rate)
        check_range("contrast of LowContrastSections", contrast, 0, 1)
        self.contrast = contrast

    def change(self, crop: Crop, rng: np.random.Generator, draw: Draw) -> None:
        for z in self.sections(crop, rng):
            if (inside := crop.inside[z]).any():
                values = crop.image[:, z][:, inside]
                mean = values.mean(axis=1, keepdims=True)
                crop.image[:, z][:, inside] = mean + self.contrast * (values - mean)


class ShiftedSections(_SectionFault):
    """Misalign sections, image and labels alike. What comes in from the side is padding.

    Args:
        p: The probability that a crop gets this augmentation.
        rate: Then, the probability for each section that it slips alone. With the same
            probability it shifts, and all later ones with it.
        most: The largest move along y and along x, in voxels.
    """

    def __init__(self, p: float = 1.0, rate: float = 0.05, most: int = 10) -> None:
        super().__init__(p, rate)
        check_range("most of ShiftedSections", most, 0)
        self.most = most

    def change(self, crop: Crop, rng: np.random.Generator, draw: Draw) -> None:
        slips, shifts = moves = np.zeros((2, len(crop.inside), 2), int)
        for kind in moves:
            chosen = self.sections(crop, rng)
            kind[chosen] = rng.integers(-self.most, self.most + 1, (len(chosen), 2))
        shifts = shifts.cumsum(axis=0)
        for z, move in enumerate(slips + shifts - shifts[len(shifts) // 2]):
            if move.any():
                for section in (crop.image[:, z], crop.labels[:, z], crop.inside[z]):
                    _move(section, *move)


def _move(section: np.ndarray, dy: int, dx: int) -> None:
    section[...] = np.roll(section, (dy, dx), axis=(-2, -1))
    section[..., slice(dy, None) if dy < 0 else slice(dy), :] = 0
    section[..., slice(dx, None) if dx < 0 else slice(dx)] = 0
