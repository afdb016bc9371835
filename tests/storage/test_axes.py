from itertools import permutations

import numpy as np
import pytest
import tifffile

from fisbe_train import Image, InputError
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.axes import checked_axes, image_layout, label_layout

from helpers import save

RAW = np.random.default_rng(0).integers(4096, size=(3, 9, 10, 11), dtype=np.uint16)


def blank(shape, axes=None, is_fisbe=False):
    return Array("a.h5", np.broadcast_to(0, shape), axes=axes, is_fisbe=is_fisbe)


@pytest.mark.parametrize("axes", ["".join(order) for order in permutations("CZYX")])
def test_any_order_of_axes_reads_the_same(axes, tmp_path):
    stored = RAW.transpose(["CZYX".index(axis) for axis in axes])
    image = Image(save(tmp_path / "a.h5", stored, chunks=(2, 3, 3, 2), key="x"), axes=axes.lower())
    for cache in (None, {}):
        assert np.array_equal(image.read((1, 2, 3), (7, 6, 5), cache), RAW[:, 1:8, 2:8, 3:8])
    assert sum(int(block.sum()) for _, block in image.blocks()) == RAW.sum()


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (blank((20, 30, 40)), "ZYX"),
        (blank((20, 30, 40, 3)), "ZYXC"),
        (blank((20, 3, 30, 40)), "ZCYX"),
        (blank((1, 3, 20, 30, 40)), "QCZYX"),
        (blank((3, 5, 30, 40), is_fisbe=True), "CZYX"),
        (blank((3, 5, 30, 40), "ZCYX"), "ZCYX"),
        (blank((5, 30, 40, 3), "QYXS"), "ZYXC"),
        (blank((20, 30, 40), "TYX"), "ZYX"),
        (blank((1, 1, 20, 30, 40), "TCZYX"), "QQZYX"),
    ],
)
def test_an_images_axes(array, axes):
    assert image_layout(array, None).axes == axes


@pytest.mark.parametrize(
    "array",
    [
        blank((3, 5, 30, 40)),
        blank((20, 20, 30, 40)),
        blank((30, 40, 3)),
        blank((3, 30, 40), "CYX"),
        blank((30, 40, 3), "YXS"),
        blank((20, 3, 30, 40), "TCYX"),
        blank((2, 3, 20, 30, 40)),
    ],
)
def test_an_image_in_doubt_is_refused_with_the_option_that_settles_it(array):
    with pytest.raises(InputError, match=r"a\.h5.*--axes"):
        image_layout(array, None)


def test_the_images_shape_settles_the_axes_of_its_labels():
    assert label_layout(blank((20, 30, 40, 50)), None).axes == "CZYX"
    assert label_layout(blank((20, 30, 40, 50)), None, (20, 30, 40)).axes == "ZYXC"
    assert label_layout(blank((40, 30, 20)), "XYZC", (20, 30, 40)).axes == "XYZ"
    assert label_layout(blank((5, 20, 30, 40)), "ZYXC", (20, 30, 40)).axes == "CZYX"
    with pytest.raises(InputError, match="--axes"):
        label_layout(blank((20, 5, 30, 40)), None)


@pytest.mark.parametrize("axes", ["YX", "ZZYX", "ZYXR", ""])
def test_axes_that_make_no_sense(axes):
    with pytest.raises(InputError, match="--axes"):
        checked_axes(axes)


def test_channels_are_chosen_ordered_and_repeated(tmp_path):
    path = save(tmp_path / "a.zarr", RAW, "volumes/raw")
    image = Image(path, channels=[2, 1, 1])
    assert np.array_equal(image.read((0, 0, 0), image.shape), RAW[[2, 1, 1]])
    with pytest.raises(InputError, match=r"3 channels.*\[3\].*--channels"):
        Image(path, channels=[3])


def test_voxel_sizes_in_micrometers(tmp_path):
    imagej = {"axes": "ZYX", "spacing": 2, "unit": "micron"}
    save(tmp_path / "a.tif", RAW[0], imagej=True, resolution=(4, 2), metadata=imagej)
    ome = {"axes": "ZYX", "PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}
    ome |= {"PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    tifffile.imwrite(tmp_path / "b.ome.tif", RAW[0], metadata=ome)
    save(tmp_path / "c.h5", RAW, "raw", {"element_size_um": [2, 0.5, 0.25]})
    save(tmp_path / "d.zarr", RAW, "raw", {"voxel_size": [2000, 500, 250], "units": ["nm"] * 3})
    assert {Image(path).voxel_size for path in tmp_path.iterdir()} == {(2, 0.5, 0.25)}
    assert Image(save(tmp_path / "e.tif", RAW[0], resolution=(72, 72))).voxel_size is None
