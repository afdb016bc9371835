"""What the commands with a model share: a LightningCLI over layered settings."""

import logging
import re
import time
import uuid
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from fisbe_train import checkpoints, console, devices, trust
from fisbe_train.cli import describe
from fisbe_train.cli.layers import Layer, all_values, base_layers, last_value, user_layers
from fisbe_train.cli.mistakes import empty_keys, explain
from fisbe_train.data.module import FisbeData
from fisbe_train.errors import InputError, check_range
from fisbe_train.judge import Judge
from fisbe_train.metrics.goal import Goal
from fisbe_train.parallel import share_cores
from fisbe_train.segmenter import Segmenter
from fisbe_train.tracking import Wandb

# The callbacks that base.yaml names. Each has a key of its own, so that a flag can change one of
# its settings, and `trainer.callbacks` stays free for the user's.
_CALLBACKS = (
    "progress",
    "writer",
    "validation",
    "best_checkpoint",
    "last_checkpoint",
    "crop_sheet",
)
# Any other key describes one call, not the run, and stays out of config.yaml and the checkpoints.
_RUN_KEYS = ("seed_everything", "trainer", "model", "data", "wandb", *_CALLBACKS)

Flags = Callable[[LightningArgumentParser], None]


class Command(LightningCLI):
    """Parses a command's settings, and builds its model and data. Nothing is written yet.

    Args:
        stage: The command's name.
        args: Its command line.
        flags: Adds the flags that only this command has.

    Attributes:
        allow: The modules that the user's flags allow.
        settings: The whole config, as plain values.
        out: The folder for the results.
    """

    model: Segmenter
    datamodule: FisbeData

    def __init__(self, stage: str, args: Sequence[str], flags: Flags | None = None) -> None:
        self.stage, self._flags = stage, flags
        user = user_layers(args)
        self.allow = all_values(user, "--allow")
        self.ckpt_path: str | None = last_value(user, "ckpt_path")
        if stage == "fit" and "--resume" in args:
            if not (out := last_value(user, "out")):
                raise InputError("--resume goes on with the run in --out. Give that folder.")
            last = Path(out).expanduser() / "checkpoints" / "last.ckpt"
            self.ckpt_path = str(last) if last.exists() else self.ckpt_path
        self.checkpoint = checkpoints.read_checkpoint(self.ckpt_path) if self.ckpt_path else None
        self._layers = [*base_layers(), *self._stored(), *user]
        asks = any(re.match(r"-h$|--(.*\.)?help|--print_config", arg) for arg in args)
        if not asks and stage != "fit" and not self.ckpt_path:
            raise InputError(f"{stage} needs a model. Give --ckpt_path RUN/checkpoints/best.ckpt.")
        if not asks and not any(
            "model" in layer.args[0] or "model" in layer.settings for layer in self._layers
        ):
            raise InputError("fit needs a model. Give a config, such as --config ppp.yaml.")
        with trust.trusting(self.allow):
            self._build()

    def _build(self) -> None:
        stage = self.stage
        super().__init__(
            Segmenter,
            FisbeData,
            subclass_mode_model=True,
            save_config_callback=None,
            seed_everything_default=0,
            parser_kwargs={
                "prog": f"fisbe-train {stage}",
                "description": describe(stage),
                "exit_on_error": False,
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def _stored(self) -> list[Layer]:
        """Training on takes all of a checkpoint's config. Scoring takes what decides the score."""
        if self.checkpoint is None:
            return []
        config = self.checkpoint[checkpoints.KEY]["config"]
        if self.stage != "fit":
            trainer = {"precision": config["trainer"]["precision"]}
            config = {
                "data": {key: config["data"].get(key) for key in ("axes", "channels")},
                "model": config["model"],
                "validation": config["validation"],
                "best_checkpoint": config["best_checkpoint"],
                "trainer": trainer,
            }
        return [Layer.of(self.ckpt_path, config)]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--out", type=str | None, help="The results' folder. Default: under runs/."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="The checkpoint to start from.")
        parser.add_argument(
            "--allow", nargs="+", help="Modules of your own that configs and checkpoints may name."
        )
        if self.stage == "fit":
            parser.add_argument(
                "--resume", action="store_true", help="Go on with the run in --out."
            )
        else:
            parser.add_argument("--overwrite", action="store_true", help="Replace earlier results.")
        if self._flags:
            self._flags(parser)
        parser.add_class_arguments(Wandb, "wandb")
        for name in _CALLBACKS:
            parser.add_argument(f"--{name}", type=Callback | None, help=f"The {name} callback.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            self.config = _parse(parser, self._layers)
        except ArgumentError as error:
            raise self._blame(parser, error) from None
        self._append_once(parser)
        self._follow_channels()
        check_range("seed_everything", self.config.seed_everything or 0, 0, 2**32 - 1)

    def _append_once(self, parser: LightningArgumentParser) -> None:
        """A requeued job repeats its `--key+=value`, whose value the checkpoint's list ends in."""
        keys = {key for layer in self._layers for key in layer.flat if key.endswith("+")}
        if self.stage != "fit" or self.checkpoint is None or not keys:
            return
        stored = _parse(parser, [*base_layers(), *self._stored()])
        for key in (key.removesuffix("+") for key in keys):
            before, now = _listed(stored.get(key)), _listed(self.config.get(key))
            added = now[len(before) :]
            if added and now[: len(before)] == before and before[-len(added) :] == added:
                self.config[key] = before

    def _follow_channels(self) -> None:
        """Where nothing sets them, the model's channels follow the data's, and a network's its."""
        given = {key for layer in self._layers for key in layer.flat}
        arguments = self.config.model.get("init_args", {})
        if "channels" not in arguments:
            return
        if "model.channels" not in given:
            arguments.channels = self._channels_of_data() or arguments.channels
        typed = " ".join(arg for layer in self._layers for arg in layer.args)
        if "in_channels" not in typed:
            for key in [key for key in arguments.keys() if key.endswith(".in_channels")]:  # noqa: SIM118
                arguments[key] = arguments.channels

    def _channels_of_data(self) -> int | None:
        data = self.config.data
        if data.channels or self.stage != "fit":
            return len(data.channels or [])
        keys = ("root", "split_file", "axes", "input_key")
        return FisbeData(**{key: data[key] for key in keys}).training_channels()

    def _blame(self, parser: LightningArgumentParser, error: ArgumentError) -> InputError:
        """Find the layer that brought `error` in: the parser does not say."""
        known = parser.get_defaults().as_dict()
        for count in range(len(self._layers) - 1, 0, -1):
            try:
                known = _parse(parser, self._layers[:count]).as_dict()
            except ArgumentError as earlier:
                if str(earlier) == str(error):
                    continue
            return explain(error, self._layers[count].source, known)
        return explain(error, self._layers[0].source, known)

    def _parse_ckpt_path(self) -> None:
        """The checkpoint is a layer instead, so that the user's flags win over it."""

    def instantiate_classes(self) -> None:
        dumped = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        self.settings = {key: value for key, value in dumped.items() if key in _RUN_KEYS}
        for name, value in self.settings.items():
            for key in empty_keys(value, {"data": FisbeData, "trainer": Trainer}.get(name), name):
                empty = re.compile(rf"\b{key.rsplit('.', 1)[-1]}\W+(null|$)")
                source = [each.source for each in self._layers if empty.search(" ".join(each.args))]
                raise InputError(
                    ": ".join([*source[-1:], f"{key} has no value. Give one, or remove it."])
                )
        named = f"runs/{self.stage}-{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        self.out = Path(self.config.out or named).expanduser()
        try:
            self.config_init = self.parser.instantiate(self.config)
        except (TypeError, ValueError) as error:
            cause: BaseException | None = error
            while cause and not isinstance(cause, InputError):
                cause = cause.__cause__
            raise cause or InputError(f"A class in the config cannot be built: {error}") from None
        self.model, self.datamodule = self.config_init.model, self.config_init.data
        if self.checkpoint is not None and self.ckpt_path:
            checkpoints.load_weights(self.model, self.checkpoint, self.ckpt_path)

    @cached_property
    def judge(self) -> Judge:
        return getattr(self.config_init.validation, "judge", None) or Judge()

    @property
    def goal(self) -> Goal:
        """The score that the best checkpoint is chosen by."""
        return Goal.of(getattr(self.config_init.best_checkpoint, "monitor", None))

    def prepare(self, stage: str) -> None:
        """Find and check the samples for `fit`, `validate` or `test`, and how they are scored."""
        self.datamodule.prepare(stage, self.model)
        self.judge.prepare(
            self.datamodule.samples["test" if stage == "test" else "val"], self.model
        )

    def build_trainer(
        self, loggers: Sequence[Logger] = (), callbacks: Sequence[Callback] = ()
    ) -> Trainer:
        options = dict(self.config_init.trainer)
        own = {name: self.config_init[name] for name in _CALLBACKS}
        if options["enable_progress_bar"] is False:
            del own["progress"]
        if self.stage == "predict":
            del own["validation"], own["writer"]
        callbacks = [*callbacks, *_listed(options["callbacks"]), *filter(None, own.values())]
        if options["enable_checkpointing"] is False:
            callbacks = [each for each in callbacks if not isinstance(each, Checkpoint)]
        options.update(
            callbacks=[*callbacks, checkpoints.KeepConfig(self.settings), devices.FlushDenormals()],
            logger=options["logger"] is not False
            and ([*loggers, *_listed(options["logger"])] or False),
            plugins=[*_listed(options["plugins"]), checkpoints.SafeCheckpointIO()],
            precision=options["precision"] or devices.best_precision(options["accelerator"]),
            enable_progress_bar=False,
            use_distributed_sampler=False,  # it would pad, and score some samples twice
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            default_root_dir=self.out,
        )
        try:
            trainer = Trainer(**options)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(f"The trainer's settings do not work here: {error}") from None
        if trainer.world_size > 1 and self.stage != "tune":
            share_cores(trainer.num_devices)
            if not trainer.is_global_zero:
                console.silence()
        if trainer.strategy.root_device.type == "cpu":
            devices.keep_freed_memory()
        return trainer


def _parse(parser: LightningArgumentParser, layers: Sequence[Layer]) -> Any:
    return parser.parse_args([arg for layer in layers for arg in layer.args])


def _listed(value: Any) -> list[Any]:
    if value is None or isinstance(value, bool):
        return []
    return list(value) if isinstance(value, list) else [value]


@contextmanager
def running() -> Iterator[None]:
    """Around a command. It leaves out Lightning's tips, and warnings about what is on purpose."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for text in (
            "does not have many workers",
            "exists and is not empty",
            "LeafSpec",
            "sync_dist=True",
            "dirpath has changed",
            "returned `None`",
        ):
            warnings.filterwarnings("ignore", f".*{text}")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels):
                logger.setLevel(level)
