"""A TIFF file as an array that is read page by page."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import tifffile

from fisbe_train import limits
from fisbe_train.errors import InputError
from fisbe_train.storage.metadata import tiff_voxel_size


class TiffStack:
    """The image in a TIFF file, with the `axes` and the `voxel_size` of its metadata."""

    def __init__(self, path: Path) -> None:
        with _errors_raised():
            self._file = tifffile.TiffFile(path)
            series = self._file.series[0]
        shape, axes = tuple(series.shape), series.axes
        self._page_shape = tuple(series.keyframe.shape)
        self._is_one_series = len(self._file.series) == 1 or self._file.is_lsm  # and a thumbnail
        if not self._is_one_series:
            shape, axes = (len(self._file.series), *shape), "Q" + axes
            self._check_planes(path, shape)
        self.shape, self.axes, self.dtype = shape, axes, series.dtype
        self.voxel_size = tiff_voxel_size(self._file)
        # The leading axes count the pages, and the rest lie within one.
        self._leading = len(shape) - len(self._page_shape)
        self.chunks: tuple[int, ...] | None = (1,) * self._leading + self._page_shape
        limits.check_array(str(path), shape, (1,) * self._leading + self._page_shape, 1)
        self._pages = np.arange(prod(shape[: self._leading])).reshape(shape[: self._leading])
        self._lock = threading.Lock()
        self._mapped = None
        if self._is_one_series and series.dataoffset is not None:
            stored = np.dtype(self._file.byteorder + series.dtype.char)
            self._mapped = np.memmap(path, stored, "r", series.dataoffset, shape)
            self.chunks = None

    def _check_planes(self, path: Path, shape: tuple[int, ...]) -> None:
        """Planes that were appended one by one each form a series. Other series are no stack."""
        if any(tuple(series.shape) != self._page_shape for series in self._file.series):
            raise InputError(f"{path} holds {shape[0]} separate images. Save one image to a file.")

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        if self._mapped is not None:
            return np.array(self._mapped[box])
        pages = np.asarray(self._pages[box[: self._leading]])
        with self._lock:
            data = self._file.asarray(
                key=pages.ravel().tolist(), series=0 if self._is_one_series else None
            )
        data = data.reshape(pages.shape + self._page_shape)
        return data[(slice(None),) * self._leading + box[self._leading :]]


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
