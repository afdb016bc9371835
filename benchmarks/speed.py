"""`predict` beside an earlier release, with the same checkpoint, on one CPU in float32.

    git worktree add ../release 4aa2d38
    python benchmarks/speed.py CHECKPOINT IMAGE --release ../release [--newer CHECKPOINT]

The checkpoint must be one that the release can read. Times are the processor's, so that other jobs
on the machine count less. Each side first segments a small image, to compile its kernels.

--newer is the same recipe, trained by today's code. For that, the image must have labels.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from fisbe_train import Image, Instances
from fisbe_train.data.catalog import Sample
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.labels import read_instances

from common import Cost, command, conclude, describe, score

CLONE = Path(__file__).resolve().parents[1]
SMALLEST_NEURON = 800


def predict(code: Path, checkpoint: Path, image: Path, *more: str) -> tuple[Cost, Instances]:
    flags = ["--ckpt_path", checkpoint, "--trainer.accelerator", "cpu", *more]
    flags += ["--trainer.precision", "32-true"]
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        command("simulate", "--out", scratch, "--size", 32, "--train", 1, cwd=code)
        small = scratch / "partly/val"
        command("predict", *flags, "--input", small, "--out", scratch / "small", cwd=code)
        cost = command("predict", *flags, "--input", image, "--out", scratch / "out", cwd=code)
        (written,) = (scratch / "out").glob("*.zarr")
        neurons = read_instances(open_array(written, None, PREDICTION))
    print(f"{checkpoint.name} in {code.name}: {neurons}")
    return cost, neurons.larger_than(SMALLEST_NEURON)


def differing(found: Instances, wanted: Instances) -> float:
    voxels = sum(min(len(np.setxor1d(each, other)) for other in found) for each in wanted)
    return voxels / len(wanted.voxels)


def newer_targets(checkpoint: Path, image: Path, then: Cost, wanted: Instances) -> dict[str, bool]:
    cost, found = predict(CLONE, checkpoint, image)
    samples = [Sample("", Image(image))]
    new, old = (score(samples, lambda _, each=each: each) for each in (found, wanted))
    print(f"newer: {cost.cpu_seconds:.0f} s, {cost.gigabytes:.2f} GB, {describe(new)}")
    print(f"release: {describe(old)}")
    ratio = then.cpu_seconds / cost.cpu_seconds
    losses = {key: (old[key] or 0) - (new[key] or 0) for key in ("S", "C_dim")}
    return {
        f"the newer is {ratio:.1f} times as fast, at least 6": ratio >= 6,
        f"it takes {cost.gigabytes:.1f} GB, under 2.5": cost.gigabytes < 2.5,
        **{
            f"it loses {loss:.3f} of {key}, at most 0.01": loss <= 0.01
            for key, loss in losses.items()
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("checkpoint", "image"):
        parser.add_argument(name, type=lambda text: Path(text).resolve())
    parser.add_argument("--release", type=Path, required=True, help="a checkout of it")
    parser.add_argument("--newer", type=lambda text: Path(text).resolve())
    options = parser.parse_args()
    print(Image(options.image))
    now, found = predict(CLONE, options.checkpoint, options.image)
    then, wanted = predict(options.release, options.checkpoint, options.image)
    skipping = predict(CLONE, options.checkpoint, options.image, "--model.skip_faces", "true")
    runs = {"now": (now, found), "with skip_faces": skipping, "release": (then, wanted)}
    for name, (cost, neurons) in runs.items():
        print(f"{name}: {cost.cpu_seconds:.0f} s, {cost.gigabytes:.2f} GB, {len(neurons)} neurons")
        print(f"  {differing(neurons, wanted):.3%} of their voxels differ from the release's")
    share, ratio = differing(found, wanted), then.cpu_seconds / now.cpu_seconds
    newer = newer_targets(options.newer, options.image, then, wanted) if options.newer else {}
    conclude(
        {
            f"it is {ratio:.1f} times as fast, at least 3": ratio >= 3,
            f"{share:.3%} of the neurons' voxels differ, under 0.1 %": share < 0.001,
            f"it takes {now.gigabytes:.1f} GB, under 2.5": now.gigabytes < 2.5,
            **newer,
        }
    )


if __name__ == "__main__":
    main()
