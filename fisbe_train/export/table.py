"""A table of a result's neurons, by which the sure ones can be picked without a look."""

import csv
from pathlib import Path

import numpy as np

from fisbe_train.data.colors import as_hex, mean_colors
from fisbe_train.export.placement import Placement
from fisbe_train.export.tracing import trace
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.stretches import Joined
from fisbe_train.storage.files import replacing
from fisbe_train.storage.images import Image

ENDING = "_neurons.csv"
TABLE_FORMAT = 1

_SOMA = ("soma_x_um", "soma_y_um", "soma_z_um", "soma_radius_um")


def write_table(path: Path, neurons: Instances, image: Image) -> None:
    trees, colors = trace(neurons, Placement.of(image)), mean_colors(image, neurons)
    means = [f"mean_channel_{channel}" for channel in image.taken]
    columns = ["id", "confidence", "length_um", "voxels", "has_soma", *_SOMA, "color", *means]
    with replacing(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
        table = csv.DictWriter(file, [*columns, "format_version"])
        table.writeheader()
        for at, number in enumerate(neurons.ids.tolist()):
            tree = trees[number]
            values = {"length_um": tree.length, **dict(zip(means, colors[at]))}
            if tree.has_soma:
                values |= zip(_SOMA, np.append(tree.points[0, ::-1], tree.radii[0]))
            if isinstance(neurons, Joined):
                values["confidence"] = neurons.confidence[at]
            table.writerow(
                {name: f"{value:.6g}" for name, value in values.items()}
                | {"id": number, "voxels": len(neurons[at]), "has_soma": tree.has_soma}
                | {"color": as_hex(colors[at]), "format_version": TABLE_FORMAT}
            )
