"""Small dense systems, inside compiled loops."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import subroutine


@subroutine
def invert(matrix: NDArray, size: int) -> None:
    """Invert the upper left of a positive-definite matrix in place.

    A parameter that the others explain, or that nothing constrains, gets a huge variance.
    """
    # The last row has room for the diagonal, against which a pivot is judged.
    diagonal = matrix[len(matrix) - 1]
    for k in range(size):
        diagonal[k] = matrix[k, k]
    for k in range(size):
        pivot = 1 / max(matrix[k, k], 1e-6 * diagonal[k] + 1e-100)
        matrix[k, k] = 1.0
        for m in range(size):
            matrix[k, m] *= pivot
        for j in range(size):
            if j != k:
                factor, matrix[j, k] = matrix[j, k], 0.0
                for m in range(size):
                    matrix[j, m] -= factor * matrix[k, m]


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
