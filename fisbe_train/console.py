"""Messages and progress bars. Results go to standard output, all else to standard error."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

T = TypeVar("T")

# No markup: file and sample names may hold brackets.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)

_SECONDS_BETWEEN_LOG_LINES = 30

_bars = Progress(
    TextColumn("{task.description}", markup=False),
    BarColumn(),
    MofNCompleteColumn(),
    TimeElapsedColumn(),
    TimeRemainingColumn(),
    TextColumn("{task.fields[note]}", markup=False),
    console=err,
    transient=True,
    redirect_stdout=False,
    refresh_per_second=2,
)


def fail(message: str) -> None:
    """An error is printed by whichever process meets it."""
    quiet, err.quiet = err.quiet, False
    err.print(f"Error: {message}", soft_wrap=True)
    err.quiet = quiet


def silence() -> None:
    """For all but the first process of a run."""
    out.quiet = err.quiet = True


def say(message: str) -> None:
    out.print(message, soft_wrap=True)


def note(message: str) -> None:
    err.print(message, soft_wrap=True)


def warn(message: str) -> None:
    err.print(f"Warning: {message}", style="yellow", soft_wrap=True)


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int, str], None]]:
    """Show a bar, and yield `update(done, note)`. Bars nest.

    Where standard error is no terminal, as in a cluster job, print a line now and then instead.
    """
    if not err.is_terminal:
        yield _log_lines(description, total)
        return
    task = _bars.add_task(description, total=total, note="")
    _bars.start()
    try:
        yield lambda done, text: _bars.update(task, completed=done, note=text)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


def _log_lines(description: str, total: int | None) -> Callable[[int, str], None]:
    last = time.monotonic()

    def update(done: int, text: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
            last = time.monotonic()
            note(f"{description} {done}/{total or '?'} {text}".rstrip())

    return update


def track(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate with a progress bar."""
    with progress(description, len(items)) as update:
        for done, item in enumerate(items, 1):
            yield item
            update(done, "")
