"""The linker beside PatchPerPix: their scores on test splits, and their cost at full size.

    python benchmarks/linker.py --linker CKPT … --ppp CKPT … [--roots ROOT …] [--full FULL.zarr]

Give a tuned checkpoint for each seed. The first of each method is run on the full-size volume.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from common import combined, command, conclude, describe

KEYS = ("S", "avF1", "C", "C_dim", "FS", "FM")


def mean_scores(checkpoints: list[str], root: Path) -> dict[str, float]:
    runs = []
    for checkpoint in checkpoints:
        with tempfile.TemporaryDirectory() as out:
            command("test", "--ckpt_path", checkpoint, "--data.root", root, "--out", out)
            runs.append(combined(Path(out)))
    return {key: round(statistics.mean(run[key] or 0 for run in runs), 3) for key in KEYS}


def accuracy(methods: dict[str, list[str]], root: Path) -> dict[str, bool]:
    ours, theirs = found = [mean_scores(checkpoints, root) for checkpoints in methods.values()]
    for name, scores in zip(methods, found):
        print(f"{root.name}, {name}: {describe(scores)}", flush=True)
    ratio = ours["S"] / theirs["S"]
    return {
        f"{root.name}: S is at least 0.7": ours["S"] >= 0.7,
        f"{root.name}: S is {ratio:.2f} times PatchPerPix's, at least 1.5": ratio >= 1.5,
        f"{root.name}: fewer false merges": ours["FM"] < theirs["FM"],
        f"{root.name}: a higher C_dim": ours["C_dim"] > theirs["C_dim"],
    }


def cost(methods: dict[str, list[str]], full: Path) -> dict[str, bool]:
    seconds, gigabytes = dict.fromkeys(methods, float("inf")), {}
    for name in [*methods] * 2:  # in turns, and the better of two
        with tempfile.TemporaryDirectory() as out:
            spent = command(
                "predict", "--ckpt_path", methods[name][0], "--input", full, "--out", out
            )
            if name in gigabytes:
                command(
                    "evaluate",
                    "--pred",
                    out,
                    "--gt",
                    full,
                    "--out",
                    Path(out, "scores"),
                    "--no_pictures",
                )
                print(f"{full.name}, {name}: {describe(combined(Path(out, 'scores')))}")
        seconds[name], gigabytes[name] = min(seconds[name], spent.seconds), spent.gigabytes
        print(f"{full.name}, {name}: {spent.seconds:.0f} s, {spent.gigabytes:.1f} GB", flush=True)
    ratio = seconds["linker"] / seconds["ppp"]
    return {
        f"predict takes {ratio:.2f} of PatchPerPix's time, at most 1": ratio <= 1,
        "predict takes under 4 GB": gigabytes["linker"] < 4,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--linker", nargs="+", required=True)
    parser.add_argument("--ppp", nargs="+", required=True)
    parser.add_argument("--roots", nargs="+", type=Path, default=[])
    parser.add_argument("--full", type=Path)
    options = parser.parse_args()
    methods, targets = {"linker": options.linker, "ppp": options.ppp}, {}
    for root in options.roots:
        targets |= accuracy(methods, root)
    conclude(targets | (cost(methods, options.full) if options.full else {}))


if __name__ == "__main__":
    main()
