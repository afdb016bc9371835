"""`metrics.csv`"""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from fisbe_train.storage.files import write_text


class History(Logger):
    """Writes each row at once, in the layout of Lightning's CSV logger.

    That one deletes the file when a run resumes, and rewrites it in place for each new column.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.path = folder / "metrics.csv"
        self._columns: list[str] = []

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.path.parent)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """They are in `config.yaml`."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        row = {**metrics, "step": step}
        if set(row) <= set(self._columns):
            with self.path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self._columns).writerow(row)
        else:
            self._write([*self._read(), row])

    def go_back_to(self, steps_done: int) -> None:
        """Drop the rows of the steps that a resumed run repeats."""
        if self.path.exists():
            self._write([row for row in self._read() if int(row["step"]) < steps_done])

    def _read(self) -> list[dict[str, Any]]:
        if not self.path.exists():
            return []
        text = self.path.read_text(encoding="utf-8-sig")
        whole_lines = text[: text.rfind("\n") + 1]  # a kill can cut the last one off
        rows = csv.DictReader(io.StringIO(whole_lines))
        return [row for row in rows if row.get("step") and None not in row]

    def _write(self, rows: list[dict[str, Any]]) -> None:
        self._columns = sorted({"step", *(key for row in rows for key in row)})
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns)
        writer.writeheader()
        writer.writerows(rows)
        write_text(self.path, text.getvalue())
