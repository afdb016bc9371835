from itertools import combinations, count, product

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from fisbe_train.geometry.instances import Instances
from fisbe_train.storage.files import replacing
from fisbe_train.storage.layers import assign_layers
from fisbe_train.storage.writing import write_prediction

from helpers import blobs, instances


def test_a_prediction_is_zarr_2_with_each_instance_whole_in_one_layer(tmp_path):
    masks = blobs(0, 4, (70, 9, 130), fill=0.03)
    write_prediction(tmp_path / "a.zarr", instances(masks))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    layers = group["volumes/pred_instances"][...]
    assert group.metadata.zarr_format == 2
    assert group.attrs["fisbe_train"] == {"format_version": 1}
    for number, mask in enumerate(masks, 1):
        (holding,) = (layer for layer in layers if number in layer)
        assert np.array_equal(holding == number, mask)


@pytest.mark.parametrize("number", [0, 300, 70_000])
def test_any_number_of_instances_keeps_its_ids(number, tmp_path):
    shape = (2, 200, 200)
    write_prediction(
        tmp_path / "a.zarr", Instances.from_sizes(shape, np.arange(number), np.ones(number))
    )
    stored = zarr.open(tmp_path / "a.zarr", mode="r")["volumes/pred_instances"][...]
    assert stored.shape == (1, *shape)
    assert np.array_equal(stored[stored > 0], np.arange(1, number + 1))


@given(st.sets(st.sampled_from(list(combinations(range(6), 2)))))
def test_layers_are_as_few_as_the_overlaps_allow(edges):
    edges = list(edges)
    voxels = [
        [20 + node, *(i for i, edge in enumerate(edges) if node in edge)] for node in range(6)
    ]
    layers = assign_layers(Instances.from_voxels((1, 1, 30), voxels))

    def proper(colors):
        return all(colors[a] != colors[b] for a, b in edges)

    fewest = next(k for k in count(1) if any(map(proper, product(range(k), repeat=6))))
    assert proper(layers)
    assert layers.max() + 1 == fewest


@pytest.mark.parametrize("folder", [False, True])
def test_a_failed_write_leaves_the_old_result_and_nothing_else(folder, tmp_path):
    def write(text, fail):
        with replacing(tmp_path / "result") as partial:
            if folder:
                partial.mkdir()
            (partial / "part" if folder else partial).write_text(text)
            if fail:
                raise OSError("the disk is full")

    write("first", fail=False)
    write("second", fail=False)
    with pytest.raises(OSError, match="full"):
        write("third", fail=True)
    assert [path.name for path in tmp_path.iterdir()] == ["result"]
    assert (tmp_path / ("result/part" if folder else "result")).read_text() == "second"
