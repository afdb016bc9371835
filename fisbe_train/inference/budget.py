"""How much foreground a volume may have before a model gives up on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_early: ContextVar[bool] = ContextVar("giving_up_early", default=False)


@contextmanager
def giving_up_early(enabled: bool = True) -> Iterator[None]:
    """Around work that a flood must not stall, such as the validations of a training."""
    token = _early.set(enabled)
    try:
        yield
    finally:
        _early.reset(token)


def gives_up_early() -> bool:
    return _early.get()
