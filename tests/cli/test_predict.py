"""`test` and `predict`, from a checkpoint alone."""

import shutil

import pytest
import torch
import zarr

from fisbe_train import Image, load_model
from fisbe_train.cli import main
from fisbe_train.storage.arrays import PREDICTION, open_array
from fisbe_train.storage.labels import read_instances

from helpers import as_sets, metrics_in, save

NAME = "sim_completely_test_0"


@pytest.fixture(scope="module")
def best(run, tmp_path_factory):
    """A copy, away from its run."""
    return shutil.copy(run / "checkpoints/best.ckpt", tmp_path_factory.mktemp("alone"))


@pytest.fixture(scope="module")
def tested(best, root, tmp_path_factory):
    out = tmp_path_factory.mktemp("tested")
    assert main(["test", "--ckpt_path", best, "--data.root", root, "--out", out]) == 0
    return out


def stored(path):
    return as_sets(read_instances(open_array(path, None, PREDICTION)))


def test_evaluate_gives_the_scores_of_test_from_its_predictions(tested, root, tmp_path):
    assert (
        main(["evaluate", "--pred", tested, "--gt", root, "--out", tmp_path, "--min_size", 100])
        == 0
    )
    assert metrics_in(tmp_path) == metrics_in(tested)
    assert metrics_in(tested)["combined"]["S"] > 0
    assert (tested / "report.html").read_text() == (tmp_path / "report.html").read_text()
    assert (tested / "pictures" / f"{NAME}.png").is_file()


def test_predict_and_the_python_api_give_the_predictions_of_test(best, tested, root, tmp_path):
    sample = root / "completely/test" / f"{NAME}.zarr"
    raw = zarr.open(sample, mode="r")["volumes/raw"][...]
    save(tmp_path / "in/a [1].h5", raw, "image")
    save(tmp_path / "in/b.tif", raw.swapaxes(0, 1), imagej=True, metadata={"axes": "ZCYX"})
    flags = ["--ckpt_path", best, "--input", tmp_path / "in", "--out", tmp_path / "in/out"]
    assert main(["predict", *flags]) == main(["predict", *flags, "--overwrite"]) == 0
    expected = stored(tested / f"{NAME}.zarr")
    assert stored(tmp_path / "in/out/a [1].zarr") == stored(tmp_path / "in/out/b.zarr") == expected
    assert as_sets(load_model(best).segment(Image(sample))) == expected != []


def test_a_flag_wins_over_the_checkpoint(best, root, tmp_path):
    flags = ["--model.foreground_threshold", 1, "--validation.min_size", 7]
    assert main(["test", "--ckpt_path", best, "--data.root", root, "--out", tmp_path, *flags]) == 0
    metrics = metrics_in(tmp_path)
    assert (metrics["combined"]["n_predictions"], metrics["rules"]["min_size"]) == (0, 7)


def test_results_and_inputs_are_not_replaced(best, tested, root, refused):
    folder = root / "completely/test"
    assert "--overwrite" in refused(
        "test", "--ckpt_path", best, "--data.root", root, "--out", tested
    )
    predict = ["predict", "--ckpt_path", best, "--input", folder]
    assert "--overwrite" in refused(*predict, "--out", tested)
    assert "replace its input" in refused(*predict, "--out", folder, "--overwrite")


def test_too_much_foreground_is_an_error_in_predict(best, root, tmp_path, refused):
    flags = ["--input", root / "completely/test", "--out", tmp_path, "--model.max_foreground", 10]
    assert f"{NAME}.zarr has no prediction" in refused("predict", "--ckpt_path", best, *flags)
    assert not list(tmp_path.iterdir())


def test_checkpoints_that_cannot_be_used_are_refused(best, tmp_path, refused):
    def message(path, *flags):
        return refused("test", "--ckpt_path", path, *flags)

    checkpoint = torch.load(best, weights_only=True)
    assert checkpoint["fisbe_train"]["format_version"] == 1
    checkpoint["fisbe_train"]["format_version"] = 2
    torch.save(checkpoint, tmp_path / "new.ckpt")
    assert "Upgrade" in message(tmp_path / "new.ckpt")
    (tmp_path / "cut.ckpt").write_bytes((tmp_path / "new.ckpt").read_bytes()[:5000])
    assert "cut.ckpt is damaged" in message(tmp_path / "cut.ckpt")
    assert "does not exist" in message(tmp_path / "none.ckpt")
    assert "is a folder" in message(tmp_path)
    assert "do not fit" in message(best, "--model.backbone.width", 3)
