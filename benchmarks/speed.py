"""`predict` beside an earlier release, with the same checkpoint, on one CPU in float32.

    git worktree add ../release 4aa2d38
    python benchmarks/speed.py CHECKPOINT IMAGE --release ../release

The checkpoint must be one that the release can read. Times are the processor's, so that other jobs
on the machine count less. Each side first segments a small image, to compile its kernels.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from fisbe_train import Image, Instances
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.labels import read_instances

from common import Cost, command, conclude

CLONE = Path(__file__).resolve().parents[1]
SMALLEST_NEURON = 800


def predict(code: Path, checkpoint: Path, image: Path) -> tuple[Cost, Instances]:
    flags = ["--ckpt_path", checkpoint, "--trainer.accelerator", "cpu"]
    flags += ["--trainer.precision", "32-true"]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        command("simulate", "--out", scratch, "--size", 32, "--train", 1, cwd=code)
        small = scratch / "partly/val"
        command("predict", *flags, "--input", small, "--out", scratch / "small", cwd=code)
        cost = command("predict", *flags, "--input", image, "--out", scratch / "out", cwd=code)
        (written,) = (scratch / "out").glob("*.zarr")
        neurons = read_instances(open_array(written, None, PREDICTION))
    return cost, neurons.larger_than(SMALLEST_NEURON)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("checkpoint", "image"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--release", type=Path, required=True, help="a checkout of it")
    options = parser.parse_args()
    print(Image(options.image))
    now, found = predict(CLONE, options.checkpoint, options.image)
    then, wanted = predict(options.release, options.checkpoint, options.image)
    for name, cost, neurons in (("now", now, found), ("release", then, wanted)):
        print(f"{name}: {cost.cpu_seconds:.0f} s, {cost.gigabytes:.2f} GB, {len(neurons)} neurons")
    differing = sum(min(len(np.setxor1d(each, other)) for other in found) for each in wanted)
    share, ratio = differing / len(wanted.voxels), then.cpu_seconds / now.cpu_seconds
    conclude(
        {
            f"it is {ratio:.1f} times as fast, at least 3": ratio >= 3,
            f"{share:.3%} of the neurons' voxels differ, under 0.1 %": share < 0.001,
            f"it takes {now.gigabytes:.1f} GB, under 2.5": now.gigabytes < 2.5,
        }
    )


if __name__ == "__main__":
    main()
