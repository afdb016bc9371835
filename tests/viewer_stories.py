"""What a user does in the window. tests/viewer/test_window.py runs each on a screen of its own."""

import os
import sys
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np

from fisbe_train import Image, Instances, write_prediction
from fisbe_train.cli import main
from fisbe_train.export.formats import FORMATS
from fisbe_train.export.placement import Placement
from fisbe_train.workflows.proofreading import ProofreadFiles

from helpers import as_sets, instances, save, save_truth

SIZE = (0.88, 0.44, 0.44)
RED, GREEN = (6, 16, 15), (6, 50, 40)  # a voxel of each neuron, far from the other


def use_screen(display, home):
    os.environ.pop("WAYLAND_DISPLAY", None)
    os.environ.update(
        DISPLAY=display, XDG_CONFIG_HOME=home, XDG_CACHE_HOME=home, XDG_STATE_HOME=home
    )
    os.environ.update(QT_QPA_PLATFORM="xcb")


def sample(folder):
    """A red neuron along x, and a green one along y that ends on it. The prediction is one."""
    masks = np.zeros((2, 13, 64, 80), bool)
    masks[0, 5:8, 14:19, 2:78] = masks[1, 5:8, 17:62, 38:43] = True
    masks[1, 5:8, 55:60, 38:70] = True
    raw = np.random.default_rng(0).poisson(15, (3, *masks.shape[1:])).astype(np.uint16)
    raw[:2] += np.uint16(400) * masks
    save(folder / "fly.zarr", raw, "volumes/raw", {"element_size_um": SIZE})
    save_truth(folder / "fly.zarr", masks)
    write_prediction(folder / "out/fly.zarr", instances([masks.any(axis=0)]), SIZE)
    return folder / "fly.zarr", folder / "out/fly.zarr", masks


@contextmanager
def window(*arguments):
    """As `fisbe-train view` opens it. An error in a slot fails the story."""
    import napari

    errors = []
    with (
        mock.patch("napari.run"),
        mock.patch.object(sys, "excepthook", lambda *e: errors.append(e[1])),
    ):
        assert main(["view", *arguments]) == 0
        viewer = napari.current_viewer()
        try:
            viewer.window.resize(1300, 850)
            wait()
            yield viewer.window.dock_widgets["Proofreading"]
        finally:
            viewer.close()
    assert not errors, errors


def wait(until=lambda: True):
    from qtpy.QtTest import QTest

    deadline = time.monotonic() + 300
    QTest.qWait(30)
    while not until():
        assert time.monotonic() < deadline
        time.sleep(0.1)  # qWait holds Python's lock, which a thread would wait for
        QTest.qWait(1)


def click(widget, point=None):
    from qtpy.QtCore import QPoint, Qt
    from qtpy.QtTest import QTest

    QTest.mouseClick(widget, Qt.MouseButton.LeftButton, pos=point or QPoint())
    wait()


def click_voxel(widget, voxel):
    """With the mouse, in the canvas, as seen along z."""
    from qtpy.QtCore import QPoint

    canvas, camera = widget.viewer.window._qt_viewer.canvas.native, widget.viewer.scene.camera
    y, x = (np.multiply(voxel, SIZE) - camera.center)[1:] * camera.zoom
    click(canvas, QPoint(round(canvas.width() / 2 + x), round(canvas.height() / 2 + y)))


def click_cell(table, row, column):
    from qtpy.QtCore import QPoint

    cell = table.visualItemRect(table.item(row, column))
    click(table.viewport(), QPoint(cell.left() + 10, cell.center().y()))


def corrects_by_clicks(folder):
    image, prediction, _ = sample(folder)
    with window(image, prediction) as widget:
        panel, viewer = widget.correct, widget.viewer

        def labels():
            return [int(panel.display.neurons.data[each]) for each in (RED, GREEN)]

        assert tuple(viewer.layers["neurons"].scale) == tuple(viewer.layers[0].scale) == SIZE
        click(panel.buttons["Separate"])
        for voxel in (RED, GREEN):
            click_voxel(widget, voxel)
        assert len(set(labels())) == panel.list.rowCount() == 2, widget.message.text()
        click(panel.buttons["Undo"])
        assert labels() == [1, 1]
        click(panel.buttons["Redo"])

        viewer.dims.ndisplay = 2
        viewer.reset_view()
        viewer.dims.set_point(0, RED[0] * SIZE[0])
        click(panel.buttons["Share"])
        for voxel in (RED, GREEN):
            click_voxel(widget, voxel)
        assert {labels()[0], int(panel.display.overlaps.data[RED])} == {1, 2}
        click(panel.buttons["Undo"])
        click(panel.buttons["Delete"])
        click_voxel(widget, GREEN)
        assert labels()[1] == 0 != labels()[0]

        click_cell(panel.list, 0, 2)
        click(panel.buttons["Save done for training"])
        assert "fisbe-train fit --init pretrained" in widget.message.text()
        click(panel.buttons["Export"])
        assert len(list(folder.glob("out/*/corrected/*"))) == 3
        edited = as_sets(panel.work.neurons())
    assert as_sets(ProofreadFiles(Image(image), prediction).work.neurons()) == edited


def is_led_to_a_false_merge_and_looks_at_one_neuron(folder):
    image, prediction, _ = sample(folder)
    with window(image, prediction) as widget:
        panel, camera = widget.correct, widget.viewer.scene.camera
        click(panel.buttons["Next error"])
        assert widget.message.text().startswith("False merge")
        assert np.abs(np.divide(camera.center, SIZE) - (6, 18, 40)).max() < 4
        click(panel.buttons["Next doubt"])
        picture = widget.viewer.screenshot(canvas_only=True, flash=False)[..., :3].astype(int)
        red, green, blue = np.moveaxis(picture, -1, 0)
        assert (np.minimum(red, green) > blue + 80).any(), "nothing is yellow"
        assert (np.minimum(green, blue) > red + 80).any(), "nothing is cyan"
        for _ in range(3):
            if panel.doubt and panel.doubt.joined and panel.doubt.probability < 0.5:
                click(panel.buttons["No"])
        click(panel.buttons["Next error"])
        assert "no false split" in widget.message.text()
        click_cell(panel.list, 1, 0)
        assert set(np.unique(panel.display.neurons.data)) == {0, panel.list.ids[1]}
        click(panel.buttons["Show all"])
        assert len(np.unique(panel.display.neurons.data)) == 3


def segments_with_the_shipped_model(folder):
    image, _, _ = sample(folder)
    with window(image) as widget:
        segment = widget.segment
        segment.checkpoint.setText("absent.ckpt")
        click(segment.start)
        wait(lambda: not segment.running)
        assert "absent.ckpt does not exist" in widget.message.text()
        segment.checkpoint.setText("pretrained")
        for button in (segment.start, segment.cancel):
            button.click()
        wait(lambda: not segment.running)
        assert "Cancelled" in widget.message.text() and not (folder / "predictions").exists()
        click(segment.start)
        wait(lambda: not segment.running)
        labels = widget.correct.display.neurons.data
        assert 0 != labels[RED] != labels[GREEN] != 0
        assert (folder / "predictions/fly.zarr").exists()


def opens_files_through_the_plugin(folder):
    import napari

    image, prediction, masks = sample(folder)
    viewer = napari.Viewer()
    try:
        layers = viewer.open(image, plugin="fisbe-train")
        assert [type(each).__name__ for each in layers] == ["Image"] * 3 + ["Labels"] * 2
        assert np.array_equal(np.asarray(layers[-1].data) > 0, masks.all(axis=0))
        (layer,) = viewer.open(prediction, plugin="fisbe-train")
        assert layer.name == "fly: prediction"
        _, widget = viewer.window.add_plugin_dock_widget("fisbe-train", "Proofreading")
        assert widget.correct.list.rowCount() == 1

        neurons = Instances.from_masks(masks)
        for name, plugin in (
            ("tiff", "napari"),
            ("tiff", "fisbe-train"),
            ("ome-zarr", "fisbe-train"),
        ):
            path = folder / f"{plugin}{FORMATS[name].ending}"
            FORMATS[name].write(path, neurons, Placement(SIZE), "a")
            (layer,) = viewer.open(path, plugin=plugin)
            assert np.array_equal(np.asarray(layer.data), neurons.to_labels())
            assert plugin == "napari" or np.allclose(layer.scale, SIZE)
    finally:
        viewer.close()


STORIES = [
    corrects_by_clicks,
    is_led_to_a_false_merge_and_looks_at_one_neuron,
    segments_with_the_shipped_model,
    opens_files_through_the_plugin,
]
