import h5py
import numpy as np
import PIL.Image
import pytest
from scipy import ndimage

from fisbe_train import InputError
from fisbe_train.evalinstseg import evaluate_volume

from helpers import bars


def visualized(folder, truth, predicted, kind, **settings):
    evaluate_volume(
        truth, predicted, None, folder / "a", visualize=True, visualize_type=kind, **settings
    )
    with h5py.File(folder / "a_vis.hdf") as file:
        return {name: array[...] for name, array in file["volumes"].items()}


def test_neurons_are_projected_with_their_errors_in_red(tmp_path):
    found, merged, missed, stray = 3, 7, 11, 15
    truth = bars((found, 0, 100), (merged, 0, 80), (missed, 0, 100))
    predicted = bars((found, 0, 100), (stray, 0, 100))
    predicted[0] |= truth[1]
    arrays = visualized(tmp_path, truth, predicted, "neuron")
    names = {(255, 0, 0): "red", (255, 64, 64): "light", (192, 0, 0): "dark"}
    names |= {(200, 200, 200): "gray", (0, 0, 0): "-"}
    seen = {
        key: [names.get(tuple(pixels[row, 5]), "color") for row in (found, merged, missed, stray)]
        for key, pixels in arrays.items()
    }
    assert seen == {
        "gt_rgb": ["color", "color", "color", "-"],
        "pred_rgb": ["color", "color", "-", "color"],
        "tp_pred_fp_fs_rgb": ["color", "color", "gray", "red"],
        "fn_fm_rgb": ["gray", "red", "color", "gray"],
        "fn_fm_v2_rgb": ["color", "dark", "light", "gray"],
    }
    assert (arrays["gt_rgb"][..., 0] <= arrays["gt_rgb"][..., 1:].max(axis=-1)).all()  # none is red
    with PIL.Image.open(tmp_path / "a_fn_fm.png") as picture:
        assert np.array_equal(picture, arrays["fn_fm_rgb"])


@pytest.mark.parametrize("ndim", [2, 3])
def test_nuclei_get_masks_centers_and_outlines(ndim, tmp_path):
    truth, predicted = np.zeros((2, 20, 70, 80), np.uint8)
    truth[14:19, 2:9, 2:9], predicted[14:19, 3:9, 2:9] = 1, 5
    truth[15:18, 59:70, 61:68] = truth[16, 62:67, 60:69] = 2  # across chunks, and at the side
    predicted[16, 0, 30:33] = 6
    if ndim == 2:
        truth, predicted = truth[16], predicted[16]
    arrays = visualized(tmp_path, truth, predicted, "nuclei", localization_criterion="iou")
    masks = {"tp": truth == 1, "fn": truth == 2, "fp": predicted == 6}
    wanted = {"vis_tp_seg2": predicted == 5}
    for name, mask in masks.items():
        dot = np.zeros(mask.shape)
        dot[tuple(np.round(ndimage.center_of_mass(mask)).astype(int))] = 1
        dot = ndimage.gaussian_filter(dot, 1, truncate=1)
        wanted |= {f"vis_{name}": dot / dot.max(), f"vis_{name}_seg": mask}
        if name != "tp":
            outline, section = np.zeros(mask.shape), 16 if ndim == 3 else ...
            inner = ndimage.binary_erosion(mask[section], np.ones((3, 3)), border_value=1)
            outline[section] = mask[section] & ~inner
            wanted[f"vis_{name}_bnd"] = outline
    assert arrays.keys() == wanted.keys()
    for name, array in arrays.items():
        assert array.shape == (1, *truth.shape)
        assert np.allclose(array[0], wanted[name]), name


def test_no_picture_is_replaced_or_lost(tmp_path):
    masks = bars((3, 0, 100))
    (tmp_path / "a_vis.hdf").write_text("mine")
    evaluate_volume(masks, masks, 3, tmp_path / "a", visualize=True)
    assert (tmp_path / "a_vis.hdf").read_text() == "mine"
    with pytest.raises(InputError, match="needs a place"):
        evaluate_volume(masks, masks, visualize=True)
