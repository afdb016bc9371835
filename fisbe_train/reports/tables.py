"""Scores as tables, in the terminal and in CSV files."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from fisbe_train import console
from fisbe_train.metrics.tally import COUNTS, SETS, Scores, keys_of
from fisbe_train.storage.files import write_text

# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r]|\d[\d\s.,:/eE+-]*$")


def show(key: str, value: Any) -> str:
    """A score as text: a number, an interval, or a mean with its standard deviation."""
    if value is None:
        return "–"
    if isinstance(value, Mapping):
        digits = 1 if key in COUNTS else 3
        return f"{value['mean']:.{digits}f} ± {value['std']:.{digits}f}"
    if isinstance(value, list):
        return "–".join(show(key, bound) for bound in value)
    return f"{value:.0f}" if key in COUNTS else f"{value:.3f}"


def present_sets(sets: Mapping[str, Any]) -> dict[str, Scores]:
    """The sets worth showing. With only one, combined would repeat it."""
    present = {name: sets[name] for name in SETS if sets[name]}
    if len(present) == 2:
        del present["combined"]
    return present


def print_scores(sets: Mapping[str, Any], title: str) -> None:
    """One row for each score, and one column for each set."""
    present = present_sets(sets)
    table = Table("", box=box.SIMPLE_HEAD)
    for name in present:
        table.add_column(name, justify="right")
    for key in keys_of(sets["combined"]):
        cells = (show(key, scores.get(key)) for scores in present.values())
        table.add_row(key, *cells, style="bold" if key in ("S", "voi_sum") else None)
    if any(intervals := [scores.get("S_interval") for scores in present.values()]):
        table.add_row("S, 95 % interval", *(show("S", interval) for interval in intervals))
    console.say(f"\n{title}")
    console.out.print(table)


def write_csv(path: Path, rows: Iterable[Iterable[Any]], delimiter: str = ",") -> None:
    """Text stays text: where a spreadsheet would read it otherwise, it gets a leading `'`."""
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter).writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    write_text(path, text if text.isascii() else "\ufeff" + text)  # or Excel garbles accents


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _NOT_TEXT.match(value):
        return f"'{value}"
    if isinstance(value, list):
        return " ".join(map(str, value))
    return round(value, 6) if isinstance(value, float) else value
