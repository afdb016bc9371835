"""SIGTERM, with which a cluster announces that it will kill a job."""

import signal
import threading
from typing import Any, NoReturn

from lightning import Trainer


class Sigterm:
    """Takes the place of Lightning's handler until the trainer ends.

    That one exits with 0, and with several ranks it sends a message from within the handler, in the
    middle of whatever they are exchanging.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._received = trainer, False
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handle)

    def _handle(self, *_: Any) -> None:
        self._received, trainer = True, self._trainer
        # The state is saved before a validation, but for the last one, which must be seen through.
        is_saved = trainer.validating and not trainer.should_stop and trainer.world_size == 1
        if trainer.state.fn != "fit" or is_saved:
            self.exit()

    def reached_any_rank(self) -> bool:
        """All ranks must ask at the same step."""
        return self._trainer.strategy.reduce_boolean_decision(self._received, all=False)

    @staticmethod
    def exit() -> NoReturn:
        raise SystemExit(128 + signal.SIGTERM)
