"""The time and memory of `fisbe-train evaluate`, beside just reading its two arrays.

python benchmarks/evaluation.py GT.zarr PRED --pred_key KEY [--hard]
"""

import argparse
import tempfile
from dataclasses import replace
from math import prod
from pathlib import Path

import numpy as np
import zarr

from fisbe_train.geometry.instances import Instances
from fisbe_train.storage.containers import GROUND_TRUTH, PREDICTION, open_array
from fisbe_train.storage.labels import read_instances
from fisbe_train.storage.writing import write_prediction

from common import Cost, combined, command, conclude, measure

# Only the reading is timed here. `evaluate` is timed whole, with its imports and its report.
READ = """
import pathlib, sys, time, h5py, zarr
start = time.perf_counter()
for path, key in (sys.argv[2:4], sys.argv[4:6]):
    array = (zarr.open(path, mode="r") if pathlib.Path(path).is_dir() else h5py.File(path))[key]
    for z in range(0, array.shape[-3], 64):
        array[..., z : z + 64, :, :]
pathlib.Path(sys.argv[1]).write_text(str(time.perf_counter() - start))
"""


def evaluate(truth: Path, prediction: Path, out: Path, *flags: object) -> Cost:
    return command("evaluate", "--gt", truth, "--pred", prediction, "--out", out, *flags)


def time_beside_reading(options: argparse.Namespace, folder: Path) -> tuple[float, Cost]:
    """The medians of three turns of each, after one that fills numba's cache."""
    flags = ("--pred_key", options.pred_key, "--overwrite")
    arrays = (options.gt, GROUND_TRUTH.usual_key, options.pred, options.pred_key)
    evaluate(options.gt, options.pred, folder / "out", *flags)
    reading, costs = [], []
    for _ in range(3):
        measure("-c", READ, folder / "seconds", *arrays)
        reading.append(float((folder / "seconds").read_text()))
        costs.append(evaluate(options.gt, options.pred, folder / "out", *flags))
    return float(np.median(reading)), sorted(costs, key=lambda cost: cost.seconds)[1]


def enlarge(options: argparse.Namespace, folder: Path) -> Cost:
    """The same instances in ten times the volume. More planes change no voxel's index."""
    for role, path, key in (
        (GROUND_TRUTH, options.gt, None),
        (PREDICTION, options.pred, options.pred_key),
    ):
        instances = read_instances(open_array(path, key, role))
        shape = (10 * instances.shape[0], *instances.shape[1:])
        write_prediction(folder / f"{role.name}.zarr", replace(instances, shape=shape))
    return evaluate(folder / "ground truth.zarr", folder / "prediction.zarr", folder / "large")


def hard_cases(truth: Path, folder: Path) -> None:
    shape = open_array(truth, None, GROUND_TRUTH).shape[-3:]
    specks = np.random.default_rng(0).choice(prod(shape) // 4, 100_000, replace=False)
    voxels = (4 * specks[:, None] + np.arange(3)).ravel()
    write_prediction(
        folder / "specks.zarr", Instances.from_sizes(shape, voxels, np.full(100_000, 3))
    )
    zarr.create_array(folder / "filled.zarr", shape=shape, dtype="u1", fill_value=1)
    for name in ("specks", "filled"):
        cost = evaluate(truth, folder / f"{name}.zarr", folder / name, "--min_size", 0)
        print(f"{name}: {cost.seconds:.1f} s, {cost.gigabytes:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gt", type=Path)
    parser.add_argument("pred", type=Path)
    parser.add_argument("--pred_key", default=PREDICTION.usual_key)
    parser.add_argument("--hard", action="store_true", help="also 100,000 specks, and all filled")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        reading, cost = time_beside_reading(options, folder)
        large = enlarge(options, folder)
        same = combined(folder / "large")["S"] == combined(folder / "out")["S"]
        if options.hard:
            hard_cases(options.gt, folder)
    print(
        f"reading {reading:.1f} s, evaluate {cost.seconds:.1f} s, ten times {large.seconds:.1f} s"
    )
    ratio = cost.seconds / reading
    conclude(
        {
            f"{ratio:.2f} times the reading; at most 1.5": ratio <= 1.5,
            f"{cost.gigabytes:.2f} GB; under 1": cost.gigabytes < 1,
            f"{large.gigabytes:.2f} GB at ten times the volume; under 1": large.gigabytes < 1,
            "the same S at ten times the volume": same,
        }
    )


if __name__ == "__main__":
    main()
