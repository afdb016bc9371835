"""`predict` on Dask, with workers that the tests start on loopback."""

import logging
import shutil
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from fisbe_train.cli import main
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.labels import read_instances

from helpers import as_sets

MORTAL = """
import os, signal
from distributed import get_worker
from fisbe_train.models.common.unet import UNet

class Mortal(UNet):
    def forward(self, image):
        try:
            get_worker()
            os.remove(os.environ["KILL_ONE"])
            os.kill(os.getpid(), signal.SIGKILL)
        except (ValueError, FileNotFoundError):
            return super().forward(image)
"""


def results(out):
    paths = sorted(out.glob("*.zarr"))
    return {
        path.name: as_sets(read_instances(open_array(path, None, PREDICTION))) for path in paths
    }


@pytest.fixture(scope="module")
def predict(run):
    return ["predict", "--ckpt_path", run / "checkpoints/best.ckpt", "--model.tile_size", 32]


@pytest.fixture(scope="module")
def alone(predict, root, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    assert main([*predict, "--input", root / "partly", "--out", out]) == 0
    assert all(results(out).values())
    return results(out)


@pytest.fixture
def mortal(tmp_path, monkeypatch):
    """The flags for a network that kills the first worker to run it."""
    (tmp_path / "mortal.py").write_text(MORTAL)
    (tmp_path / "kill").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("KILL_ONE", str(tmp_path / "kill"))
    yield ["--model.backbone", "mortal.Mortal", "--allow", "mortal"]
    sys.modules.pop("mortal", None)


def test_workers_share_the_tiles_of_one_volume_also_when_one_is_killed(
    predict, alone, mortal, root, tmp_path
):
    flags = [*mortal, "--workers", 2]
    assert main([*predict, *flags, "--input", root / "partly/val", "--out", tmp_path]) == 0
    assert not (tmp_path / "kill").exists()
    assert results(tmp_path) == {"sim_partly_val_0.zarr": alone["sim_partly_val_0.zarr"]}


def local_cluster():
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )


@pytest.fixture(scope="module")
def scheduler():
    with local_cluster() as cluster:
        yield cluster.scheduler_address


@pytest.mark.slow
def test_a_scheduler_shares_volumes_also_when_a_worker_is_killed(
    predict, alone, mortal, root, tmp_path, monkeypatch
):
    with local_cluster() as cluster:
        monkeypatch.chdir(root)  # the workers stay elsewhere
        flags = [*mortal, "--input", "partly"]
        flags += ["--scheduler", cluster.scheduler_address, "--out", tmp_path]
        assert main([*predict, *flags]) == 0
    assert not (tmp_path / "kill").exists()
    assert results(tmp_path) == alone


def test_mistakes(predict, root, tmp_path, refused, monkeypatch):
    flags = [*predict, "--input", root / "partly/val", "--out", tmp_path]
    assert "just one" in refused(*flags, "--workers", 2, "--scheduler", "tcp://127.0.0.1:1")
    assert "--workers 2" in refused(*flags, "--trainer.devices", 2, "--trainer.accelerator", "cpu")
    assert "No Dask scheduler" in refused(*flags, "--scheduler", "nonsense://")
    monkeypatch.setattr("fisbe_train.workflows.predicting.find_spec", lambda name: None)
    assert "pip install" in refused(*flags, "--workers", 2)


@pytest.mark.parametrize("model", ["linker", "mtlsd"])
@pytest.mark.slow
def test_other_models_give_the_same_on_workers_by_volume_and_by_tile(
    model, scheduler, root, tmp_path
):
    shutil.unpack_archive(Path(__file__).parents[1] / f"released/4aa2d38/{model}.zip", tmp_path)
    flags = ["predict", "--ckpt_path", tmp_path / "checkpoints/best.ckpt", "--model.tile_size", 40]
    assert main([*flags, "--input", root / "partly", "--out", tmp_path / "alone"]) == 0
    alone = results(tmp_path / "alone")
    assert all(alone.values())
    for name, images in (("volumes", "partly"), ("tiles", "partly/val")):
        flags_here = ["--input", root / images, "--out", tmp_path / name]
        assert main([*flags, *flags_here, "--scheduler", scheduler]) == 0
        assert results(tmp_path / name).items() <= alone.items()
        assert results(tmp_path / name)
