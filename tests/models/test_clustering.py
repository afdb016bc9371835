import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fisbe_train import Evaluation, Image, InputError, Rules
from fisbe_train.cli import main
from fisbe_train.models.clustering import ColorClustering, mixture

from helpers import instances, metrics_in, save


def tubes(tmp_path):
    """A red and a green tube that touch, and a second red one 16 voxels from the first."""
    masks = np.zeros((3, 11, 40, 120), bool)
    for mask, y in zip(masks, (4, 9, 24)):
        mask[3:8, y : y + 5, 4:-4] = True
    raw = np.stack([masks[0] | masks[2], masks[1], np.zeros_like(masks[0])]).astype("u2") * 900
    return instances(masks), Image(save(tmp_path / "a.zarr", raw, "volumes/raw"))


@pytest.mark.parametrize(("link_distance", "count", "merges"), [(5, 3, 0), (20, 2, 1)])
def test_color_parts_touching_neurons_and_distance_those_of_one_color(
    link_distance, count, merges, tmp_path
):
    truth, image = tubes(tmp_path)
    model = ColorClustering(blur=0, ignore_brightness=True, link_distance=link_distance)
    model.peak_distance, model.max_clusters = 4, 2
    scores = Evaluation(truth, model.segment(image), rules=Rules(0)).scores()
    assert (scores["n_predictions"], scores["FM"]) == (count, merges)


def test_parts_merge_if_they_are_linked_and_alike():
    colors = np.array([[0.0, 0, 0], [10, 0, 0], [60, 0, 0], [0, 0, 0]])
    labels = mixture.merge_by_color(colors, np.array([[0, 1], [1, 2]]), 20)
    assert labels.tolist() == [0, 0, 1, 2]


def test_no_foreground_gives_no_instances(tmp_path):
    assert len(ColorClustering(threshold=0.9).segment(tubes(tmp_path)[1])) == 0


@pytest.mark.parametrize("rule", ["and", "or"])
def test_the_adjacency_matrix_equals_its_definition(rule):
    rng = np.random.default_rng(0)
    points, colors = rng.integers(12, size=(200, 3)), rng.uniform(0, 40, (30, 3))
    labels = np.arange(200) % 30
    near = np.zeros((30, 30), bool)
    np.logical_or.at(near, (labels[:, None], labels), cdist(points, points) <= 2)
    apart = cdist(colors, colors)
    adjacent = near & (apart < 14) if rule == "and" else near | (apart < 14)
    found = mixture.adjacency_matrix(colors, mixture.near_pairs(points, labels, 2), 14, rule)
    assert found.toarray() == pytest.approx(np.exp(-1e-4 * apart**2) * adjacent)


def test_many_supervoxels_are_clustered_from_a_sample(monkeypatch):
    monkeypatch.setattr(mixture, "_MOST_COLUMNS", 50)
    monkeypatch.setattr(mixture, "_MOST_ROWS_TO_FIT", 100)
    kind = np.arange(900) % 3
    colors = 100 * np.eye(3)[kind] + np.random.default_rng(0).normal(0, 1, (900, 3))
    matrix = mixture.adjacency_matrix(colors, np.empty((2, 0), int), 14, "or")
    assert matrix.shape == (900, 50)
    labels = mixture.mixture_labels(matrix, 10)
    assert len(set(labels)) == len(set(zip(labels, kind))) == 3


def test_without_its_package_bm4d_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr("fisbe_train.models.clustering.model.find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install bm4d"):
        ColorClustering(denoiser="bm4d")


def test_it_goes_through_fit_tune_and_test_like_any_model(root, tmp_path):
    data = ["--data.root", root, "--out", tmp_path]
    assert (
        main(["fit", "--config", "clustering-small.yaml", "--wandb.mode", "disabled", *data]) == 0
    )
    assert main(["tune", "--ckpt_path", tmp_path / "checkpoints/best.ckpt", *data]) == 0
    assert main(["test", "--ckpt_path", tmp_path / "tuned.ckpt", *data]) == 0
    assert metrics_in(tmp_path)["combined"]["S"] > 0.3
