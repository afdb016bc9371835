"""A TIFF file as an array that is read page by page."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import tifffile

from fisbe_train.errors import InputError


class TiffStack:
    """The image in a TIFF file. Where its metadata names a channel axis, that comes first."""

    def __init__(self, path: Path) -> None:
        with _errors_raised():
            self._file = tifffile.TiffFile(path)
            series = self._file.series[0]
        shape, axes = tuple(series.shape), series.axes
        self._page_shape = tuple(series.keyframe.shape)
        if len(self._file.series) > 1:
            shape, axes = (len(self._file.series), *shape), "Q" + axes
            self._check_planes(path, shape)
        self.dtype = series.dtype
        self._order = sorted(range(len(shape)), key=lambda axis: axes[axis] not in "CS")
        self.shape = tuple(shape[axis] for axis in self._order)
        # The leading axes count the pages, and the rest lie within one.
        self._leading = len(shape) - len(self._page_shape)
        self._pages = np.arange(prod(shape[: self._leading])).reshape(shape[: self._leading])
        self.chunks = tuple(1 if axis < self._leading else shape[axis] for axis in self._order)
        self._lock = threading.Lock()
        self._mapped = None
        if len(self._file.series) == 1 and series.dataoffset is not None:
            stored = np.dtype(self._file.byteorder + series.dtype.char)
            self._mapped = np.memmap(path, stored, "r", series.dataoffset, shape)

    def _check_planes(self, path: Path, shape: tuple[int, ...]) -> None:
        """Planes that were appended one by one each form a series. Other series are no stack."""
        if any(tuple(series.shape) != self._page_shape for series in self._file.series):
            raise InputError(f"{path} holds {shape[0]} separate images. Save one image to a file.")

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        stored_box = tuple(box[self._order.index(axis)] for axis in range(len(box)))
        if self._mapped is not None:
            return np.array(self._mapped[stored_box]).transpose(self._order)
        pages = np.asarray(self._pages[stored_box[: self._leading]])
        series = 0 if len(self._file.series) == 1 else None
        with self._lock:
            data = self._file.asarray(key=pages.ravel().tolist(), series=series)
        data = data.reshape(pages.shape + self._page_shape)
        return data[(slice(None),) * self._leading + stored_box[self._leading :]].transpose(
            self._order
        )


@contextmanager
def _errors_raised() -> Iterator[None]:
    """tifffile only logs that a file is cut short, and goes on with the pages that are left."""
    errors: list[str] = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if errors:
        raise OSError(errors[0])
