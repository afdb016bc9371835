"""A training step of linker-small.yaml beside an earlier release's, on one CPU in float32.

    python benchmarks/step.py ROOT --release CHECKOUT

Each side trains twice, for two lengths. The difference leaves the start-up out.
"""

import argparse
import tempfile
from pathlib import Path

from common import command, conclude

CLONE = Path(__file__).resolve().parents[1]
SHORT, LONG = 20, 80


def step_seconds(code: Path, root: Path, *flags: object) -> float:
    flags = ("--config", "linker-small.yaml", *flags, "--data.root", root)
    flags += ("--wandb.mode", "disabled")
    flags += ("--trainer.accelerator", "cpu", "--trainer.precision", "32-true")
    flags += ("--trainer.limit_val_batches", 0, "--best_checkpoint", "null")
    seconds = []
    for steps in (SHORT, LONG):
        with tempfile.TemporaryDirectory() as out:
            cost = command("fit", *flags, "--out", out, "--trainer.max_steps", steps, cwd=code)
        seconds.append(cost.cpu_seconds)
    return (seconds[1] - seconds[0]) / (LONG - SHORT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=lambda text: Path(text).resolve())
    parser.add_argument("--release", type=Path, required=True, help="a checkout of it")
    options = parser.parse_args()
    now = step_seconds(CLONE, options.root, "--model.graph_share", 0)
    then = step_seconds(options.release, options.root)
    print(f"now: {now:.3f} s; release: {then:.3f} s")
    conclude({f"it is {then / now:.2f} times as fast, at least 1.3": then / now >= 1.3})


if __name__ == "__main__":
    main()
