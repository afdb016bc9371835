"""Each option of the Trainer keeps what the docs promise, or is refused before training."""

import json

import pytest
import torch

from fisbe_train.cli import main
from fisbe_train.data import shared_memory
from fisbe_train.training.checkpoints import read_checkpoint

from helpers import TINY, logged


@pytest.fixture
def fit(root, tmp_path):
    flags = [*TINY, "--data.root", root, "--out", tmp_path / "run", "--wandb.mode", "disabled"]
    flags += ["--trainer.max_steps", 6, "--trainer.limit_val_batches", 1, "--crop_sheet", "null"]
    return lambda **options: ["fit", *flags, *(f"--trainer.{k}={v}" for k, v in options.items())]


def stopping(monitor):
    arguments = {"monitor": monitor, "patience": 1, "mode": "max", "min_delta": 1}
    return json.dumps([{"class_path": "EarlyStopping", "init_args": arguments}])


@pytest.mark.parametrize(
    ("options", "validated"),
    [
        ({"max_epochs": 1, "limit_train_batches": 4}, [4]),
        ({"limit_train_batches": 2, "check_val_every_n_epoch": 2}, [4, 6]),
        ({"accumulate_grad_batches": 2, "val_check_interval": 4}, [4, 6]),
        ({"num_sanity_val_steps": 1, "min_steps": 3, "gradient_clip_val": 1}, [6]),
        ({"val_check_interval": "00:01:00:00"}, [6]),
        ({"val_check_interval": 0.5}, [3, 6]),
        ({"val_check_interval": 2, "callbacks": stopping("val/S")}, [2, 4]),
    ],
)
def test_a_run_ends_with_a_validation_and_both_checkpoints(
    options, validated, fit, tmp_path, capsys
):
    assert main(fit(**options)) == 0
    lines = capsys.readouterr().err.splitlines()
    assert [int(line.split()[1][:-1]) for line in lines if line.startswith("Step")] == validated
    assert len(logged(tmp_path / "run", "val/S")) == len(validated)
    folder = tmp_path / "run/checkpoints"
    assert read_checkpoint(folder / "last.ckpt")["global_step"] == validated[-1]
    assert read_checkpoint(folder / "best.ckpt")["global_step"] in validated


def test_a_run_that_the_clock_ends_is_validated(fit, tmp_path, capsys):
    assert main(fit(max_steps=10**6, max_time="00:00:00:02", val_check_interval=10**6)) == 0
    assert "of 1000000, by trainer.max_time" in capsys.readouterr().err
    assert (tmp_path / "run/checkpoints/best.ckpt").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_epochs": 3}, "never end"),
        ({"min_epochs": 3}, "never end"),
        ({"check_val_every_n_epoch": 1}, "never end"),
        ({"limit_train_batches": 0.5}, "never end"),
        ({"val_check_interval": 0}, "steps between"),
        ({"min_steps": 7}, "ends at 6"),
        ({"max_steps": -1}, "number of steps"),
        ({"limit_val_batches": 0}, "no best.ckpt"),
        ({"limit_val_batches": 0.1}, "no best.ckpt"),
        ({"fast_dev_run": "true"}, "--dry_run"),
        ({"overfit_batches": 1}, "never repeat"),
        ({"barebones": "true"}, "no checkpoint"),
        ({"precision": "bf16-true"}, "bf16-mixed"),
        ({"strategy": "ddp_spawn", "devices": 2}, "`ddp`"),
        ({"sync_batchnorm": "true", "devices": 2}, "needs GPUs"),
        ({"val_check_interval": "00:01:00:00", "devices": 2}, "would not agree"),
        ({"callbacks": stopping("val_loss")}, "EarlyStopping monitors 'val_loss'"),
        ({"callbacks": stopping("val/partly/S")}, "Choose from val/S"),
    ],
)
def test_the_rest_is_refused_before_anything_is_written(options, cause, fit, tmp_path, refused):
    assert cause in refused(*fit(**options))
    assert not (tmp_path / "run").exists()


def test_a_limit_of_1_is_one_sample_and_not_all(fit, tmp_path):
    assert main(fit(max_steps=1)) == 0
    assert "partly" not in (tmp_path / "run/metrics.csv").read_text()
    assert "limit_val_batches: 1\n" in (tmp_path / "run/config.yaml").read_text()


def test_a_mistyped_loss_is_refused_at_the_first_step(fit, refused):
    assert "'train/los'" in refused(*fit(callbacks=stopping("train/los"), max_steps=10**6))


def test_a_score_that_is_undefined_at_first_can_choose_the_best(fit, tmp_path):
    assert main([*fit(max_steps=1), "--best_checkpoint.monitor", "val/clDice_TP"]) == 0
    assert (tmp_path / "run/checkpoints/best.ckpt").exists()


def test_cudnn_times_its_algorithms_in_training_steps_alone(fit, monkeypatch):
    seen, convolve = set(), torch.nn.functional.conv3d

    def spy(features, *args, **kwargs):
        if not features.is_meta:
            seen.add((torch.is_grad_enabled(), torch.backends.cudnn.benchmark))
        return convolve(features, *args, **kwargs)

    monkeypatch.setattr(torch.nn.functional, "conv3d", spy)
    assert main(fit(max_steps=1)) == 0
    assert seen == {(True, True), (False, False)}


def test_crops_arrive_without_shared_memory(fit, tmp_path, monkeypatch, capsys):
    flags = [*fit(max_steps=2, log_every_n_steps=1), "--data.num_workers", 1]
    assert main([*flags, "--out", tmp_path / "shared"]) == 0
    monkeypatch.setattr(shared_memory, "free_bytes", lambda: 1000)
    monkeypatch.setattr(torch.UntypedStorage, "_share_fd_cpu_", lambda *_: pytest.fail("shared"))
    assert main(flags) == 0
    assert capsys.readouterr().err.count("--shm-size") == 1
    assert logged(tmp_path / "run", "train/loss") == logged(tmp_path / "shared", "train/loss")


def test_a_validation_that_runs_out_of_memory_does_not_end_the_training(fit, tmp_path, monkeypatch):
    def infer(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("fisbe_train.models.ppp.PatchPerPix.infer", infer)
    assert main(fit(val_check_interval=3)) == 0
    assert logged(tmp_path / "run", "val/given_up") == [1, 1]
