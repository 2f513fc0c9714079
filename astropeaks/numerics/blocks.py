"""Sparse normal equations in blocks of three parameters, such as a star's flux, x and y."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.parallel import in_ranges

# A block's errors allow for this many others, those most strongly coupled to it.
_MOST_COUPLED = 3

# Others with a smaller correlation change no variance by more than a per cent.
_LEAST_CORRELATION = 0.04

# A parameter that the others explain keeps this share of its information, and so a finite variance.
_LEAST_SHARE = 1e-6

# Conjugate gradients stop after so many steps, or when the χ² still to be gained is about this.
_MOST_STEPS, _SOLVED = 8, 0.01

_NEXT, _LAST = [1, 2, 0], [2, 0, 1]


class Blocks(NamedTuple):
    """A symmetric, positive-definite matrix.

    Row n has the block `diagonal[n]`, and the blocks `coupling[k]` in the columns `other[k]`, for
    k from `starts[n]` up to `starts[n + 1]`.
    """

    diagonal: NDArray
    starts: NDArray
    other: NDArray
    coupling: NDArray

    def information(self, correlation: NDArray, size: int) -> NDArray:
        """Return that on each block's first `size` parameters, once its neighbours' are free.

        The neighbours are those of most `correlation`, of which each coupling has one.
        """
        out, strength = self.diagonal[:, :size, :size].copy(), np.abs(correlation)

        def reduce(rows: slice) -> None:
            room = np.empty((3 * _MOST_COUPLED + 3,) * 2), np.empty(_MOST_COUPLED + 1, np.int64)
            _eliminate(*self, strength, rows.start, *room, out[rows])

        in_ranges(reduce, len(out), 100 * len(strength) / max(len(out), 1))
        own, steps = np.einsum("npp->np", self.diagonal)[:, :size], np.arange(size)
        out[:, steps, steps] = np.maximum(out[:, steps, steps], _LEAST_SHARE * own + 1e-100)
        return out

    def solve(self, vector: NDArray, damping: NDArray) -> NDArray:
        """Return the inverse times a vector of shape (n, 3).

        Each block's diagonal is first raised by its share `damping`.
        """
        work, blocks = np.zeros((4, vector.size)), np.empty((2, len(vector), 3, 3))
        work[1] = vector.ravel()
        _damp_and_invert(self.diagonal, damping, *blocks)
        _conjugate_gradients(blocks[0], *self[1:], blocks[1], *work)
        return work[0].reshape(-1, 3)


def variances(information: NDArray) -> NDArray:
    """Return the diagonals of the inverses of 3×3 matrices, which are huge for a singular one."""
    pp = np.einsum("npp->np", information)
    pq = information[:, [0, 1, 2], _NEXT]
    qq, rr, qr, rp = pp[:, _NEXT], pp[:, _LAST], pq[:, _NEXT], pq[:, _LAST]
    last = np.maximum(rr - qr * (qr / qq), _LEAST_SHARE * rr)
    left = pp - pq * (pq / qq) - (rp - pq * (qr / qq)) ** 2 / last
    return 1 / np.maximum(left, _LEAST_SHARE * pp)


@compiled
def _eliminate(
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
    """Write each block's Schur complement, from a lower triangle in which it comes last."""
    for n in range(first, first + len(out)):
        count = 0
        while count < _MOST_COUPLED:
            best, most = -1, _LEAST_CORRELATION
            for k in range(starts[n], starts[n + 1]):
                if strength[k] > most:
                    best, most = k, strength[k]
            if best < 0:
                break
            members[count], strength[best], count = other[best], 0.0, count + 1
        if not count:
            continue
        members[count], free, size = n, 3 * count, 3 * count + out.shape[1]
        for a in range(count + 1):
            for b in range(a + 1):
                link, row = -1, np.uint64(members[a])
                for k in range(starts[row], starts[row + np.uint64(a != b)]):
                    link = k if other[np.uint64(k)] == members[b] else link
                for p in range(3):
                    for q in range(3):
                        value = coupling[np.uint64(link), p, q] if link >= 0 else 0.0
                        value = diagonal[row, p, q] if a == b else value
                        matrix[np.uint64(3 * a + p), np.uint64(3 * b + q)] = value
        for k in range(free):
            least = _LEAST_SHARE * diagonal[members[k // 3], k % 3, k % 3] + 1e-100
            pivot = 1 / max(matrix[k, k], least)
            for m in range(k + 1, size):
                factor = matrix[np.uint64(m), k] * pivot
                for j in range(m, size):
                    matrix[np.uint64(j), np.uint64(m)] -= factor * matrix[np.uint64(j), k]
        for p in range(out.shape[1]):
            for q in range(p + 1):
                out[n - first, p, q] = out[n - first, q, p] = matrix[free + p, free + q]


@compiled
def _damp_and_invert(blocks: NDArray, damping: NDArray, damped: NDArray, inverse: NDArray) -> None:
    for n in range(len(blocks)):
        for p in range(3):
            for q in range(3):
                damped[n, p, q] = blocks[n, p, q] * (1 + damping[n] * (p == q))
        # The factors L D Lᵀ of the block.
        first = 1 / (damped[n, 0, 0] + 1e-100)
        u, v = damped[n, 1, 0] * first, damped[n, 2, 0] * first
        second = damped[n, 1, 1] - u * damped[n, 1, 0]
        second = 1 / max(second, _LEAST_SHARE * damped[n, 1, 1] + 1e-100)
        cross = damped[n, 2, 1] - v * damped[n, 1, 0]
        third = damped[n, 2, 2] - v * damped[n, 2, 0] - cross * cross * second
        third = 1 / max(third, _LEAST_SHARE * damped[n, 2, 2] + 1e-100)
        middle, last = (-u, 1.0, 0.0), (u * cross * second - v, -cross * second, 1.0)
        for p in range(3):
            for q in range(3):
                inverse[n, p, q] = second * middle[p] * middle[q] + third * last[p] * last[q]
        inverse[n, 0, 0] += first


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
