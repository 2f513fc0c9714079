"""Small dense systems, and the order of a few values."""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.parallel import over_rows


@subroutine
def corner_of_inverse(matrix: NDArray, size: int, out: NDArray) -> None:
    """Write the first 3×3 block of a positive-definite matrix's inverse, from its lower triangle.

    A parameter that the others explain, or that nothing constrains, gets a huge variance. The
    matrix is overwritten, and needs four spare rows.
    """
    # Three rows of the identity are eliminated with the rest. The fourth keeps the diagonal,
    # against which a pivot is judged.
    for k in range(size):
        for p in range(3):
            matrix[size + p, k] = p == k
        matrix[size + 3, k] = matrix[k, k]
    aa = ab = ac = bb = bc = cc = 0.0
    for k in range(size):
        pivot = 1 / max(matrix[k, k], 1e-6 * matrix[size + 3, k] + 1e-100)
        for m in range(k + 1, size):
            factor = matrix[np.uint64(m), k] * pivot
            for j in range(m, size + 3):
                matrix[np.uint64(j), np.uint64(m)] -= factor * matrix[np.uint64(j), k]
        a, b, c = matrix[size, k], matrix[size + 1, k], matrix[size + 2, k]
        aa, ab, ac = aa + pivot * a * a, ab + pivot * a * b, ac + pivot * a * c
        bb, bc, cc = bb + pivot * b * b, bc + pivot * b * c, cc + pivot * c * c
    out[0, 0], out[1, 1], out[2, 2] = aa, bb, cc
    out[0, 1] = out[1, 0] = ab
    out[0, 2] = out[2, 0] = ac
    out[1, 2] = out[2, 1] = bc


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
