"""Finding each sample's ground truth and prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fisbe_train import console
from fisbe_train.data.splits import Place
from fisbe_train.errors import InputError
from fisbe_train.storage.discovery import (
    Files,
    by_name,
    find_files,
    is_folder,
    sample_name,
    without_role,
)
from fisbe_train.storage.files import existing


@dataclass(frozen=True)
class Pair:
    name: str
    truth: Files
    prediction: Path | None
    partly: bool


@dataclass(frozen=True)
class Pairing:
    """One run's samples, and the names of its predictions that have no ground truth."""

    pairs: list[Pair]
    unmatched: list[str]


def pair_runs(
    runs: Sequence[Sequence[str]],
    truth_paths: Sequence[str],
    listed: Mapping[str, Place],
    partly: bool = False,
    split: str | None = None,
) -> list[Pairing]:
    """Pair the predictions of each run with the ground truth. All runs get the same samples.

    Folders are matched by sample name, and a sample without a prediction stays in. Files that are
    given one by one are scored alone, and as many ground truth files are paired with them in order.

    Args:
        runs: For each run, its files or folders of predictions.
        truth_paths: The files or folders of ground truth.
        listed: The places of the samples in a split list.
        partly: Take samples as partly labeled, unless they are listed.
        split: Score this split alone. By default, those in which there is any prediction.
    """
    truths = _gather(truth_paths)
    matched = [_match(run, truth_paths, truths) for run in runs]
    has_list = bool(listed)
    listed = {
        name: listed[key] for name in truths for key in {name, without_role(name)} & {*listed}
    }
    places = {name: listed.get(name, Place()).over(truths[name].image) for name in truths}
    if has_list and (unlisted := [name for name in truths if name not in listed]):
        console.warn(f"Not in the split list: {', '.join(unlisted)}")

    predicted = {name for found, _ in matched for name in found}
    if not any(map(_is_folder, (path for run in runs for path in run))):
        names = [name for name in truths if name in predicted]
    else:
        names = list(truths)
    splits = {split} if split else {None, *(places[name].split for name in predicted)}
    if left_out := {str(places[name].split) for name in names if places[name].split not in splits}:
        if not split:
            console.note(f"Left out, as they have no prediction: the splits {sorted(left_out)}.")
        if not (names := [name for name in names if places[name].split in splits]):
            raise InputError(f"{truth_paths[0]} has no {split} samples. Check --split.")

    def is_partly(name: str) -> bool:
        return places[name].subset == "partly" or (partly and not listed.get(name, Place()).subset)

    return [
        Pairing([Pair(n, truths[n], found.get(n), is_partly(n)) for n in names], unmatched)
        for found, unmatched in matched
    ]


def _is_folder(path: str) -> bool:
    return is_folder(existing(path))


def _gather(paths: Sequence[str]) -> dict[str, Files]:
    return by_name(files for path in paths for files in find_files(path))


def predictions_in(paths: Sequence[str]) -> dict[str, Path]:
    """Where `predict` wrote a sample in several formats, its zarr, which holds the overlaps."""
    found = [files for path in paths for files in find_files(path)]
    kept = (files for files in found if not _is_export(files.labels))
    return {name: files.labels for name, files in by_name(kept).items()}


def _is_export(path: Path) -> bool:
    whole = path.with_name(f"{sample_name(path)}.zarr")
    if whole == path or not whole.exists():
        return False
    from fisbe_train.export.formats import FORMATS

    origin = FORMATS["zarr"].origin(whole)
    return origin is not None and origin in (kind.origin(path) for kind in FORMATS.values())


def _match(
    paths: Sequence[str], truth_paths: Sequence[str], truths: dict[str, Files]
) -> tuple[dict[str, Path], list[str]]:
    """The predictions by the name of their ground truth, and the names of those that have none."""
    if not any(map(_is_folder, (*paths, *truth_paths))) and len(paths) == len(truths):
        files = [existing(path) for path in paths]
        if set(map(sample_name, files)) != set(truths):
            return dict(zip(truths, files)), []
    predictions = predictions_in(paths)
    found = {name: path for name, path in predictions.items() if name in truths}
    unmatched = []
    plain = {without_role(name): name for name in truths} | {name: name for name in truths}
    for name in (name for name in predictions if name not in truths):
        # As in SAMPLE.pred.zarr, or SAMPLE.zarr for SAMPLE_labels.tif.
        stems = (without_role(name), name.rsplit(".", 1)[0], name.split(".")[0])
        short = next((plain[stem] for stem in stems if stem in plain), None)
        if short is not None and short not in found:
            found[short] = predictions[name]
        else:
            unmatched.append(name)
    if not found:
        raise InputError(
            f"No prediction in {paths[0]} (such as '{unmatched[0]}') is named like a sample in "
            f"{truth_paths[0]} (such as '{next(iter(truths))}'). Give them the same names."
        )
    return found, unmatched
