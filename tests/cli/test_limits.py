"""Input past the limits, and classes that the user has not allowed."""

import sys

import numpy as np
import pytest
import torch
import yaml
import zarr
from jsonargparse._common import parsing_settings

from fisbe_train import Image, InputError, limits, load_model
from fisbe_train.cli import main
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.labels import read_instances

from helpers import TINY


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((3, 10**6, 10**6, 10**6), (1, 64, 64, 64)),
        ((30_000, 1000, 1000, 1000), (1, 500, 500, 500)),
        ((3, 1000, 1000, 1000), (1, 1, 1, 1)),
        ((3, 100, 100, 100), (3, 4000, 4000, 4000)),
    ],
)
def test_a_huge_array_is_refused_by_its_header(shape, chunks, run, tmp_path, refused, capsys):
    path = tmp_path / "huge.zarr"
    zarr.create_array(path, shape=shape, chunks=chunks, dtype="u2", fill_value=1)
    out = ["--out", tmp_path / "out"]
    assert "limits are" in refused("evaluate", "--pred", path, "--gt", path, *out)
    best = run / "checkpoints/best.ckpt"
    assert "limits are" in refused("predict", "--ckpt_path", best, "--input", path, *out)
    assert main(["inspect", path]) == 2
    assert "limits are" in capsys.readouterr().out


@pytest.mark.parametrize("limit", ["INSTANCES", "LABELED_VOXELS", "LABEL_RUNS"])
def test_too_many_labels(limit, monkeypatch):
    labels = Array("a.h5", np.arange(101).reshape(1, 1, -1))
    monkeypatch.setattr(limits, limit, 100)
    assert len(read_instances(labels)) == 100
    monkeypatch.setattr(limits, limit, 99)
    with pytest.raises(InputError, match=r"a\.h5 has more than 99"):
        read_instances(labels)


def test_an_array_that_would_be_unpickled_is_not_read(tmp_path):
    path = tmp_path / "a.zarr"
    zarr.create_array(
        path, shape=(9, 9, 9), dtype="u2", zarr_format=2, compressors={"id": "pickle"}
    )
    with pytest.raises(InputError, match="pickle"):
        Image(path)


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
CONFIGS = {
    "large": "#" * 2**19,
    "deep": "data: " + "[" * 5000 + "]" * 5000,
    "aliases": ALIASES,
    "holds itself": "data: &a [*a]",
}


@pytest.mark.parametrize("name", CONFIGS)
def test_a_config_past_the_limits(name, tmp_path, refused):
    (tmp_path / "mine.yaml").write_text(CONFIGS[name])
    message = refused("fit", "--config", tmp_path / "mine.yaml")
    assert "mine.yaml" in message
    assert "the limit" in message


@pytest.mark.parametrize(
    "flag", ["data.crop_size", "data.batch_size", "model.tile_size", "model.backbone.width"]
)
def test_a_size_past_the_limits(flag, refused):
    assert "1000000" in refused("fit", *TINY, f"--{flag}", 10**6)


@pytest.fixture
def stranger(tmp_path, monkeypatch):
    (tmp_path / "stranger.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("stranger", None)


THING = {"class_path": "stranger.Thing"}
PLACES = {
    "model": {"model": THING},
    "backbone": {"model": {"init_args": {"backbone": THING}}},
    "short form": {"data": {"augmentations": ["stranger.Thing"]}},
    "callback": {"trainer": {"callbacks": [THING]}},
    "logger": {"trainer": {"logger": THING}},
}


@pytest.mark.parametrize("place", PLACES)
def test_a_config_imports_nothing_that_is_not_allowed(place, stranger, tmp_path, refused):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(PLACES[place]))
    fit = ["fit", *TINY, "--config", tmp_path / "mine.yaml"]
    message = refused(*fit)
    assert "mine.yaml names stranger.Thing" in message
    assert "--allow stranger" in message
    assert "stranger" not in sys.modules
    assert "subclass" in refused(*fit, "--allow", "stranger")


def test_a_config_cannot_allow_for_itself(stranger, tmp_path, refused):
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"allow": ["stranger"], "model": THING}))
    assert "--allow stranger" in refused("fit", "--config", tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    "name", ["torch.load", "torch.os.getcwd", "lightning.pytorch.callbacks.LambdaCallback"]
)
def test_a_trusted_package_is_no_way_to_other_code(name, refused):
    assert "Do not use it" in refused("fit", *TINY, f"--trainer.callbacks+={name}")


def test_a_checkpoint_imports_nothing_that_is_not_allowed(stranger, run, tmp_path, refused):
    checkpoint = torch.load(run / "checkpoints/best.ckpt", weights_only=True)
    checkpoint["fisbe_train"]["config"]["model"]["init_args"]["backbone"] = THING
    torch.save(checkpoint, tmp_path / "a.ckpt")
    before = dict(parsing_settings)
    assert "a.ckpt names stranger.Thing" in refused("test", "--ckpt_path", tmp_path / "a.ckpt")
    with pytest.raises(InputError, match="--allow stranger"):
        load_model(tmp_path / "a.ckpt")
    assert "stranger" not in sys.modules
    assert parsing_settings == before
