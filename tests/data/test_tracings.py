import numpy as np
import pytest
from scipy import ndimage

from fisbe_train import Image, InputError
from fisbe_train.data.traced_masks import masks_of
from fisbe_train.data.tracings import read_tracings
from fisbe_train.storage.swc import read_tree

from helpers import traced_neurons, write_swc

SIZE = np.array([1, 0.4, 0.4])


@pytest.fixture(scope="module", params=range(2))
def drawn(request):
    raw, masks, lines = traced_neurons(request.param)
    return Image(raw, voxel_size=SIZE), masks, lines


def assert_masks(path, image, masks):
    traced = read_tracings(path, image)
    found = masks_of(traced.trees, image).to_masks()
    assert len(found) == len(masks)
    for own, wanted in zip(found, masks):
        assert (own & wanted).sum() / (own | wanted).sum() > 0.6
    return traced


@pytest.mark.parametrize(("unit", "scale"), [("voxels", 1), ("µm", SIZE), ("nm", SIZE * 1000)])
def test_the_unit_is_found_and_the_masks_follow_the_image(unit, scale, drawn, tmp_path):
    image, masks, lines = drawn
    for number, line in enumerate(lines):
        write_swc(tmp_path / f"{number}.swc", [line * scale], radius=0)
    traced = assert_masks(tmp_path, image, masks)
    assert (traced.units, traced.warnings) == ([unit], [])


def test_a_tracing_of_a_larger_image(drawn, tmp_path):
    image, masks, lines = drawn
    image = Image(image.read((0, 0, 0), image.shape), voxel_size=SIZE)
    image.corner = (100, 200, 300)
    assert_masks(
        write_swc(tmp_path / "a.swc", [(lines[0] + image.corner) * SIZE]), image, masks[:1]
    )


def test_a_file_has_a_neuron_for_each_separate_tree(drawn, tmp_path):
    image, masks, (a, b) = drawn
    traced = assert_masks(write_swc(tmp_path / "a.swc", [a[:5], a[4:], b]), image, masks)
    assert "2 separate trees" in traced.warnings[0]


def test_the_radii_count_where_the_image_is_dark(drawn, tmp_path):
    image, masks, lines = drawn
    traced = read_tracings(write_swc(tmp_path / "a.swc", lines[:1], radius=6), image)
    grown = ndimage.binary_dilation(masks[0], np.ones((1, 3, 3)), 2)
    assert (masks_of(traced.trees, image).to_masks()[0] & grown).sum() > 0.95 * grown.sum()


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        (lambda line: line + np.array([0, 1000, 0]), "traced in this image"),
        (lambda line: line * [0, 1, 1], "mirrored|traced in this image"),
        (lambda line: line[:, [0, 2, 1]], "It would in voxels with x and y swapped"),
        (lambda line: line * [1, -1, 1] + [0, 63, 0], "with y mirrored"),
    ],
)
def test_a_tracing_that_lies_on_nothing_is_refused(change, cure, drawn, tmp_path):
    image, _, lines = drawn
    with pytest.raises(InputError, match=rf"a\.swc does not lie on the signal.*({cure})"):
        read_tracings(write_swc(tmp_path / "a.swc", [change(lines[0])]), image)


def test_micrometers_need_a_voxel_size(drawn, tmp_path):
    image, _, lines = drawn
    unsized = Image(image.read((0, 0, 0), image.shape))
    with pytest.raises(InputError, match="set --voxel_size"):
        read_tracings(write_swc(tmp_path / "a.swc", [lines[0] * SIZE]), unsized)


@pytest.mark.parametrize(
    "text",
    [
        "# 0,4 µm\n1 0 1.5 2 3 0.5 -1\n2 0 4 5 6 NA 1\n".encode("cp1252"),
        b"id,type,x,y,z,r,parent\n1,0,1.5,2,3,0.5,-1\n2, 0, 4, 5, 6, -1, 1\n",
        b"1;0;1,5;2;3;0,5;-1\r\n2 0 4,0 5 6 0 1\r\n",
    ],
)
def test_swc_as_other_programs_write_it(text, tmp_path):
    (tmp_path / "a.swc").write_bytes(text)
    tree = read_tree(tmp_path / "a.swc")
    assert tree.points.tolist() == [[3, 2, 1.5], [6, 5, 4]]
    assert (tree.radii.tolist(), tree.parents.tolist()) == ([0.5, 0], [-1, 0])


def test_a_real_tracing_fits_only_its_own_stack(shared):
    image = Image(shared / "stacks/OP_7.tif")
    assert read_tracings(shared / "stacks/OP_7.swc", image).units == ["µm"]
    with pytest.raises(InputError, match="does not lie on the signal"):
        read_tracings(shared / "stacks/OP_3.swc", image)
