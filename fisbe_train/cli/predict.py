"""`fisbe-train predict`"""

import hashlib
import json
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser
from rich import box
from rich.table import Table

from fisbe_train import console
from fisbe_train.cli.lightning import Command, running
from fisbe_train.data.catalog import Sample
from fisbe_train.data.checks import quick_warning, warn_of
from fisbe_train.errors import InputError, check_range
from fisbe_train.export.delivery import Delivery
from fisbe_train.export.formats import FORMATS
from fisbe_train.metrics.scoring import BENCHMARK
from fisbe_train.segmenter import Prediction
from fisbe_train.storage.discovery import Files, by_name, find_files
from fisbe_train.storage.files import check_writable, clear_partials


def main(args: Sequence[str]) -> int:
    with running():
        command = Command("predict", args, _flags)
        config = command.config
        if not config.input:
            raise InputError("predict needs images. Give --input FILE_OR_DIR.")
        check_range("--min_size", config.min_size, 0)
        check_range("--workers", config.workers, 0, 1024)
        if config.workers and config.scheduler:
            raise InputError(
                "--workers starts a cluster, and --scheduler joins one. Give just one."
            )
        if (config.workers or config.scheduler) and not find_spec("distributed"):
            raise InputError("Several processes need Dask: `pip install 'dask[distributed]'`.")
        if config.save_graph and not command.model.has_graph:
            name = type(command.model).__name__
            raise InputError(f"{name} gives no graph of fragments. Leave out --save_graph.")
        if config.save_graph and "zarr" not in config.format:
            raise InputError("The graph is saved in the prediction's zarr. Add zarr to --format.")
        check_writable(command.out)
        delivery = Delivery(
            command.out, config.format, _recipe(command), config.min_size, config.save_graph
        )
        job = _Job(delivery)
        trainer = command.build_trainer(callbacks=[job])
        if trainer.world_size > 1:
            raise InputError(
                f"predict has one device a process. Use --workers {trainer.world_size}."
            )
        inputs = by_name(find_files(config.input, skip=command.out))
        samples = job.open(command, inputs)
        paths = [path for files in inputs.values() for path in (files.image, files.labels)]
        pending = delivery.plan(samples, paths, config.overwrite)
        if done := len(samples) - len(pending):
            console.note(f"{done} of {len(inputs)} images are done already, and are skipped.")
        if pending := job.check(command, pending):
            clear_partials(command.out)
            _predict(command, trainer, job, pending)
    if job.table.rows:
        console.out.print(job.table)
    if job.table.rows or done:
        console.say(f"The predictions are in {command.out}.")
    if job.failed and len(inputs) > 1:
        console.say(f"{job.failed} of {len(inputs)} images failed. Their errors are above.")
    return 2 if job.failed else 0


def _predict(command: Command, trainer: Trainer, job: "_Job", samples: list[Sample]) -> None:
    config = command.config
    if not config.workers and not config.scheduler:
        command.datamodule.samples["predict"] = samples
        trainer.predict(command.model, datamodule=command.datamodule, return_predictions=False)
        return
    from fisbe_train.inference.cluster import Cluster, connected

    with connected(config.workers, config.scheduler) as client:
        cluster = Cluster(client, config.trainer.accelerator, trainer.precision)
        for sample, prediction in cluster.predict(command.model.eval(), samples):
            job.deliver(sample, prediction)


def _flags(parser: LightningArgumentParser) -> None:
    add = parser.add_argument
    add("--input", type=str | None, help="An image, or a folder of images.")
    add("--format", nargs="+", choices=list(FORMATS), default=["zarr"], help="One or more.")
    add("--save_graph", action="store_true", help="Keep the fragment graph, for the score mcm.")
    add("--min_size", type=int, default=0, help="Leave out instances of so many voxels or fewer.")
    add("--workers", type=int, default=0, help="Share the work among so many processes here.")
    add("--scheduler", type=str | None, help="Or among the workers of this Dask scheduler.")


def _recipe(command: Command) -> str:
    digest = hashlib.sha256(json.dumps(command.settings["model"], sort_keys=True).encode())
    for tensor in command.model.state_dict().values():
        digest.update(tensor.flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


class _Job(Callback):
    """Takes each image through its checks and its writing. A bad one costs no other."""

    def __init__(self, delivery: Delivery) -> None:
        self.delivery, self.failed = delivery, 0
        self.table = Table("sample", box=box.SIMPLE_HEAD)
        for title in ("instances", f"over {BENCHMARK.min_size} voxels"):
            self.table.add_column(title, justify="right")

    def open(self, command: Command, inputs: dict[str, Files]) -> list[Sample]:
        samples = []
        for name, files in console.track(inputs.items(), "Opening"):
            try:
                image = command.datamodule.reading.image(files.image)
                command.model.check_image(image)
                samples.append(Sample(name, image))
            except InputError as error:
                self._fail(str(error))
        return samples

    def check(self, command: Command, samples: list[Sample]) -> list[Sample]:
        sound, warnings = [], []
        for sample in console.track(samples, "Checking"):
            try:
                warnings.append(quick_warning(sample.image, command.model.normalization))
                sound.append(sample)
            except InputError as error:
                self._fail(str(error))
        warn_of([sample.image for sample in sound], warnings)
        return sound

    def deliver(self, sample: Sample, prediction: Prediction) -> None:
        if failure := prediction.failure:
            path = str(sample.image.path)
            self._fail(failure if path in failure else f"{path} has no prediction. {failure}")
        else:
            sizes = self.delivery.write(sample, prediction.instances).sizes
            self.table.add_row(sample.name, str(len(sizes)), str(sum(sizes > BENCHMARK.min_size)))

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, result: Any, sample: Any, index: int, loader: int = 0
    ) -> None:
        self.deliver(sample, result)

    def _fail(self, message: str) -> None:
        self.failed += 1
        console.fail(message)
