"""Sparse normal equations in blocks of three parameters, such as a star's flux, x and y."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import invert

# A block's covariance allows for this many others, those most strongly coupled to it.
_MOST_COUPLED = 3

# Others with a smaller correlation change no variance by more than a per cent.
_LEAST_CORRELATION = 0.04

# Conjugate gradients stop after so many steps, or when the χ² still to be gained is about this.
_MOST_STEPS, _SOLVED = 8, 0.01


class Blocks(NamedTuple):
    """A symmetric, positive-definite matrix.

    Row n has the block `diagonal[n]`, and the blocks `coupling[k]` in the columns `other[k]`, for
    k from `starts[n]` up to `starts[n + 1]`.
    """

    diagonal: NDArray
    starts: NDArray
    other: NDArray
    coupling: NDArray

    def covariances(self, correlation: NDArray) -> NDArray:
        """Return the diagonal blocks of the inverse, with the couplings of most `correlation`."""
        out, size = np.empty_like(self.diagonal), 3 * (_MOST_COUPLED + 1)
        room = np.zeros((size + 1, size)), np.zeros(_MOST_COUPLED + 1, np.int64)
        _covariances(*self, np.abs(correlation), *room, out)
        return out

    def solve(self, vector: NDArray) -> NDArray:
        """Return the inverse times a vector of shape (n, 3)."""
        work, alone = np.zeros((5, len(vector), 3)), self.covariances(np.zeros(len(self.other)))
        work[1] = vector
        _conjugate_gradients(*self, alone, work)
        return work[0]


@compiled
def _covariances(
    diagonal: NDArray,
    starts: NDArray,
    other: NDArray,
    coupling: NDArray,
    strength: NDArray,
    matrix: NDArray,
    members: NDArray,
    out: NDArray,
) -> None:
    for n in range(len(diagonal)):
        members[0], count = n, np.int64(1)
        while count < len(members):
            best, most = -1, _LEAST_CORRELATION
            for k in range(starts[n], starts[n + 1]):
                if strength[k] > most:
                    best, most = k, strength[k]
            if best < 0:
                break
            members[count], strength[best], count = other[best], 0.0, count + 1
        for a in range(count):
            for b in range(count):
                link = -1
                for k in range(starts[members[a]], starts[members[a] + 1]):
                    link = k if other[k] == members[b] else link
                for p in range(3):
                    for q in range(3):
                        value = diagonal[members[a], p, q] if a == b else 0.0
                        matrix[3 * a + p, 3 * b + q] = coupling[link, p, q] if link >= 0 else value
        invert(matrix, int(3 * count))
        for p in range(3):
            for q in range(3):
                out[n, p, q] = matrix[p, q]


@compiled
def _conjugate_gradients(
    diagonal: NDArray,
    starts: NDArray,
    other: NDArray,
    coupling: NDArray,
    alone: NDArray,
    work: NDArray,
) -> None:
    """Solve with each block's own inverse as the preconditioner.

    `work` holds the solution, the residual, the direction, its product and the scaled residual.
    """
    previous = np.inf
    for _ in range(_MOST_STEPS):
        size = curvature = 0.0
        for n in range(len(diagonal)):
            for p in range(3):
                total = 0.0
                for q in range(3):
                    total += alone[n, p, q] * work[1, n, q]
                work[4, n, p], size = total, size + total * work[1, n, p]
        if not size > (_SOLVED if previous < np.inf else 0.0):
            break
        for n in range(len(diagonal)):
            for p in range(3):
                work[2, n, p] = work[4, n, p] + size / previous * work[2, n, p]
        for n in range(len(diagonal)):
            for p in range(3):
                total = 0.0
                for q in range(3):
                    total += diagonal[n, p, q] * work[2, n, q]
                for k in range(starts[n], starts[n + 1]):
                    for q in range(3):
                        total += coupling[k, p, q] * work[2, other[k], q]
                work[3, n, p], curvature = total, curvature + total * work[2, n, p]
        if not curvature > 0:
            break
        for n in range(len(diagonal)):
            for p in range(3):
                work[0, n, p] += size / curvature * work[2, n, p]
                work[1, n, p] -= size / curvature * work[3, n, p]
        previous = size
