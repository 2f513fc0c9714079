"""The step between an image's values, where it is about as large as the noise.

With few photons, few bits, a black level or compression, most pixels share one value. Clipping
then throws out all the others and finds no noise. So nothing within a few steps is an outlier,
and no noise is less than that of rounding.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled

# So many rows are read, over at most this length.
_ROWS, _LENGTH = 64, 384

# Pixels that differ by this share of a jump beside them are level: a smooth sky may be gone.
_LEVEL = 1 / 300

# Of all changes between neighbours, these shares must be jumps between exactly equal pixels, or
# else between level ones, which a hot column in a narrow image has too.
_EXACT_SHARE, _LEVEL_SHARE, _LEAST_JUMPS = 0.01, 0.08, 20

# In independent pixels at least half of the jumps are undone at once.
_UNDONE = 0.25


class Grain(NamedTuple):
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


def grain_of(data: NDArray, bad: NDArray) -> Grain:
    """Measure the grain of a prepared image."""
    jumps, runs, (changes, exact, undone) = _read_rows(data, bad)
    is_common = exact >= _EXACT_SHARE * changes or len(jumps) >= _LEVEL_SHARE * changes
    if len(jumps) < _LEAST_JUMPS or not is_common:
        return Grain()
    step, run = np.sort(jumps)[len(jumps) // 10], np.sort(runs)[len(runs) * 9 // 10]
    return Grain(float(step), float(run), bool(undone < _UNDONE * len(jumps)))


@compiled
def _read_rows(data: NDArray, bad: NDArray) -> tuple[NDArray, NDArray, tuple[int, int, int]]:
    """Return the jumps in the patterns a a b a and a a b b, the runs, and three counts."""
    height, width = data.shape
    stride, length = 1 + height // _ROWS, min(width, _LENGTH)
    jumps, runs = np.empty(_ROWS * length, np.float32), np.empty(_ROWS * length, np.int32)
    n_jumps = n_runs = changes = exact = undone = 0
    for y in range(stride // 2, height, stride):
        start = int((y * 0.618034) % 1.0 * (width - length))
        line, skip, run = data[y, start : start + length], bad[y, start : start + length], 1
        for x in range(length - 3):
            if skip[x] | skip[x + 1] | skip[x + 2] | skip[x + 3]:
                continue
            jump = abs(line[x + 2] - line[x + 1])
            if jump == 0:
                run += 1
                continue
            runs[n_runs], n_runs, run, changes = run, n_runs + 1, 1, changes + 1
            if abs(line[x + 1] - line[x]) <= _LEVEL * jump:
                returns = abs(line[x + 3] - line[x + 1]) <= _LEVEL * jump
                if returns or abs(line[x + 3] - line[x + 2]) <= _LEVEL * jump:
                    jumps[n_jumps], n_jumps = jump, n_jumps + 1
                    exact, undone = exact + (line[x + 1] == line[x]), undone + returns
        runs[n_runs], n_runs = run, n_runs + 1
    return jumps[:n_jumps], runs[:n_runs], (changes, exact, undone)
