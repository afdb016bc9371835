"""What a release stored opens in this code, and its checkpoints predict as they did.

Each archive is a run that `make.py` wrote with that release. Never write one anew.
"""

import shutil
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
import yaml

from fisbe_train import Image, load_model
from fisbe_train.cli import main
from fisbe_train.config.experiment import Experiment
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.labels import read_instances

from helpers import logged, metrics_in

RELEASE = Path(__file__).parent / "4aa2d38"
MODELS = sorted(path.stem for path in RELEASE.glob("*.zip") if path.stem != "data")
SAMPLE = "sim_completely_test_0.zarr"


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(RELEASE / "data.zip", folder)
    return folder


@pytest.fixture(params=MODELS)
def released(request, tmp_path):
    shutil.unpack_archive(RELEASE / f"{request.param}.zip", tmp_path / "run")
    return tmp_path / "run"


def assert_same_but_for_rounding(found, path):
    """Another processor rounds otherwise, which can move a voxel across a threshold."""
    wanted = read_instances(open_array(path, None, PREDICTION))
    assert len(wanted.larger_than(100)) == len(found.larger_than(100)) > 0
    for neuron in wanted.larger_than(100):
        assert min(len(np.setxor1d(neuron, other)) for other in found) <= 0.005 * len(neuron)


def test_a_checkpoint_predicts_and_scores_as_it_did(released, data, tmp_path, request):
    if "acrlsd" in request.node.name and torch.__version__ < "2.13":
        pytest.skip("with older libraries, the release itself moves 3 % of one of these segments")
    best, then = released / "checkpoints/best.ckpt", released / "test"
    segmented = load_model(best).segment(Image(data / "test" / SAMPLE))
    assert_same_but_for_rounding(segmented, then / SAMPLE)

    assert main(["test", "--ckpt_path", best, "--data.root", data, "--out", tmp_path / "now"]) == 0
    for key in ("S", "FS", "FM", "n_neurons"):
        wanted = metrics_in(then)["combined"][key]
        assert metrics_in(tmp_path / "now")["combined"][key] == pytest.approx(wanted, abs=0.02)


def test_a_config_keeps_every_value(released, capsys):
    def assert_within(old, new):
        if isinstance(old, dict):
            for key in old:
                assert_within(old[key], new[key])
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_within(*pair)
        elif str(old).startswith("fisbe_train."):  # a class may have moved
            assert resolve_name(old) is resolve_name(new)
        else:
            assert old == new

    assert main(["fit", "--config", released / "config.yaml", "--print_config"]) == 0
    stored = yaml.safe_load((released / "config.yaml").read_text())
    del stored["format_version"]
    assert_within(stored, yaml.safe_load(capsys.readouterr().out))


@pytest.mark.parametrize("released", ["linker", "ffn"], indirect=True)
def test_a_run_goes_on_and_keeps_its_history(released, root):
    shutil.copy(released / "checkpoints/best.ckpt", released / "checkpoints/last.ckpt")
    steps = yaml.safe_load((released / "config.yaml").read_text())["trainer"]["max_steps"]
    before = logged(released, "val/S")
    flags = ["--data.root", root, "--trainer.max_steps", steps + 1]
    assert main(["fit", "--resume", "--out", released, *flags]) == 0
    assert logged(released, "val/S")[:-1] == before


@pytest.mark.parametrize("released", ["linker"], indirect=True)
def test_a_packaged_config_over_an_old_one_keeps_the_backbone_that_has_moved(released, tmp_path):
    old = released / "config.yaml"
    (tmp_path / "new.yaml").write_text(
        "model: {init_args: {backbone: {class_path: fisbe_train.models.common.UNet}}}"
    )
    flags = ["--config", str(old), "--config", str(tmp_path / "new.yaml"), "--model.channels", "3"]
    backbone = Experiment("fit", flags).settings["model"]["init_args"]["backbone"]
    wanted = yaml.safe_load(old.read_text())["model"]["init_args"]["backbone"]
    assert wanted["init_args"].items() <= backbone["init_args"].items()
