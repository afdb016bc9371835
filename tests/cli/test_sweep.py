import json

import numpy as np
import pytest
from filelock import FileLock

from fisbe_train.cli import main

from helpers import TINY, metrics_in, wandb_records


@pytest.fixture
def sweep(root, tmp_path):
    flags = [*TINY, "--trainer.max_steps", 30, "--data.root", root, "--out", tmp_path]
    return lambda *more: ["sweep", *flags, *more]


@pytest.fixture
def steps(monkeypatch):
    """Runs a sweep's steps in this process, and lists them. Those in `broken` fail."""

    class Steps(list):
        broken = ()

    def call(command):
        step = (
            command[0],
            next(part for part in command[-1].split("/") if part.startswith("seed_")),
        )
        ran.append(step)
        return 1 if step in ran.broken else main(command)

    ran = Steps()
    monkeypatch.setattr("fisbe_train.workflows.sweeping.run_command", call)
    return ran


def test_a_sweep_survives_a_failure_skips_what_is_done_and_gathers(sweep, steps, tmp_path, refused):
    quiet = ["--wandb.mode", "disabled"]
    steps.broken = [("test", "seed_0")]
    assert "[0] did not finish" in refused(*sweep("--seeds", 0, 1, *quiet))
    assert json.loads((tmp_path / "stability.json").read_text())["seeds"] == [1]

    steps.broken, steps[:] = [], []
    with FileLock(tmp_path / ".seed_2.lock"):
        assert main(sweep("--seeds", 0, 1, 2, *quiet)) == 0
    assert steps == [("test", "seed_0")]
    result = json.loads((tmp_path / "stability.json").read_text())
    values = [metrics_in(tmp_path / f"seed_{seed}/test")["combined"]["S"] for seed in (0, 1)]
    assert result["combined"]["S"] == {
        "mean": np.mean(values),
        "std": np.std(values),
        "runs": values,
    }
    cell = f"{np.mean(values):.3f} ± {np.std(values):.3f}"
    assert f"| ppp-small | combined | {cell} | 0.0 ± 0.0 |" in (tmp_path / "table.md").read_text()
    latex = (tmp_path / "table.tex").read_text()
    assert latex.isascii()
    assert "ppp-small & combined & " + cell.replace("±", r"$\pm$") in latex

    assert main(sweep("--seeds", 0, "--name", "wide & deep_2", *quiet)) == 0
    assert r"wide \& deep\_2 & combined" in (tmp_path / "table.tex").read_text()

    assert "other settings under model" in refused(*sweep("--model.patch_size", 5))


@pytest.mark.slow
def test_real_processes_share_a_wandb_group_with_a_summary_run(sweep, tmp_path):
    assert main(sweep("--seeds", 5)) == 0
    (seed,), (summary,) = (wandb_records(run, "run") for run in (tmp_path / "seed_5", tmp_path))
    assert seed["run_group"] == summary["run_group"] == tmp_path.name
    (row,) = wandb_records(tmp_path, "history")
    assert row["item"]["test/S/mean"] == metrics_in(tmp_path / "seed_5/test")["combined"]["S"]


def test_bad_input_is_refused_once_before_any_seed(sweep, steps, refused):
    assert "unknown" in refused(*sweep("--model.nope", 1))
    assert "does not exist" in refused(*sweep("--data.root", "nowhere"))
    assert "--seeds" in refused(*sweep("--seed_everything", 1))
    assert steps == []
