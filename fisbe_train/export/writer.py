"""What `predict` still has to do in its output folder, and doing the writing."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from fisbe_train import console
from fisbe_train.data.catalog import Sample
from fisbe_train.export import table
from fisbe_train.export.formats import FORMATS, Format, write_zarr
from fisbe_train.export.placement import Placement
from fisbe_train.geometry.fragment_graph import graph_of
from fisbe_train.geometry.instances import Instances
from fisbe_train.storage.cache import stamp_of
from fisbe_train.storage.files import check_apart, check_free
from fisbe_train.storage.metadata import FISBE_VOXEL_SIZE


@dataclass
class ResultWriter:
    """The results of one call.

    Attributes:
        out: Their folder.
        formats: Keys of `FORMATS`.
        recipe: Text that differs whenever the model or its settings do.
        min_size: Instances of this many voxels or fewer are left out.
        save_graph: Whether the zarr gets the fragment graph too.
        with_table: Whether each result gets a table of its neurons.
    """

    out: Path
    formats: Sequence[str]
    recipe: str
    min_size: int = 0
    save_graph: bool = False
    with_table: bool = False
    _origins: dict[str, str] = field(default_factory=dict)
    _done: set[Path] = field(default_factory=set)

    def plan(
        self, samples: Sequence[Sample], inputs: Iterable[Path], overwrite: bool
    ) -> list[Sample]:
        """The samples with a result to write. One from the same input and recipe is done."""
        paths = {sample.name: self._paths(sample) for sample in samples}
        check_apart((path for each in paths.values() for path in each), inputs)
        for sample in samples:
            self._origins[sample.name] = origin = self._origin(sample)
            if not overwrite:
                own = paths[sample.name].items()
                self._done |= {path for path, kind in own if kind.origin(path) == origin}
            # The table holds no origin. It is written last, so it is that of the other results.
            is_begun = paths[sample.name].keys() & self._done
            self._done |= {path for path in self._tables(sample) if is_begun and path.exists()}
        every = {each.name: {*paths[each.name], *self._tables(each)} for each in samples}
        wanted = [path for each in every.values() for path in sorted(each - self._done)]
        check_free(self.out, [path.name for path in wanted], overwrite)
        pending = [sample for sample in samples if every[sample.name] - self._done]
        unsized = [sample for sample in pending if not sample.image.voxel_size]
        if unsized and "swc" in self.formats:
            more = f", nor do {len(unsized) - 1} more images" * (len(unsized) > 1)
            console.warn(
                f"{unsized[0].image.path} gives no voxel size{more}. The SWC files assume "
                f"FISBe's {FISBE_VOXEL_SIZE[0]} µm. Set --voxel_size Z Y X if that is wrong."
            )
        return pending

    def write(self, sample: Sample, instances: Instances) -> Instances:
        """Write what is missing, and return the instances that are in it."""
        kept = instances.larger_than(self.min_size)
        for path, kind in self._paths(sample).items():
            arguments = (path, kept, Placement.of(sample.image), self._origins[sample.name])
            if path in self._done:
                continue
            if self.save_graph and kind is FORMATS["zarr"]:
                write_zarr(*arguments, graph_of(instances))
            else:
                kind.write(*arguments)
        for path in set(self._tables(sample)) - self._done:
            table.write_table(path, kept, sample.image)
            sample.image.close()
        return kept

    def _tables(self, sample: Sample) -> list[Path]:
        return [self.out / f"{sample.name}{table.ENDING}"] * self.with_table

    def _paths(self, sample: Sample) -> dict[Path, Format]:
        kinds = (FORMATS[name] for name in self.formats)
        return {self.out / f"{sample.name}{kind.ending}": kind for kind in kinds}

    def _origin(self, sample: Sample) -> str:
        image = sample.image
        parts = (
            self.recipe,
            self.min_size,
            self.save_graph,
            image.voxel_size,
            image.reading,
            stamp_of(image.path),
            image.mask and (image.mask.key, stamp_of(image.mask.path)),
            *(image.corner or ()),
        )
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]
