"""A prediction's proofreading on disk: its edits, its exports, and the samples that it makes."""

import hashlib
import shlex
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fisbe_train.data.ground_truth import GroundTruth
from fisbe_train.errors import InputError
from fisbe_train.export.formats import FORMATS
from fisbe_train.export.placement import Placement
from fisbe_train.export.samples import write_converted
from fisbe_train.geometry.instances import Instances
from fisbe_train.geometry.stretches import StretchGraph, stretches_of
from fisbe_train.proofreading.cutting import cut_stretches
from fisbe_train.proofreading.editing import Proofreading
from fisbe_train.proofreading.journal import Journal
from fisbe_train.storage.containers import PREDICTION, open_array
from fisbe_train.storage.discovery import PROOFREAD, sample_name
from fisbe_train.storage.files import PathLike, replacing
from fisbe_train.storage.images import Image
from fisbe_train.storage.label_forms import read_prediction
from fisbe_train.storage.stretches import with_joins

_STRETCHES_FORMAT = 1
_EXPORTED = "proofread"  # the origin of an export. Only such a file is replaced by the next
_FINE_TUNING_STEPS = 500


class ProofreadFiles:
    """A prediction that is open for proofreading. All is kept in `fisbe_edits/` beside it.

    Args:
        image: What was segmented.
        prediction: A result of any method. It is never changed.
        key: The prediction's key in its file.

    Attributes:
        work: Make the edits on this. Each is on disk at once.
    """

    def __init__(self, image: Image, prediction: PathLike, key: str | None = None) -> None:
        path = Path(prediction).expanduser().absolute()
        self.image, self.name, self.folder = image, sample_name(path), path.parent / PROOFREAD
        neurons = with_joins(path, read_prediction(open_array(path, key, PREDICTION)))
        if neurons.shape != image.shape:
            raise InputError(
                f"{path} has shape {neurons.shape}, and {image.path} has {image.shape}. Give the "
                "image that was segmented."
            )
        parts = (neurons.voxels, neurons.offsets, neurons.ids)
        digest = hashlib.sha256(b"".join(each.tobytes() for each in parts)).hexdigest()[:32]
        if graph := stretches_of(neurons):
            graph, members = with_all_voxels(graph, neurons)
        else:
            graph, members = self._cut(neurons, self.folder / f"{path.name}.{digest[:8]}.npz")
        journal = Journal(self.folder / f"{path.name}.edits.jsonl", digest)
        self.work = Proofreading(graph, members, journal)

    def _cut(self, neurons: Instances, path: Path) -> tuple[StretchGraph, np.ndarray]:
        """It is kept, as the edits name its stretches, and a later release may cut otherwise."""
        if not path.exists():
            graph, owners = cut_stretches(neurons, self.image)
            tables = {
                key: getattr(graph, key) for key in ("joins", "probabilities", "made", "places")
            }
            tables |= {"voxels": graph.stretches.voxels, "sizes": graph.stretches.sizes}
            with replacing(path) as partial, partial.open("wb") as file:
                np.savez_compressed(file, format_version=_STRETCHES_FORMAT, owners=owners, **tables)
        try:
            with np.load(path) as stored:
                stretches = Instances.from_sizes(neurons.shape, stored["voxels"], stored["sizes"])
                joins = (stored[key] for key in ("joins", "probabilities", "made", "places"))
                members = np.column_stack([np.arange(len(stretches)), stored["owners"]])
                return StretchGraph(stretches, *joins), members
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged. Remove it, and it is made again.") from None

    def export(self, formats: Sequence[str] = ("swc", "tiff", "zarr")) -> list[Path]:
        """Write the neurons as they are now, in the place of an earlier export."""
        neurons, folder = self.work.neurons(), self.folder / "corrected"
        paths = {folder / f"{self.name}{FORMATS[name].ending}": FORMATS[name] for name in formats}
        for path, kind in paths.items():
            if path.exists() and kind.origin(path) != _EXPORTED:
                raise InputError(f"{path} is no export of ours, and is not replaced. Move it away.")
        for path, kind in paths.items():
            kind.write(path, neurons, Placement.of(self.image), _EXPORTED)
        return list(paths)

    def save_done(self, checkpoint: PathLike = "pretrained") -> str:
        """Write the neurons that are done as a partly labeled sample, with its image.

        Returns:
            The command that learns from it, and from the other samples that were saved here.
        """
        if not (done := self.work.facts.done):
            raise InputError("No neuron is marked as done. Tick those that are entirely right.")
        root, truth = (
            self.folder / "training",
            GroundTruth(self.work.neurons(done), np.empty(0, int), []),
        )
        write_converted(root / "partly" / f"{self.name}.zarr", self.image, truth)
        command = ["fisbe-train", "fit", "--init", checkpoint, "--data.root", root]
        return shlex.join(map(str, [*command, "--trainer.max_steps", _FINE_TUNING_STEPS]))


def with_all_voxels(graph: StretchGraph, neurons: Instances) -> tuple[StretchGraph, np.ndarray]:
    """The graph, and (M, 2) its stretches with the ids of their neurons.

    Resampling can leave a neuron with some voxels that are in no stretch. They go to the nearest.
    """
    stretches, members = graph.stretches, graph.members(neurons).tocoo()
    if len(loose := np.setdiff1d(neurons.voxels, stretches.voxels)):
        held = np.flatnonzero(np.isin(stretches.owners(), members.row))
        points = [
            np.stack(np.unravel_index(each, neurons.shape), 1)
            for each in (stretches.voxels[held], loose)
        ]
        nearest = stretches.owners()[held[KDTree(points[0]).query(points[1])[1]]]
        labels, voxels = np.append(stretches.owners(), nearest), np.append(stretches.voxels, loose)
        sizes = np.bincount(labels, minlength=len(stretches))
        stretches = Instances.from_sizes(neurons.shape, voxels[np.lexsort((voxels, labels))], sizes)
    graph = StretchGraph(stretches, graph.joins, graph.probabilities, graph.made, graph.places)
    return graph, np.column_stack([members.row, neurons.ids[members.col]])
