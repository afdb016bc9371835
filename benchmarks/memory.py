"""The peak memory of `predict` and of `validate` on a full-size volume, for each checkpoint.

python benchmarks/memory.py FULL.zarr CHECKPOINT [CHECKPOINT ...] [--only validate]
"""

import argparse
import tempfile
from pathlib import Path

from common import command, conclude, data_folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sample", type=Path, help="with labels")
    parser.add_argument("checkpoints", nargs="+")
    parser.add_argument("--only", choices=("predict", "validate"))
    options, targets = parser.parse_args(), {}
    for checkpoint in options.checkpoints:
        with tempfile.TemporaryDirectory() as scratch:
            root = data_folder(options.sample, Path(scratch))
            inputs = {"predict": ["--input", options.sample], "validate": ["--data.root", root]}
            for name in [options.only] if options.only else inputs:
                out = Path(scratch) / name
                cost = command(name, "--ckpt_path", checkpoint, *inputs[name], "--out", out)
                text = f"{name} with {checkpoint}: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB"
                targets[f"{text}, under 4"] = cost.gigabytes < 4
    conclude(targets)


if __name__ == "__main__":
    main()
