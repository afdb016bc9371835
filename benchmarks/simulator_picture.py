"""The picture in docs/simulator.md: eight simulated volumes.

python benchmarks/simulator_picture.py OUT.png
"""

import sys

import numpy as np
import PIL.Image

from fisbe_train import Image
from fisbe_train.reports.pictures import project_image
from fisbe_train.simulation.volumes import Simulator

ROWS, COLUMNS, ZOOM = 2, 4, 2


def main() -> None:
    simulator, rng = Simulator(96, (2, 7), (1, 2, 3, 3, 3), (8, 12, 12)), np.random.default_rng(0)

    def panel() -> np.ndarray:
        pixels = project_image(Image(simulator.simulate(rng).raw, axes="CZYX"))
        return np.pad(pixels, ((1, 1), (1, 1), (0, 0)), constant_values=90)

    sheet = np.vstack([np.hstack([panel() for _ in range(COLUMNS)]) for _ in range(ROWS)])
    PIL.Image.fromarray(sheet.repeat(ZOOM, 0).repeat(ZOOM, 1)).save(sys.argv[1], optimize=True)


if __name__ == "__main__":
    main()
