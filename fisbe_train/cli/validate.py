"""`fisbe-train validate`"""

from collections.abc import Sequence

from fisbe_train.cli.lightning import Command, running
from fisbe_train.reports.results import FILES
from fisbe_train.storage.files import check_apart, check_free


def main(args: Sequence[str]) -> None:
    score_split("validate", "val", args)


def score_split(stage: str, split: str, args: Sequence[str]) -> None:
    with running():
        command = Command(stage, args)
        data, overwrite = command.datamodule, command.config.overwrite
        trainer = command.build_trainer()
        check_free(command.out, FILES, overwrite)
        command.prepare(stage)
        samples = data.samples[split]
        names = [f"{sample.name}.zarr" for sample in samples]
        check_free(command.out, names, overwrite)
        inputs = [path for sample in samples for path in (sample.image.path, sample.labels_path)]
        check_apart((command.out / name for name in names), inputs)
        getattr(trainer, stage)(command.model, datamodule=data, verbose=False)
