"""A folder with one SWC file for each instance."""

import json
from pathlib import Path

from fisbe_train import __version__
from fisbe_train.export.placement import Placement
from fisbe_train.export.tracing import trace
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.neuron_trees import NeuronTree
from fisbe_train.storage.files import replacing
from fisbe_train.storage.metadata import FISBE_VOXEL_SIZE
from fisbe_train.storage.writing import mark

MARK = ".fisbe_train.json"

_UNDEFINED, _SOMA = 0, 1  # types of nodes. Nothing here tells an axon from a dendrite


def write_swc_folder(path: Path, instances: Instances, place: Placement, origin: str) -> None:
    """`neuron_ID.swc`, in micrometers. Without a voxel size, FISBe's is taken."""
    size = place.voxel_size
    z, y, x = size or FISBE_VOXEL_SIZE
    header = (
        f"# Traced by fisbe-train {__version__}. Lengths are in micrometers.\n"
        f"# Voxel size: x {x:g}, y {y:g}, z {z:g}{'' if size else ' (assumed)'}\n"
        '# Meta: {"units": "1 micrometer"}\n'  # as navis reads it
        "# id type x y z radius parent\n"
    )
    with replacing(path) as partial:
        partial.mkdir()
        for number, tree in trace(instances, place).items():
            text = header + _rows(tree)
            (partial / f"neuron_{number}.swc").write_text(text, encoding="ascii", newline="")
        (partial / MARK).write_text(json.dumps(mark(origin)), encoding="ascii")


def _rows(tree: NeuronTree) -> str:
    kinds = [_SOMA if tree.has_soma else _UNDEFINED] + [_UNDEFINED] * (len(tree.points) - 1)
    nodes = zip(kinds, tree.points.tolist(), tree.radii.tolist(), tree.parents.tolist())
    return "".join(
        f"{number} {kind} {x:.4f} {y:.4f} {z:.4f} {radius:.4f} {parent + (parent >= 0)}\n"
        for number, (kind, (z, y, x), radius, parent) in enumerate(nodes, 1)
    )
