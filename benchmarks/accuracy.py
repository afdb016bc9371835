"""Train a config, and compare its test score with that of thresholding.

python benchmarks/accuracy.py DATA_ROOT --out FOLDER [--config ppp-small.yaml] [--seed 0]
"""

import argparse
from pathlib import Path

from common import combined, command, conclude, describe
from thresholding import tuned_baseline


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--config", default="ppp-small.yaml")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    data, run, test = ("--data.root", options.root), options.out / "run", options.out / "test"

    fit = command(
        "fit", "--config", options.config, *data, "--out", run, "--seed_everything", options.seed
    )
    command("test", "--ckpt_path", run / "checkpoints/best.ckpt", *data, "--out", test)
    scores = combined(test)
    print(f"{options.config}: {describe(scores)}")
    ratio = scores["S"] / tuned_baseline(options.root)["S"]
    conclude(
        {
            f"S is {ratio:.2f} times that of thresholding; at least 1.25": ratio >= 1.25,
            f"fit took {fit.seconds:.0f} s; at most 600": fit.seconds <= 600,
        }
    )


if __name__ == "__main__":
    main()
