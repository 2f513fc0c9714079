"""The order of a few values."""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.parallel import over_rows


@subroutine
def ranked(values: NDArray, count: int, rank: int) -> float:
    """Return the value that would stand at `rank` if the first few were sorted."""
    # Counting has no branch to mispredict, and beats sorting for up to a few dozen.
    best = -np.inf
    for i in range(count):
        lower = np.int32(0)
        for j in range(count):
            lower += np.int32(values[j] < values[i])
        best = max(best, values[i] if lower <= rank else -np.inf)
    return best


def sorted_rows(values: NDArray) -> NDArray:
    """Sort an array in place along its last axis, and return it."""
    over_rows(np.ndarray.sort, 5 * math.prod(values.shape[1:]), (), values)
    return values


def quantile(values: NDArray, share: float = 0.5) -> float:
    """Do as `numpy.quantile` does with finite values, in a tenth of its time if they are few."""
    if not len(ordered := np.sort(values, axis=None)):
        return np.nan
    below, rest = divmod(share * (len(ordered) - 1), 1)
    low, high = float(ordered[int(below)]), float(ordered[int(below) + (rest > 0)])
    return low * (1 - rest) + high * rest
