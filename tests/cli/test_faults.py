"""Kills, full disks, damaged data and leaks."""

import gc
import os
import resource
import shutil
import signal
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager

import pytest
import torch
from lightning import Callback

from fisbe_train.cli import main
from fisbe_train.storage.files import clear_partials
from fisbe_train.training.checkpoints import read_checkpoint

from helpers import TINY, logged

KILLER = """
import os, signal, sys
from fisbe_train.cli import main

left, fsync = int(sys.argv[1]), os.fsync

def die_in_a_write(descriptor):
    global left
    if (left := left - 1) == 0:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    fsync(descriptor)

os.fsync = die_in_a_write
main(sys.argv[2:])
"""


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_kill_within_a_checkpoints_write_costs_one_interval(root, tmp_path):
    fit = ["fit", *TINY, "--data.root", root, "--out", tmp_path, "--resume"]
    fit += ["--trainer.max_steps", 7, "--last_checkpoint.every_n_steps", 2]
    fit += ["--trainer.log_every_n_steps", 1, "--wandb.mode", "disabled"]
    assert subprocess.call([sys.executable, "-c", KILLER, "3", *map(str, fit)]) == -signal.SIGKILL
    folder = tmp_path / "checkpoints"
    assert [path.name for path in folder.glob("[!.]*")] == ["last.ckpt"]
    assert read_checkpoint(folder / "last.ckpt")["global_step"] == 4
    before = logged(tmp_path, "train/loss")

    (partial,) = folder.glob(".*")
    clear_partials(folder)
    os.utime(partial, (0, 0))  # it was still there, as its writer might have been
    assert main(fit) == 0
    assert not partial.exists()
    assert logged(tmp_path, "train/loss")[:4] == before[:4]
    assert len(logged(tmp_path, "train/loss")) == 7


@contextmanager
def no_file_above(size):
    """Writes then fail as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_the_earlier_checkpoint(run, root, tmp_path, refused):
    folder = shutil.copytree(run / "checkpoints", tmp_path / "checkpoints")
    before = files(folder)
    fit = ["fit", "--resume", "--out", tmp_path, "--data.root", root, "--wandb.mode", "disabled"]
    with no_file_above(100_000):
        message = refused(*fit, "--trainer.max_steps", 103, "--last_checkpoint.every_n_steps", 1)
    assert "last.ckpt" in message
    assert "free space" in message
    assert files(folder) == before


@pytest.mark.parametrize("kind", ["zarr", "ome-zarr", "tiff", "swc"])
def test_a_full_disk_leaves_the_earlier_prediction(kind, run, root, tmp_path, refused):
    predict = ["predict", "--ckpt_path", run / "checkpoints/best.ckpt", "--format", kind]
    predict += ["--input", root / "partly/val", "--out", tmp_path, "--overwrite"]
    assert main(predict) == 0
    before = files(tmp_path)
    with no_file_above(400):
        assert "sim_partly_val_0" in refused(*predict)
    assert files(tmp_path) == before


@pytest.mark.parametrize("workers", [0, 1])
def test_a_damaged_chunk_names_its_sample_in_training(
    workers, root, tmp_path, refused, monkeypatch
):
    monkeypatch.setattr("fisbe_train.data.module.quick_warning", lambda *_: None)  # it may miss one
    data = shutil.copytree(root, tmp_path / "data")
    next(data.glob("completely/train/*/volumes/raw/0.*")).write_bytes(b"damaged")
    flags = ["--data.root", data, "--data.num_workers", workers, "--crop_sheet", "null"]
    message = refused("fit", *TINY, *flags, "--wandb.mode", "disabled", "--out", tmp_path / "run")
    assert "sim_completely_train_0.zarr is damaged" in message


class Probe(Callback):
    """Notes the memory at each validation. Or sends this process a SIGTERM in the first sample."""

    sizes = None

    def on_validation_start(self, *_):
        if self.sizes is not None and len(self.sizes) in (13, 19):
            gc.collect()
            tensors = [each for each in gc.get_objects() if type(each) is torch.Tensor]
            self.sizes.append(tracemalloc.get_traced_memory()[0] + sum(t.nbytes for t in tensors))
            (tracemalloc.stop if tracemalloc.is_tracing() else tracemalloc.start)()
        elif self.sizes is not None:
            self.sizes.append(None)

    def on_validation_batch_start(self, *_):
        if self.sizes is None:
            os.kill(os.getpid(), signal.SIGTERM)

    on_predict_batch_start = on_validation_batch_start


@pytest.fixture
def probed(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "probing", sys.modules[__name__])
    monkeypatch.setattr(Probe, "__module__", "probing")
    last = run / "checkpoints/last.ckpt"
    return ["--ckpt_path", last, "--allow", "probing", "--trainer.callbacks+=probing.Probe"]


@pytest.mark.slow
def test_memory_stays_flat_over_20_validations(probed, root, tmp_path, monkeypatch):
    monkeypatch.setattr(Probe, "sizes", sizes := [])
    flags = ["--trainer.max_steps", 120, "--trainer.val_check_interval", 1, "--out", tmp_path]
    flags += ["--best_checkpoint", "null", "--last_checkpoint", "null"]  # slow when traced
    try:
        assert main(["fit", *probed, *flags, "--trainer.limit_val_batches", 1]) == 0
    finally:
        tracemalloc.stop()
    assert len(logged(tmp_path, "val/S")) >= 20
    # Keeping the patches of each validation would add 10 MB.
    assert sizes[19] - sizes[13] < 1e6


def test_a_sigterm_in_a_validation_loses_no_step(probed, tmp_path):
    flags = ["--trainer.max_steps", 104, "--trainer.val_check_interval", 3, "--out", tmp_path]
    assert main(["fit", *probed, *flags, "--wandb.mode", "disabled"]) == 143
    assert read_checkpoint(tmp_path / "checkpoints/last.ckpt")["global_step"] == 102
    flags += ["--resume", "--allow", "probing", "--trainer.callbacks", "null"]
    assert main(["fit", *flags]) == 0
    assert len(logged(tmp_path, "val/partly/S")) == len(logged(tmp_path, "val/completely/S")) > 0


def test_a_sigterm_ends_predict(probed, root, tmp_path):
    assert main(["predict", *probed, "--input", root / "partly", "--out", tmp_path]) == 143
    assert not list(tmp_path.iterdir())
