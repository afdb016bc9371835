"""`fisbe-train simulate`"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.data.simulator import simulate
from fisbe_train.data.splits import SPLITS, SUBSETS
from fisbe_train.errors import InputError, check_range
from fisbe_train.storage.files import check_writable, replacing
from fisbe_train.storage.writing import write_sample


def main(args: Sequence[str]) -> None:
    parser = Parser("simulate")
    add = parser.add_argument
    add("--out", required=True, help="a new or empty folder")
    add("--size", type=int, nargs="+", default=[80], help="a volume's side, or Z Y X (80)")
    add("--neurons", type=int, default=4, help="the neurons in a volume (4)")
    for split, count in zip(SPLITS, (4, 1, 2)):
        add(f"--{split}", type=int, default=count, help=f"{split} samples in each subset ({count})")
    add("--seed", type=int, default=0, help="the same seed gives the same volumes (0)")
    options = parser.parse_args(args)

    if len(options.size) not in (1, 3):
        raise InputError(f"--size has {len(options.size)} numbers. Give one, or Z Y X.")
    z, y, x = options.size * (3 // len(options.size))
    check_range("--size", min(z, y, x), 16)
    check_range("The number of voxels for --size", z * y * x, 0, 2**29)
    check_range("--neurons", options.neurons, 2, 255)
    for name in (*SPLITS, "seed"):
        check_range(f"--{name}", getattr(options, name), 0)
    out = Path(options.out).expanduser()
    check_writable(out)
    if taken := [subset for subset in SUBSETS if (out / subset).exists()]:
        raise InputError(f"{out} already holds {taken[0]}/. Choose another --out.")

    counts = {split: getattr(options, split) for split in SPLITS}
    samples = [(split, number) for split in SPLITS for number in range(counts[split])]
    if not samples:
        raise InputError("--train, --val and --test are all 0. Ask for at least one sample.")
    with replacing(out / "completely") as completely, replacing(out / "partly") as partly:
        for split, number in console.track(samples, "Simulating"):
            for is_partly, folder in enumerate((completely, partly)):
                rng = np.random.default_rng([options.seed, is_partly, SPLITS.index(split), number])
                volume = simulate((z, y, x), options.neurons, rng)
                # A partly labeled sample lacks the labels of its last quarter of neurons.
                count = options.neurons - is_partly * max(1, options.neurons // 4)
                write_sample(
                    folder / split / f"sim_{SUBSETS[is_partly]}_{split}_{number}.zarr",
                    volume.raw,
                    volume.neurons.select(volume.neurons.ids <= count),
                    [each for each in volume.dim_ids if each <= count],
                )
    console.say(f"Simulated {2 * len(samples)} samples of {z}×{y}×{x}. Use --data.root {out}")
