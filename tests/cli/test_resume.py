import os
import signal
import sys

import pytest
import torch
from lightning import Callback

from fisbe_train.checkpoints import read_checkpoint
from fisbe_train.cli import main

from helpers import TINY, logged, wandb_records


class Interrupt(Callback):
    """At step 5, sends this process a SIGTERM, or crashes."""

    how = None

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5 and self.how == "sigterm":
            os.kill(os.getpid(), signal.SIGTERM)
        elif trainer.global_step == 5 and self.how == "crash":
            raise KeyboardInterrupt


@pytest.mark.parametrize(("how", "saved"), [("sigterm", 5), ("crash", 3)])
def test_one_command_starts_resumes_and_finishes(how, saved, root, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "interrupting", sys.modules[__name__])
    monkeypatch.setattr(Interrupt, "__module__", "interrupting")
    fit = [
        *("fit", *TINY, "--data.root", root, "--out", tmp_path, "--resume"),
        *("--allow", "interrupting"),
        *("--trainer.max_steps", 8, "--trainer.val_check_interval", 3),
        *("--trainer.log_every_n_steps", 1, "--trainer.callbacks+=interrupting.Interrupt"),
    ]
    monkeypatch.setattr(Interrupt, "how", how)
    assert main(fit) != 0
    assert read_checkpoint(tmp_path / "checkpoints/last.ckpt")["global_step"] == saved

    monkeypatch.setattr(Interrupt, "how", None)
    assert main(fit) == 0
    assert len(logged(tmp_path, "train/loss")) == 8
    scores = torch.tensor(logged(tmp_path, "val/S"))
    assert len(scores) == 3
    best = read_checkpoint(tmp_path / "checkpoints/best.ckpt")["global_step"]
    assert best == (3, 6, 8)[scores.argmax()]
    assert len({run["run_id"] for run in wandb_records(tmp_path, "run")}) == 1

    assert main(fit) == 0
    assert "The run is complete" in capsys.readouterr().out
