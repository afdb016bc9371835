"""The peak memory of two steps of `ppp.yaml` and one validation, on a CPU.

python benchmarks/paper_recipe.py DATA_ROOT [further flags for fit]
"""

import argparse
import tempfile

from common import command, conclude


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root")
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as out:
        cost = command(
            *("fit", "--config", "ppp.yaml", "--data.root", options.root, "--out", out),
            *("--trainer.accelerator", "cpu", "--trainer.max_steps", 2, *flags),
        )
    print(f"It took {cost.seconds:.0f} s.")
    conclude({f"{cost.gigabytes:.1f} GB; at most 16": cost.gigabytes <= 16})


if __name__ == "__main__":
    main()
