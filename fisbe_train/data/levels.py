"""An image's black level and the brightness of its neurites, whatever else it holds.

A percentile of all voxels depends on how much of the image is empty, and a stuck pixel can set it.
So the image is summed up in small cells, and only those that can tell are asked.
"""

from dataclasses import dataclass, field

import numpy as np
from numba import njit

from fisbe_train.data.cache import Arrays, cached_for
from fisbe_train.parallel import thread_map
from fisbe_train.storage.arrays import Box
from fisbe_train.storage.images import Image

CELL = 8  # voxels along each axis
_LEAST_FILLED_SHARE = 0.25  # of the cells that vary. With fewer, zeros are background, not padding
# A bright reference is reached in an eighth of the columns of cells, or in this many. Dust is not.
_MOST_REFERENCE_COLUMNS = 32
_SIGNAL_RANGE = 8  # neurites lie within this factor of the reference. Below is haze, above is dust
_TIMES_NOISE = 2  # and they pass the peaks of the darker cells by this factor
_BRIGHT_PERCENTILE = 90


@dataclass(frozen=True)
class Levels:
    """In the image's own counts.

    Attributes:
        black: (C,) for each channel, the low end of its background's noise.
        bright: How far the brighter neurites stand above black, in their brightest channel.
        plausible: What is higher than this is a stuck pixel, or dust.
        lowest: The image's lowest value.
        noise: How far the peaks of the darkest tenth of the cells stand above black.
        means: (C, z, y, x) float32, that of each cell.
    """

    black: tuple[float, ...]
    bright: float
    plausible: float
    lowest: float
    noise: float
    means: np.ndarray = field(repr=False, compare=False)

    @classmethod
    def of(cls, image: Image) -> "Levels":
        """Of the whole image. Those of a file are cached."""
        found = cached_for(image, "levels and means", lambda: _measure(image))
        bright, plausible, lowest, noise = found["others"].tolist()
        return cls(tuple(found["black"].tolist()), bright, plausible, lowest, noise, found["means"])


def _measure(image: Image) -> Arrays:
    cells = _summarize_cells(image)
    lowest, highest, peaks, has_zero = cells[0], cells[1], cells[2], cells[3] > 0
    varies = highest > lowest
    black = np.array([_black_level(*channel) for channel in zip(lowest, varies, has_zero)])

    above_black = (peaks - black[:, None, None, None]).max(axis=0)
    above_black[~varies.any(axis=0)] = 0  # padding, or a blank plane
    reference = _bright_reference(above_black)
    if reference > 0:
        noise = np.percentile(above_black[above_black > 0], 25)
        least = min(max(reference / _SIGNAL_RANGE, _TIMES_NOISE * noise), reference)
        is_signal = (above_black >= least) & (above_black <= _SIGNAL_RANGE * reference)
        bright = np.percentile(above_black[is_signal], _BRIGHT_PERCENTILE)
        plausible = black.max() + _SIGNAL_RANGE * reference
    else:  # a drawing, with no noise and little in it
        bright, plausible = highest.max() - black.min(), np.inf
    others = [bright, plausible, lowest.min(), np.percentile(above_black, 10)]
    return {"black": black, "others": np.array(others, float), "means": cells[4]}


def _black_level(lowest: np.ndarray, varies: np.ndarray, has_zero: np.ndarray) -> float:
    """The lower quartile of one channel's cell minima, without the cells that hold padding."""
    if not varies.any():
        return float(lowest.min())
    filled = varies & ~has_zero
    is_padded = filled.sum() >= _LEAST_FILLED_SHARE * varies.sum()
    return float(np.percentile(lowest[filled if is_padded else varies], 25, method="lower"))


def _bright_reference(above_black: np.ndarray) -> float:
    """A peak that many columns of cells reach. A stuck pixel runs through all slices of one."""
    columns = np.sort(above_black.max(axis=0).ravel())[::-1]
    lit = int(np.count_nonzero(columns > 0))
    return float(columns[min(lit // 8, _MOST_REFERENCE_COLUMNS)])


def _summarize_cells(image: Image) -> np.ndarray:
    """(5, C, z, y, x) float32: each cell's minimum, maximum, peak, whether it holds a 0, mean."""
    cells = np.empty((5, image.channels, *(-(-side // CELL) for side in image.shape)), np.float32)

    def summarize(box: Box) -> None:
        # In whole cells, so that the result does not depend on how the file is chunked.
        spans = [slice(-(-span.start // CELL), -(-span.stop // CELL)) for span in box]
        if any(span.start == span.stop for span in spans):
            return
        voxels = tuple(
            slice(span.start * CELL, min(span.stop * CELL, side))
            for span, side in zip(spans, image.shape)
        )
        values = image.stored(voxels)
        if values.dtype != np.uint16:
            values = values.astype(np.float32)
        cells[:, :, *spans] = _summarize(np.ascontiguousarray(values))

    list(thread_map(summarize, image.boxes()))
    return cells


@njit(cache=True, nogil=True, fastmath=True)
def _summarize(values: np.ndarray) -> np.ndarray:
    """A cell's peak is the highest value that 3 of 2×2 pixels reach. A stuck row has only 2."""
    channels, depth, height, width = values.shape
    cells = np.empty(
        (5, channels, -(-depth // CELL), -(-height // CELL), -(-width // CELL)), np.float32
    )
    low, high = np.empty(width, np.float32), np.empty(width, np.float32)
    peak, nearest_zero = np.empty(width, np.float32), np.empty(width, np.float32)
    total = np.empty(width, np.float32)
    for channel, cell_z, cell_y in np.ndindex(cells.shape[1:4]):
        first = values[channel, cell_z * CELL, cell_y * CELL]
        low[:], high[:], nearest_zero[:] = first, first, 1
        peak[:], total[:], rows = np.finfo(np.float32).min, 0, 0
        for z in range(cell_z * CELL, min(depth, (cell_z + 1) * CELL)):
            for y in range(cell_y * CELL, min(height, (cell_y + 1) * CELL), 2):
                upper, lower = values[channel, z, y], values[channel, z, min(y + 1, height - 1)]
                rows += 2
                for x in range(width):
                    a, b = np.float32(upper[x]), np.float32(lower[x])
                    low[x], high[x] = min(low[x], min(a, b)), max(high[x], max(a, b))
                    nearest_zero[x] = min(nearest_zero[x], min(abs(a), abs(b)))
                    total[x] += a + b
                for x in range(width - 1):
                    in_a_row = max(min(upper[x], upper[x + 1]), min(lower[x], lower[x + 1]))
                    in_both_rows = min(max(upper[x], upper[x + 1]), max(lower[x], lower[x + 1]))
                    peak[x] = max(peak[x], np.float32(min(in_a_row, in_both_rows)))
        for cell_x in range(cells.shape[4]):
            start, stop = cell_x * CELL, min(width, (cell_x + 1) * CELL)
            cell = cells[:, channel, cell_z, cell_y, cell_x]
            cell[0], cell[1] = low[start:stop].min(), high[start:stop].max()
            cell[2] = max(cell[0], peak[start:stop:2].max())
            cell[3] = nearest_zero[start:stop].min() == 0
            cell[4] = total[start:stop].mean() / rows
    return cells
