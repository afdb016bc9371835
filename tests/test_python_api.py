"""What docs/python.md shows, as a notebook would run it."""

import inspect
import warnings

import dask.array
import lightning
import numpy as np
import pytest
import torch
import zarr
from hypothesis import given
from hypothesis import strategies as st

import fisbe_train
from fisbe_train import Evaluation, FisbeData, Image, InputError, Instances, Rules
from fisbe_train.callbacks.checkpoints import BestCheckpoint
from fisbe_train.callbacks.validation import VolumeValidation
from fisbe_train.models.common.unet import UNet
from fisbe_train.models.linker import Linker

from helpers import as_sets, blobs, metrics_in, numbered

SAMPLE = "completely/test/sim_completely_test_0.zarr"


@pytest.fixture(scope="module")
def model(run):
    return fisbe_train.load_model(run / "checkpoints/best.ckpt")


def test_fit_tune_predict_and_evaluate(run, root, tmp_path):
    overrides = {"trainer.max_steps": np.int64(2), "wandb.mode": "disabled", "crop_sheet": None}
    trained = fisbe_train.fit(
        init=run / "checkpoints/best.ckpt", root=root, out=tmp_path / "run", overrides=overrides
    )
    tuned = fisbe_train.tune(
        trained.best_checkpoint, root=root, out=tmp_path, overrides={"trainer.limit_val_batches": 1}
    )
    assert tuned.best.scores["S"] >= tuned.trials[0].scores["S"]
    predicted = fisbe_train.predict(
        tuned.checkpoint, root / "completely/test", out=tmp_path / "p", formats=["zarr", "tiff"]
    )
    assert (list(predicted.sizes), predicted.failures) == (["sim_completely_test_0"], {})
    scored = fisbe_train.evaluate(
        predicted.folder / "sim_completely_test_0.zarr", root, min_size=100
    )
    tested = fisbe_train.test(tuned.checkpoint, root=root, out=tmp_path / "test")
    assert scored.scores()["S"] == tested.sample_scores("sim_completely_test_0")["S"] > 0
    assert tested.scores()["S"] == metrics_in(tmp_path / "test")["combined"]["S"]
    assert "sim_partly_test_0" in tested._repr_html_()


def test_a_mistake_raises_and_names_its_key(root):
    with pytest.raises(InputError, match="Did you mean 'max_steps'"):
        fisbe_train.fit("linker-small.yaml", root=root, overrides={"trainer.max_stesp": 5})
    with pytest.raises(InputError, match="class_path"):
        fisbe_train.fit("linker-small.yaml", overrides={"model.backbone": torch.nn.Identity()})


@pytest.mark.parametrize(
    ("wrap", "axes"),
    [
        (np.asarray, "CZYX"),
        (lambda raw: np.moveaxis(raw, 0, -1).astype(np.float64), "ZYXC"),
        (lambda raw: zarr.array(raw, chunks=(1, 16, 16, 16)), None),
        (lambda raw: dask.array.from_array(raw, chunks=(3, 10, 20, 20)), "czyx"),
        (lambda raw: torch.from_numpy(raw.astype(np.int32)), None),
    ],
)
def test_an_array_gives_the_neurons_of_its_file(wrap, axes, model, root):
    image = Image(wrap(zarr.open(root / SAMPLE)["volumes/raw"][...]), axes=axes, voxel_size=0.3)
    assert image.voxel_size == (0.3, 0.3, 0.3)
    assert as_sets(model.segment(image)) == as_sets(model.segment(Image(root / SAMPLE))) != []


def test_two_arrays_do_not_share_a_percentile():
    normalization = fisbe_train.Normalization(percentile=100)
    ceilings = [normalization(Image(np.full((8, 9, 10), value))).ceiling for value in (3, 5)]
    assert ceilings == [3, 5]


def test_an_array_that_the_model_would_flatten_is_warned_of(capsys):
    small_linker().segment(np.random.default_rng(0).random((3, 16, 16, 16)))
    assert "would flatten it" in capsys.readouterr().err


@given(st.integers(0, 99), st.integers(1, 4))
def test_labels_and_masks_come_back_as_they_went_in(seed, count):
    masks = blobs(seed, count)
    for neurons in (Instances.from_masks(masks), Instances.from_labels(numbered(masks))):
        assert np.array_equal(neurons.to_masks(), masks)
        labels = neurons.to_labels()
        assert np.array_equal(labels > 0, masks.any(axis=0))
        assert all(masks[at][labels == at + 1].all() for at in range(count))
    assert np.array_equal(Instances.from_labels(7 * labels).to_labels(), 7 * labels)
    lazy = Instances.from_labels(dask.array.from_array(labels.astype(float), chunks=5))
    assert np.array_equal(lazy.to_labels(), labels)


@pytest.mark.parametrize("labels", [np.full((3, 3, 3), 0.5), -np.ones((3, 3, 3)), np.ones(3)])
def test_what_are_no_labels_is_refused(labels):
    with pytest.raises(InputError):
        Instances.from_labels(labels)


def test_scores_are_a_dictionary_that_shows_as_a_table():
    truth = Instances.from_masks(blobs(0, 2))
    evaluation = Evaluation(truth, truth, rules=Rules(min_size=0))
    assert evaluation.scores()["C"] == 1
    for shown in (evaluation, evaluation.scores(), fisbe_train.pooled_scores([evaluation])):
        assert "<th>avF1</th>" in shown._repr_html_()
        assert "<td>1.000</td>" in shown._repr_html_()


class Threshold(lightning.LightningModule):
    """A user's module, which knows nothing of `Segmenter`."""

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(60.0))

    def training_step(self, batch, index):
        return (self.level * batch.image).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

    def segment(self, image):
        mask = image.read((0, 0, 0), image.shape).max(axis=0) > self.level.item()
        return fisbe_train.connected_components(image.shape, np.flatnonzero(mask))


def small_linker():
    backbone = UNet(width=4, growth=2, depth=1, batch_norm=True, pad_in_training=True)
    return Linker(backbone=backbone, tile_size=56)


@pytest.mark.parametrize("build", [Threshold, small_linker])
def test_the_parts_work_in_a_plain_trainer(build, root, tmp_path):
    module, data = build(), FisbeData(root, crop_size=16)
    callbacks = [VolumeValidation(min_size=100), BestCheckpoint()]
    trainer = lightning.Trainer(max_steps=3, callbacks=callbacks, default_root_dir=tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*validation_step")
        trainer.fit(module, datamodule=data)
    score = trainer.callback_metrics["val/S"]
    assert build is small_linker or score > 0
    assert (tmp_path / "checkpoints/best.ckpt").exists()
    assert trainer.validate(build() if build is Threshold else module, data)[0]["val/S"] == score
    assert isinstance(module.segment(Image(root / SAMPLE)), Instances)
    assert module.training


def test_every_public_name_has_its_type_for_a_checker():
    """The package imports them lazily, so it names them again for mypy and editors."""
    source = inspect.getsource(fisbe_train)
    typed = source[source.index("if TYPE_CHECKING") : source.index("_PUBLIC =")]
    for name, module in fisbe_train._PUBLIC.items():
        assert getattr(fisbe_train, name).__module__.startswith(f"fisbe_train.{module}")
        assert f" {name}" in typed
