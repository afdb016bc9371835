"""Weights & Biases that never prompts, and never stops a training."""

import netrc
import os
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, Literal
from urllib.parse import urlparse

from lightning import Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from fisbe_train import console
from fisbe_train.metrics.tally import EXTRAS, HEADLINE, LOWER_IS_BETTER

PROJECT = "fisbe-train"
STEP = "trainer/global_step"
PICTURES, SAMPLES, CROPS = "val/pictures", "val/samples", "train/crops"


@dataclass
class Wandb:
    """Where a run is logged in Weights & Biases.

    Args:
        project: The project. Default: $WANDB_PROJECT, then fisbe-train.
        entity: The user or team.
        name: The run's name. Default: that of its folder.
        group: A name that runs which belong together share.
        tags: Labels for the run.
        mode: Default: $WANDB_MODE, then online if there is a key, and else offline.
        log_checkpoint: Upload the best checkpoint as an artifact, at the end.
    """

    project: str | None = None
    entity: str | None = None
    name: str | None = None
    group: str | None = None
    tags: list[str] = field(default_factory=list)
    mode: Literal["online", "offline", "disabled"] | None = None
    log_checkpoint: bool = False

    def resolved_mode(self) -> str:
        mode = self.mode or os.environ.get("WANDB_MODE") or "online"
        if mode == "dryrun" or (mode != "disabled" and not has_key()):
            return "offline"
        return mode


def has_key() -> bool:
    """Look where `wandb login` leaves the key, without asking W&B, which would prompt."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    for path in filter(None, (os.environ.get("NETRC"), "~/.netrc", "~/_netrc")):
        try:
            return host in netrc.netrc(str(Path(path).expanduser())).hosts
        except (OSError, netrc.NetrcParseError):
            continue
    return False


class Tracker(Logger):
    """A W&B run as a Lightning logger.

    Lightning's own raises when W&B fails, and leaves its run open for the next one to bleed into.
    """

    def __init__(
        self, settings: Wandb, folder: Path, config: dict[str, Any], job_type: str = "fit"
    ) -> None:
        super().__init__()
        self.settings, self.folder, self.config, self.job_type = settings, folder, config, job_type
        self._run: Any = None
        self._started = False

    @property
    def name(self) -> str:
        return "wandb"

    @property
    def version(self) -> str:
        return ""

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The whole config is logged at the start instead."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.use(lambda run: run.log({**metrics, STEP: step}))

    def log_pictures(self, key: str, pictures: Mapping[str, Any], step: int) -> None:
        """Log PIL images, by caption."""

        def log(run: Any) -> None:
            images = [_wandb().Image(picture, caption=name) for name, picture in pictures.items()]
            run.log({key: images, STEP: step})

        self.use(log)

    def log_table(self, key: str, columns: list[str], rows: list[list[Any]], step: int) -> None:
        self.use(lambda run: run.log({key: _wandb().Table(columns, rows), STEP: step}))

    def log_checkpoint(self, path: Path) -> None:
        if self.settings.log_checkpoint and path.exists():
            self.use(lambda run: run.log_artifact(path, f"model-{run.id}", "model", ["best"]))

    @rank_zero_only
    def use(self, action: Callable[[Any], object]) -> None:
        """Call `action` with the W&B run. If it fails, warn, and go on."""
        try:
            if not self._started:
                self._started = True
                self._start()
            if self._run is not None:
                action(self._run)
        except Exception as error:  # whatever it is, it is not worth the training
            console.warn(f"W&B failed ({error}). The scores still go to metrics.csv.")

    def _start(self) -> None:
        mode = self.settings.resolved_mode()
        if mode == "disabled":
            return
        if mode == "offline":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        try:
            self._run = self._init(mode)
        except Exception as error:
            if mode == "offline":
                raise
            console.warn(f"W&B cannot be reached ({error}). The run is logged offline.")
            self._run = self._init("offline")
        self._run.define_metric("*", step_metric=STEP)
        for prefix, key in product(("val", "val/completely", "val/partly"), HEADLINE + EXTRAS):
            best = "min" if key in LOWER_IS_BETTER else "max"
            self._run.define_metric(f"{prefix}/{key}", step_metric=STEP, summary=best)

    def _init(self, mode: Any) -> Any:
        wandb = _wandb()
        self.folder.mkdir(parents=True, exist_ok=True)
        # A resumed training goes on in its run. W&B ends that run's folders with its id.
        earlier = self._folders("*") if self.job_type == "fit" else []
        return wandb.init(
            id=earlier[-1].name.removeprefix("offline-").split("-", 2)[-1] if earlier else None,
            resume="allow" if earlier and mode == "online" else None,
            job_type=self.job_type,
            dir=self.folder,
            project=self.settings.project or os.environ.get("WANDB_PROJECT") or PROJECT,
            entity=self.settings.entity,
            name=self.settings.name or os.environ.get("WANDB_NAME") or self.folder.resolve().name,
            group=self.settings.group,
            tags=self.settings.tags or None,
            config=self.config,
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(console="off", silent=mode == "offline"),
        )

    def _folders(self, run_id: str) -> list[Path]:
        return sorted(self.folder.glob(f"wandb/*run-*_*-{run_id}"))

    def finish(self, failed: bool = False) -> None:
        """Close the run. If it is offline, say how to upload it."""
        if self._run is None:
            return
        offline, folders = self._run.offline, self._folders(self._run.id)
        self.use(lambda run: run.finish(exit_code=int(failed)))
        self._run = None
        if offline:
            paths = shlex.join(str(path) for path in folders if path.name.startswith("offline"))
            console.say(f"W&B ran offline. To upload: wandb sync {paths}")


def trackers(trainer: Trainer) -> list[Tracker]:
    """The trainer's W&B run, unless it has none or that is disabled."""
    found = [logger for logger in trainer.loggers if isinstance(logger, Tracker)]
    return [tracker for tracker in found if tracker.settings.resolved_mode() != "disabled"]


def _wandb() -> Any:
    import wandb  # it takes a second

    return wandb
