"""The step between an image's values, where it is about as large as the noise.

With few photons, few bits, a black level or compression, most pixels share one value. Clipping
then throws out all the others and finds no noise. So nothing within a few steps is an outlier,
and no noise is less than that of rounding.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# So many rows are read, over at most this length.
_ROWS, _LENGTH = 64, 384

# Pixels that differ by this share of a jump beside them are level: a smooth sky may be gone.
_LEVEL = 1 / 300

# Of all changes between neighbours, these shares must be jumps between exactly equal pixels, or
# else between level ones, which a hot column in a narrow image has too.
_EXACT_SHARE, _LEVEL_SHARE, _LEAST_JUMPS = 0.01, 0.08, 20

# In independent pixels at least half of the jumps are undone at once.
_UNDONE = 0.25


class Quantisation(NamedTuple):
    """How coarse the values of an image are; by default, not at all."""

    step: float = 0.0
    run: float = 1.0  # the length that a tenth of the runs of equal pixels reach
    terraced: bool = False  # whether neighbours are rounded alike, as when smoothing came first

    def least_noise(self, source_area: float) -> float:
        """Return the noise of rounding, which on terraces does not average out over a source."""
        return float(self.step / np.sqrt(12) * max(self.terraced * source_area / 2, 1) ** 0.5)

    @property
    def flat_width(self) -> int:
        """The side of a square over which the noise never holds one value."""
        return int(max(np.sqrt(20 * self.run), 4 * self.run * self.terraced, 5)) | 1


def quantisation_of(data: NDArray, bad: NDArray) -> Quantisation:
    """Measure the quantisation of a prepared image."""
    pixels, skip = _sample_rows(data), _sample_rows(bad)
    a, b, c, d = (pixels[:, k : k - 3 or None] for k in range(4))
    is_good = ~(skip[:, :-3] | skip[:, 1:-2] | skip[:, 2:-1] | skip[:, 3:])
    # A jump counts in the patterns a a b a and a a b b.
    jump = np.abs(c - b)
    level, is_change = jump * np.float64(_LEVEL), is_good & (jump != 0)
    returns = np.abs(d - b) <= level
    is_jump = is_change & (np.abs(b - a) <= level) & (returns | (np.abs(d - c) <= level))
    jumps, changes = jump[is_jump], np.count_nonzero(is_change)
    exact, undone = np.count_nonzero(is_jump & (a == b)), np.count_nonzero(is_jump & returns)
    is_common = exact >= _EXACT_SHARE * changes or len(jumps) >= _LEVEL_SHARE * changes
    if len(jumps) < _LEAST_JUMPS or not is_common:
        return Quantisation()
    runs = _runs(is_good & ~is_change, is_change)
    step, run = np.sort(jumps)[len(jumps) // 10], np.sort(runs)[len(runs) * 9 // 10]
    return Quantisation(float(step), float(run), bool(undone < _UNDONE * len(jumps)))


def _sample_rows(image: NDArray) -> NDArray:
    """Return stretches of some rows, which start at places spread over the image's width."""
    height, width = image.shape
    stride, length = 1 + height // _ROWS, min(width, _LENGTH)
    rows = np.arange(stride // 2, height, stride)
    starts = (rows * 0.618034 % 1.0 * (width - length)).astype(np.intp)
    return sliding_window_view(image, length, axis=1)[rows, starts]


def _runs(is_equal: NDArray, is_change: NDArray) -> NDArray:
    """Return the lengths of the runs of equal pixels, which end at a change or with their row."""
    equal, ends = np.cumsum(is_equal), np.arange(1, len(is_equal) + 1) * is_equal.shape[1] - 1
    return np.diff(equal[np.sort(np.r_[np.flatnonzero(is_change), ends])], prepend=0) + 1
