"""Sparse normal equations in blocks of three parameters, such as a star's flux, x and y."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.linear import corner_of_inverse
from astropeaks.numerics.parallel import in_ranges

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
        out, strength = np.empty_like(self.diagonal), np.abs(correlation)

        def fill(rows: slice) -> None:
            size = 3 * (_MOST_COUPLED + 1)
            room = np.empty((size + 4, size)), np.empty(_MOST_COUPLED + 1, np.int64)
            _covariances(*self, strength, rows.start, *room, out[rows])

        in_ranges(fill, len(out), 200)
        return out

    def solve(self, vector: NDArray) -> NDArray:
        """Return the inverse times a vector of shape (n, 3)."""
        work, alone = np.zeros((4, vector.size)), self.covariances(np.zeros(len(self.other)))
        work[1] = vector.ravel()
        _conjugate_gradients(*self, alone, *work)
        return work[0].reshape(-1, 3)


@compiled
def _covariances(
    diagonal: NDArray,
    starts: NDArray,
    other: NDArray,
    coupling: NDArray,
    strength: NDArray,
    first: int,
    matrix: NDArray,
    members: NDArray,
    out: NDArray,
) -> None:
    for n in range(first, first + len(out)):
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
            for b in range(a + 1):
                link = -1
                for k in range(starts[members[a]], starts[members[a] + 1] * (a != b)):
                    link = k if other[k] == members[b] else link
                for p in range(3):
                    for q in range(3):
                        value = diagonal[members[a], p, q] if a == b else 0.0
                        matrix[3 * a + p, 3 * b + q] = coupling[link, p, q] if link >= 0 else value
        corner_of_inverse(matrix, int(3 * count), out[n - first])


@compiled
def _conjugate_gradients(
    diagonal: NDArray,
    starts: NDArray,
    other: NDArray,
    coupling: NDArray,
    alone: NDArray,
    solution: NDArray,
    left: NDArray,
    direction: NDArray,
    product: NDArray,
) -> None:
    """Solve with each block's own inverse as the preconditioner. `left` is the residual."""
    previous = np.inf
    for _ in range(_MOST_STEPS):
        size = curvature = 0.0
        for n in range(len(diagonal)):
            size += _store(_times(alone, n, left, n), n, product, left)
        if not size > (_SOLVED if previous < np.inf else 0.0):
            break
        for m in range(len(left)):
            direction[m] = product[m] + size / previous * direction[m]
        for n in range(len(diagonal)):
            a, b, c = _times(diagonal, n, direction, n)
            for k in range(starts[n], starts[n + 1]):
                more = _times(coupling, k, direction, other[np.uint64(k)])
                a, b, c = a + more[0], b + more[1], c + more[2]
            curvature += _store((a, b, c), n, product, direction)
        if not curvature > 0:
            break
        for m in range(len(left)):
            solution[m] += size / curvature * direction[m]
            left[m] -= size / curvature * product[m]
        previous = size


@subroutine
def _times(blocks: NDArray, k: int, vector: NDArray, n: int) -> tuple[float, float, float]:
    """Return block `k` times the `n`-th three values of a vector."""
    i, a, b, c = np.uint64(k), 0.0, 0.0, 0.0
    for q in range(3):
        value = vector[np.uint64(3 * n + q)]
        a, b, c = (
            a + blocks[i, 0, q] * value,
            b + blocks[i, 1, q] * value,
            c + blocks[i, 2, q] * value,
        )
    return a, b, c


@subroutine
def _store(three: tuple[float, float, float], n: int, out: NDArray, vector: NDArray) -> float:
    """Write the `n`-th three values of `out`, and return their product with those of a vector."""
    total = 0.0
    for q in range(3):
        out[np.uint64(3 * n + q)] = three[q]
        total += three[q] * vector[np.uint64(3 * n + q)]
    return total
