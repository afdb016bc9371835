"""`fisbe-train evaluate`"""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from fisbe_train import console
from fisbe_train.cli.evaluate_flags import parse
from fisbe_train.data.splits import find_split_list, read_split_list
from fisbe_train.errors import InputError
from fisbe_train.evaluation import evalinstseg, summary
from fisbe_train.evaluation.pairing import Pair, Pairing, pair_runs
from fisbe_train.evaluation.pairs import ArrayPair, image_beside
from fisbe_train.evaluation.traced import score_traced
from fisbe_train.instances import Instances
from fisbe_train.metrics.statistics import stability
from fisbe_train.metrics.tally import Tally
from fisbe_train.reports.results import FILES, Results
from fisbe_train.reports.tables import print_scores
from fisbe_train.storage.discovery import is_folder, sample_name
from fisbe_train.storage.files import check_free, existing, write_json
from fisbe_train.storage.graphs import open_graph, read_graph
from fisbe_train.storage.metadata import VoxelSize


def main(args: Sequence[str]) -> None:
    options = parse(args)
    evalinstseg.check_options(options.add_general_metrics, evaluate_false_labels=False)
    summary.check_columns(options.summary or ())
    out = Path(options.out[0]).expanduser()
    if not options.gt:
        check_free(out, FILES, options.overwrite)
        reading = (options.pred_key, options.axes, options.voxel_size)
        score_traced(options.pred, *reading, options.extras, out)
        return
    pairings = _pair(options)
    if not options.runs:
        run = _Run.plan(options, pairings[0], out)
        run.score().publish(run.out)
        return

    check_free(out, ["stability.json"], options.overwrite)
    runs = [_Run.plan(options, each, out / f"seed_{i}") for i, each in enumerate(pairings, 1)]
    metrics = [run.score().write(run.out) for run in runs]
    result = stability(metrics) | {
        "run_dirs": options.runs,
        "missing_predictions": [list(each["missing_predictions"]) for each in metrics],
    }
    write_json(out / "stability.json", result)
    print_scores(result, f"Mean ± std over {len(runs)} runs")
    console.say(f"Scores:  {out / 'stability.json'}\nReports: {out / 'seed_*' / 'report.html'}")


def _pair(options: Namespace) -> list[Pairing]:
    split_file, truth = options.split_file, existing(options.gt[0])
    if split_file is None and is_folder(truth):
        split_file = find_split_list(truth)
    listed = read_split_list(split_file) if split_file else {}
    runs = [[run] for run in options.runs] if options.runs else [options.pred]
    pairings = pair_runs(runs, options.gt, listed, options.partly, options.split)
    if (flags := options.partly_list) is not None:
        for pairing in pairings:
            if len(flags) != len(pairing.pairs):
                raise InputError(
                    f"--partly_list has {len(flags)} values for {len(pairing.pairs)} samples. "
                    "Give one for each."
                )
            pairing.pairs[:] = [replace(p, partly=bool(f)) for p, f in zip(pairing.pairs, flags)]
    return pairings


@dataclass(frozen=True)
class _Run:
    """One run's predictions, checked, and where their results go."""

    options: Namespace
    pairing: Pairing
    out: Path
    toml_stems: dict[str, Path]
    summary_path: Path | None

    @classmethod
    def plan(cls, options: Namespace, pairing: Pairing, out: Path) -> "_Run":
        """Refuse what can be refused before a voxel is read."""
        for pair in pairing.pairs:
            _open(pair, options)
            if "mcm" in options.extras.metrics:
                if pair.prediction is None:
                    raise InputError(f"{pair.name} has no prediction, so mcm has nothing to cut.")
                open_graph(pair.prediction)
        stems = _toml_stems(pairing.pairs, options, out) if options.legacy else {}
        check_free(out, [f"{stem.name}.toml" for stem in stems.values()], options.overwrite)
        if stems and not options.overwrite and any((out / name).exists() for name in FILES):
            # Scripts call evalinstseg in a loop over samples, with one folder for all.
            out = out / next(iter(stems.values())).name
        check_free(out, FILES, options.overwrite)

        summary_path = None
        if options.summary or (options.legacy and options.app):
            elsewhere = options.summary_out_dir if not options.runs else None
            summary_path = Path(elsewhere or out).expanduser() / "summary.csv"
            check_free(summary_path.parent, [summary_path.name], options.overwrite)
        return cls(options, pairing, out, stems, summary_path)

    def score(self) -> Results:
        options = self.options
        results = Results(options.rules, unmatched=self.pairing.unmatched)
        for name in results.unmatched:
            console.warn(f"The prediction {name} has no ground truth, and is not scored.")
        tomls = []
        for pair in console.track(self.pairing.pairs, "Scoring"):
            if pair.prediction is None:
                results.add_missing(pair.name, "It has no prediction.")
            arrays = _open(pair, options)
            image = image_beside(pair.truth, arrays.truth.shape[-arrays.ndim :], options.axes)
            size = options.voxel_size or arrays.voxel_size or getattr(image, "voxel_size", None)
            more = partial(self._extra, pair, size)
            evaluation = arrays.evaluate(pair.partly, options.rules, more=more)
            results.add(pair.name, evaluation, image, draw=not options.no_pictures)
            if stem := self.toml_stems.get(pair.name):
                tomls.append(evalinstseg.Metrics(evalinstseg.sample_metrics(evaluation), stem))
        for metrics in tomls:  # only now: a bad file must not leave results that block a new try
            metrics.save()
        if self.summary_path:
            columns = options.summary or summary.FLYLIGHT_COLUMNS
            summary.write_summary(self.summary_path, results, columns)
        return results

    def _extra(
        self, pair: Pair, voxel_size: VoxelSize | None, truth: Instances, predicted: Instances
    ) -> Tally:
        extras, is_alone = self.options.extras, len(self.pairing.pairs) == 1
        reference = extras.reference(pair.name, truth, truth.shape, voxel_size, is_alone)
        graph = None
        if pair.prediction and "mcm" in extras.metrics:
            graph = read_graph(pair.prediction, truth.shape)
        return reference.tally(predicted, graph, pair.name)


def _toml_stems(pairs: list[Pair], options: Namespace, out: Path) -> dict[str, Path]:
    """Named after the predictions, as in evalinstseg. If those names repeat, after the samples."""
    files = [pair.prediction or pair.truth.labels for pair in pairs]
    if len(set(map(sample_name, files))) < len(files):
        files = [pair.truth.labels for pair in pairs]
    return {
        pair.name: out
        / evalinstseg.file_stem(file, options.pred_key, options.suffix, options.rules)
        for pair, file in zip(pairs, files)
    }


def _open(pair: Pair, options: Namespace) -> ArrayPair:
    return ArrayPair.open(
        pair.truth.labels,
        pair.prediction,
        options.gt_key,
        options.pred_key,
        options.ndim,
        options.axes,
    )
