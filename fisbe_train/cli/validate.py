"""`fisbe-train validate`"""

from collections.abc import Sequence

from fisbe_train.cli.lightning import Command, running
from fisbe_train.reports.results import FILES
from fisbe_train.storage.files import check_free


def main(args: Sequence[str]) -> None:
    score_split("validate", "val", args)


def score_split(stage: str, split: str, args: Sequence[str]) -> None:
    with running():
        command = Command(stage, args)
        data, overwrite = command.datamodule, command.config.overwrite
        check_free(command.out, FILES, overwrite)
        data.prepare(stage, command.model)
        check_free(
            command.out, [f"{sample.name}.zarr" for sample in data.samples[split]], overwrite
        )
        command.check_apart_from(data.samples[split])
        getattr(command.build_trainer(), stage)(command.model, datamodule=data, verbose=False)
