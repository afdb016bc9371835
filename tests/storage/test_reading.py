import h5py
import numpy as np
import pytest
import tifffile
import zarr

from fisbe_train.errors import InputError
from fisbe_train.storage.arrays import Array
from fisbe_train.storage.axes import arranged, label_layout
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.images import Image
from fisbe_train.storage.labels import read_instances

from helpers import blobs, masks_of, numbered, save

MASKS = blobs(0, 3)
RAW = np.random.default_rng(0).integers(4096, size=(3, 9, 10, 11), dtype=np.uint16)


def read(path, key=None, ndim=3):
    array = open_array(path, key, PREDICTION)
    return read_instances(arranged(array, label_layout(array, None)), ndim)


FORMS = {
    "chunked.zarr": (numbered(MASKS), {"chunks": (2, 5, 5, 7)}),
    "v3.zarr": (
        numbered(MASKS),
        {"zarr_format": 3, "chunks": (1, 4, 7, 8), "shards": (1, 8, 14, 16)},
    ),
    "bool.zarr": (MASKS, {}),
    "plain.h5": (MASKS.astype(np.uint8) * 255, {}),
    "big-endian.hdf": (numbered(MASKS).astype(">i4"), {"compression": "gzip"}),
    "float.h5": (numbered(MASKS).astype(np.float32), {}),
    "extra-axis.h5": (numbered(MASKS)[None], {}),
    "plain.tif": (numbered(MASKS), {}),
    "big-endian.TIFF": (numbered(MASKS).astype(np.uint16), {"byteorder": ">"}),
    "deflated.tif": (numbered(MASKS), {"compression": "zlib"}),
    "imagej.tif": (numbered(MASKS).swapaxes(0, 1), {"imagej": True, "metadata": {"axes": "ZCYX"}}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_instances(name, tmp_path):
    array, options = FORMS[name]
    found = read(save(tmp_path / name, array, **options))
    assert np.array_equal(masks_of(found), MASKS)
    assert found.ids.tolist() == [1, 2, 3]


def test_blocks_tile_the_array_and_runs_join_across_them(monkeypatch):
    labels = np.random.default_rng(0).integers(3, size=(2, 6, 7, 9)) * [[[[1]]], [[[10]]]]
    array = Array("test", zarr.array(labels, chunks=(1, 4, 3, 4)))
    blocks = array.blocks(budget=1)
    assert len(blocks) == 2 * 2 * 3 * 3
    monkeypatch.setattr(Array, "blocks", lambda self: blocks)
    found = read_instances(array)
    assert np.array_equal(masks_of(found), [(labels == id).any(0) for id in (1, 2, 10, 20)])


def test_ids_are_the_labels_or_for_masks_the_layers():
    assert read_instances(Array("", np.array([[[0, 2**40, 7]]]))).ids.tolist() == [7, 2**40]
    with_gap = np.stack([MASKS[0], np.zeros_like(MASKS[0]), MASKS[1]])
    assert read_instances(Array("", with_gap)).ids.tolist() == [1, 3]
    assert read_instances(Array("", np.array([[[[1, 2]]], [[[1, 2]]]]))).ids.tolist() == [
        1,
        2,
        3,
        4,
    ]


def test_planes_appended_to_a_tiff_are_a_volume(tmp_path):
    for plane in MASKS[0]:
        tifffile.imwrite(tmp_path / "a.tif", plane.astype(np.uint8), append=True)
    assert np.array_equal(masks_of(read(tmp_path / "a.tif")), MASKS[:1])


@pytest.mark.parametrize(
    ("value", "cause"), [(0.7, "probabilities"), (np.nan, "nan"), (-1, "negative label -1")]
)
def test_what_is_no_label_is_refused(value, cause, tmp_path):
    with pytest.raises(InputError, match=f"a.h5.*{cause}"):
        read(save(tmp_path / "a.h5", MASKS * np.float32(value)))


def test_keys(tmp_path):
    path = save(tmp_path / "a.h5", MASKS, "only/one")
    assert len(read(path)) == 3
    save(path, MASKS[:2], "other")
    with pytest.raises(InputError, match=r"only/one, other.*ambiguous.*--pred_key"):
        read(path)
    for wrong in ("wrong", "only", "other/below"):
        with pytest.raises(InputError, match=f"'{wrong}'. It holds only/one, other"):
            read(path, wrong)
    assert len(read(path, "/other")) == 2
    with pytest.raises(InputError, match="has no prediction"):
        read(save(tmp_path / "b.zarr", RAW, "volumes/raw"))


@pytest.mark.parametrize("share", [0, 0.3, 0.6])
@pytest.mark.parametrize(
    "name", ["chunked.zarr", "plain.h5", "plain.tif", "deflated.tif", "imagej.tif"]
)
def test_a_truncated_file_is_named(name, share, tmp_path):
    array, options = FORMS[name]
    path = save(tmp_path / name, array, **options)
    cut = max(path.rglob("0.*"), key=lambda file: file.stat().st_size) if path.is_dir() else path
    cut.write_bytes(cut.read_bytes()[: int(share * cut.stat().st_size)])
    with pytest.raises(InputError, match=f"{name} is damaged or truncated"):
        read(path)


@pytest.mark.parametrize("cache", [None, {}])
def test_an_image_is_padded_with_zeros(cache, tmp_path):
    image = Image(save(tmp_path / "a.zarr", RAW, "volumes/raw", chunks=(2, 4, 4, 4)))
    padded = np.pad(RAW, [(0, 0), *[(20, 20)] * 3])
    for corner in np.random.default_rng(0).integers(-12, 14, (30, 3)):
        box = tuple(slice(start + 20, start + 20 + side) for start, side in zip(corner, (5, 6, 7)))
        assert np.array_equal(image.read(corner, (5, 6, 7), cache), padded[:, *box])


def test_images_that_cannot_be_used_are_refused(tmp_path):
    with h5py.File(tmp_path / "nan.h5", "w") as file:
        file["raw"] = RAW * np.nan
    with pytest.raises(InputError, match=r"nan.h5.*NaN"):
        Image(tmp_path / "nan.h5").read((0, 0, 0), (2, 2, 2))
