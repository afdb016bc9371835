"""Local shape descriptors, beside lsd-lite (`pip install lsd-lite`), on one thread each.

python benchmarks/descriptors.py LABELS [--key KEY]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from lsd_lite import get_lsds

from fisbe_train import Image
from fisbe_train.models.affinities.descriptors import describe, normalized

from common import conclude

# Where each of ours is among lsd-lite's, which end with the size.
THEIR_ORDER = [9, 0, 1, 2, 3, 4, 5, 6, 7, 8]
CASES = {
    "a crop of 32³, σ 4": ((32, 32, 32), 4, (1, 1, 1)),
    "48×56×56, σ 6, voxels of 2×1×1": ((48, 56, 56), 6, (2, 1, 1)),
    "50×92×92, σ 8": ((50, 92, 92), 8, (1, 1, 1)),
}


def timed(function: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def ours(labels: np.ndarray, sigma: float, voxel_size: tuple[int, ...]) -> np.ndarray:
    sigmas = [sigma / side for side in voxel_size]
    return normalized(describe(torch.from_numpy(labels)[None], sigmas, labels.shape)).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", help="a dense label volume")
    parser.add_argument("--key")
    options = parser.parse_args()
    torch.set_num_threads(1)
    image, targets = Image(options.labels, options.key), {}
    for name, (shape, sigma, size) in CASES.items():
        labels = image.read((0, 0, 0), shape)[0].astype(np.int32)
        ratios = []
        for _ in range(3):
            theirs, slow = timed(partial(get_lsds, labels, float(sigma), size))
            found, fast = timed(partial(ours, labels, sigma, size))
            ratios.append(slow / fast)
        error = np.quantile(np.abs(found - theirs[THEIR_ORDER]), 0.999)
        ratio = statistics.median(ratios)
        print(f"{name}: {fast * 1e3:.0f} ms, and lsd-lite {slow * 1e3:.0f} ms")
        targets[f"{name}: {ratio:.0f} times as fast, at least 3"] = ratio >= 3
        targets[f"{name}: 99.9 % of the values differ by under {error:.0e}"] = error < 1e-2
    conclude(targets)


if __name__ == "__main__":
    main()
