"""`metrics.csv`"""

import csv
from pathlib import Path

from lightning.pytorch.loggers import CSVLogger


def csv_logger(run: Path) -> CSVLogger:
    return CSVLogger(run, name="", version="", flush_logs_every_n_steps=1)


def keep_history(logger: CSVLogger, steps_done: int) -> None:
    """Lightning's CSV logger starts its file anew, so give it the rows that a resumed run keeps."""
    kept = []
    if steps_done and (path := Path(logger.save_dir) / "metrics.csv").exists():
        with path.open(newline="", encoding="utf-8") as file:
            rows = [row for row in csv.DictReader(file) if None not in row.values()]  # not cut off
        kept = [row for row in rows if int(row["step"]) < steps_done]
    for row in kept:
        logger.experiment.log_metrics(row, int(row["step"]))
    if kept:
        logger.save()
