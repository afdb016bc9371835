"""`fisbe-train predict`"""

from collections.abc import Sequence
from typing import Any

from lightning import Callback, Trainer
from rich import box
from rich.table import Table

from fisbe_train import console
from fisbe_train.cli.lightning import Command, running
from fisbe_train.data.catalog import Sample
from fisbe_train.errors import InputError
from fisbe_train.metrics.scoring import BENCHMARK
from fisbe_train.storage.files import check_free, find_volumes
from fisbe_train.storage.images import Image


def main(args: Sequence[str]) -> int:
    with running():
        command = Command("predict", args)
        config, data = command.config, command.datamodule
        if not config.input:
            raise InputError("predict needs images. Give --input FILE_OR_DIR.")
        inputs = find_volumes(config.input, skip=command.out)
        samples = [Sample(name, Image(path, config.input_key)) for name, path in inputs.items()]
        command.check_apart_from(samples)
        check_free(command.out, [f"{name}.zarr" for name in inputs], config.overwrite)
        data.samples["predict"] = samples
        data.prepare("predict", command.model)
        summary = _Summary()
        trainer = command.build_trainer(callbacks=[summary])
        trainer.predict(command.model, datamodule=data, return_predictions=False)
    if summary.table.rows:
        console.out.print(summary.table)
        console.say(f"The predictions are in {command.out}.")
    return 2 if summary.failed else 0


class _Summary(Callback):
    def __init__(self) -> None:
        self.failed = False
        self.table = Table("sample", box=box.SIMPLE_HEAD)
        for title in ("instances", f"over {BENCHMARK.min_size} voxels"):
            self.table.add_column(title, justify="right")

    def on_predict_batch_end(
        self, trainer: Trainer, module: Any, result: Any, sample: Any, index: int, loader: int = 0
    ) -> None:
        if result.failure:
            self.failed = True
            console.note(f"Error: {sample.image.path} has no prediction. {result.failure}")
        else:
            sizes = result.instances.sizes
            self.table.add_row(sample.name, str(len(sizes)), str(sum(sizes > BENCHMARK.min_size)))
