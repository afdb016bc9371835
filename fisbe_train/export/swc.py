"""A folder with one SWC file for each instance."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from fisbe_train import __version__
from fisbe_train.export.placement import Placement
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.thinning import skeletonize
from fisbe_train.geometry.trees import Tree, build_tree
from fisbe_train.storage.files import replacing
from fisbe_train.storage.metadata import FISBE_VOXEL_SIZE, offset_of
from fisbe_train.storage.writing import mark

MARK = ".fisbe_train.json"


def write_swc_folder(path: Path, instances: Instances, place: Placement, origin: str) -> None:
    """`neuron_ID.swc`, in micrometers. Without a voxel size, FISBe's is taken."""
    size = place.voxel_size
    z, y, x = size or FISBE_VOXEL_SIZE
    offset = offset_of(place.corner, (z, y, x)) or 0
    header = (
        f"# Traced by fisbe-train {__version__}. Lengths are in micrometers.\n"
        f"# Voxel size: x {x:g}, y {y:g}, z {z:g}{'' if size else ' (assumed)'}\n"
        "# id type x y z radius parent\n"
    )
    with replacing(path) as partial:
        partial.mkdir()
        for number, voxels, skeleton in zip(instances.ids, instances, skeletonize(instances)):
            if len(voxels):
                tree = build_tree(instances.shape, voxels, skeleton, np.array([z, y, x]))
                text = header + _rows(replace(tree, points=tree.points + offset))
                (partial / f"neuron_{number}.swc").write_text(text, encoding="ascii", newline="")
        (partial / MARK).write_text(json.dumps(mark(origin)), encoding="ascii")


def _rows(tree: Tree) -> str:
    """Type 0 is "undefined": nothing here tells an axon from a dendrite."""
    nodes = zip(tree.points.tolist(), tree.radii.tolist(), tree.parents.tolist())
    return "".join(
        f"{number} 0 {x:.4f} {y:.4f} {z:.4f} {radius:.4f} {parent + (parent >= 0)}\n"
        for number, ((z, y, x), radius, parent) in enumerate(nodes, 1)
    )
