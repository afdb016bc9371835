"""`fisbe-train sweep`"""

import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fisbe_train import console
from fisbe_train.cli.arguments import Parser
from fisbe_train.cli.layers import SHORT_FLAGS
from fisbe_train.cli.lightning import Command, running
from fisbe_train.errors import InputError, check_range
from fisbe_train.metrics.statistics import stability
from fisbe_train.metrics.tally import SETS
from fisbe_train.reports.paper import latex_table, markdown_table
from fisbe_train.reports.tables import print_scores
from fisbe_train.storage.files import check_writable, write_json, write_text
from fisbe_train.tracking import Tracker

# What may differ between the jobs of one sweep, because it does not change the result.
_FREE_DATA_KEYS = ("root", "num_workers", "cache_mb")


def main(args: Sequence[str]) -> int:
    parser = Parser("sweep")
    parser.epilog = "Every other flag, --config and --data.root among them, goes to `fit`."
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="(0 1 2)")
    parser.add_argument("--out", required=True, help="the sweep's folder")
    options, flags = parser.parse_known_args(args)
    for flag in {flag.split("=")[0] for flag in flags} & {"--seed_everything", "--ckpt_path"}:
        raise InputError(f"sweep starts each of its --seeds anew. Leave out {flag}.")
    for seed in options.seeds:
        check_range("A seed", seed, 0, 2**32 - 1)
    out = Path(options.out).expanduser()
    check_writable(out)
    with running():
        command = Command("fit", flags)
        _check_same_experiment(command, out)
        seeds = [seed for seed in dict.fromkeys(options.seeds) if not _scores(out, seed).exists()]
        for stage in ("fit", "test") if seeds else ():
            command.prepare(stage)

    group = command.config.wandb.group or out.resolve().name
    failed = [seed for seed in seeds if not _run_seed(seed, out, flags, command, group)]
    _gather(out, command, group)
    if failed:
        console.note(
            f"Error: the seeds {failed} did not finish. The same command goes on with them."
        )
    return 2 if failed else 0


def _scores(out: Path, seed: int | str) -> Path:
    return out / f"seed_{seed}" / "test" / "metrics.json"


def _check_same_experiment(command: Command, out: Path) -> None:
    def essence(config: dict[str, Any]) -> dict[str, Any]:
        return {
            "model": config["model"],
            "validation": config["validation"],
            "data": {k: v for k, v in config["data"].items() if k not in _FREE_DATA_KEYS},
            "trainer.max_steps": config["trainer"]["max_steps"],
        }

    if any((out / name).exists() for name in ("config.yaml", "stability.json")) and not any(
        out.glob("seed_*/config.yaml")
    ):
        raise InputError(f"{out} holds results that are no sweep's. Choose another --out.")
    for path in sorted(out.glob("seed_*/config.yaml")):
        earlier = essence(Command("fit", ["--config", str(path), *_allowing(command)]).settings)
        for key, value in essence(command.settings).items():
            if earlier[key] != value:
                raise InputError(
                    f"{path} has other settings under {key}. Give the same ones, or another --out."
                )


def _allowing(command: Command) -> list[str]:
    return ["--allow", *command.allow] if command.allow else []


def _run_seed(seed: int, out: Path, flags: list[str], command: Command, group: str) -> bool:
    """Each step is a process of its own, so that not even a crash costs another seed."""
    run = out / f"seed_{seed}"
    best, tuned = run / "checkpoints" / "best.ckpt", run / "tune" / "tuned.ckpt"
    trainer, data = command.settings["trainer"], command.settings["data"]
    common = [
        *("--data.root", command.datamodule.root, "--overwrite", *_allowing(command)),
        *(f"--{key}={data[key]}" for key in SHORT_FLAGS if data[key]),
        *("--trainer.accelerator", trainer["accelerator"], "--trainer.devices", trainer["devices"]),
    ]
    own = [
        "--seed_everything",
        seed,
        "--wandb.group",
        group,
        "--wandb.name",
        f"{group}-seed-{seed}",
    ]
    steps = [
        ["fit", *flags, *own, "--resume", "--out", run],
        ["tune", "--ckpt_path", best, *common, "--out", tuned.parent],
        ["test", "--ckpt_path", tuned, *common, "--out", _scores(out, seed).parent],
    ]
    try:
        with FileLock(out / f".seed_{seed}.lock", timeout=0):
            for step in steps[2 if tuned.exists() else 0 :]:
                console.note(f"\nSeed {seed}: {step[0]}")
                if subprocess.call([sys.executable, "-m", "fisbe_train", *map(str, step)]):
                    return False
    except Timeout:
        console.warn(f"Another job is working on seed {seed}. It is left to that one.")
    return True


def _gather(out: Path, command: Command, group: str) -> None:
    """Sum up every finished seed in `out`, so the last of several jobs completes the table."""
    with FileLock(out / ".gather.lock"):
        names = [path.name.removeprefix("seed_") for path in out.glob("seed_*")]
        seeds = sorted(
            int(name) for name in names if name.isdigit() and _scores(out, name).exists()
        )
        if not seeds:
            return
        runs = [json.loads(_scores(out, seed).read_text(encoding="utf-8")) for seed in seeds]
        result: dict[str, Any] = stability(runs) | {"seeds": seeds}
        method, path = type(command.model).__name__, out / "stability.json"
        is_new = not path.exists() or json.loads(path.read_text(encoding="utf-8")) != result
        write_text(out / "table.md", markdown_table(method, result))
        write_text(out / "table.tex", latex_table(method, result))
        write_json(path, result)
    print_scores(result, f"Test scores, mean ± std over the seeds {seeds}")
    console.say(f"Scores: {path}\nTables: {out / 'table.md'}, {out / 'table.tex'}")
    if is_new:
        summary = {
            "/".join(["test", *[name] * (name != "combined"), key, part]): spread[part]
            for name in SETS
            for key, spread in (result[name] or {}).items()
            for part in ("mean", "std")
            if spread
        }
        settings = replace(command.config_init.wandb, group=group, name=f"{group}-summary")
        tracker = Tracker(settings, out, {**command.settings, "seeds": seeds}, job_type="summary")
        tracker.log_metrics(summary, 0)
        tracker.finish()
