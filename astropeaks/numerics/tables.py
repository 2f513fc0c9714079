"""Read a square table at scattered places about its middle, and add values to it there."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.jit import compiled, subroutine


def read_table(table: NDArray, u: NDArray, v: NDArray) -> NDArray:
    """Return a cubic spline through the table, and its slopes with `u` and `v`; 0 beyond it."""
    spline, out = np.zeros((len(table) + 4,) * 2), np.zeros((3, u.size))
    spline[2:-2, 2:-2] = ndimage.spline_filter(table, 3)
    _read(spline, u.ravel(), v.ravel(), out)
    return out.reshape(3, *u.shape)


@subroutine
def _cubic(t: float, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Return the value and the slope of a B-spline, a share `t` of the way from b's knot to c's."""
    first, second, third = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    value = (a + 4 * b + c) / 6 + t * (first + t * (second + t * third))
    return value, first + t * (2 * second + 3 * t * third)


@subroutine
def _line(spline: NDArray, row: int, column: int, t: float) -> tuple[float, float]:
    j, i, one = np.uint64(row), np.uint64(column), np.uint64(1)
    k = i + one + one
    return _cubic(t, spline[j, i], spline[j, i + one], spline[j, k], spline[j, k + one])


@compiled
def _read(spline: NDArray, u: NDArray, v: NDArray, out: NDArray) -> None:
    middle = len(spline) // 2
    for n in range(len(u)):
        if abs(u[n]) < middle - 2 and abs(v[n]) < middle - 2:
            column, row = int(u[n] + middle - 1), int(v[n] + middle - 1)
            s, t = u[n] + middle - 1 - column, v[n] + middle - 1 - row
            a, b = _line(spline, row, column, s), _line(spline, row + 1, column, s)
            c, d = _line(spline, row + 2, column, s), _line(spline, row + 3, column, s)
            out[0, n], out[2, n] = _cubic(t, a[0], b[0], c[0], d[0])
            out[1, n] = _cubic(t, a[1], b[1], c[1], d[1])[0]


def deposit(side: int, u: NDArray, v: NDArray, values: NDArray, weights: NDArray) -> NDArray:
    """Share each value among the four nodes about it; return the weighted sums and the weights."""
    out = np.zeros((2, side, side))
    _deposit(u, v, values, weights, out)
    return out


@compiled
def _deposit(u: NDArray, v: NDArray, values: NDArray, weights: NDArray, out: NDArray) -> None:
    middle = out.shape[1] // 2
    for n in range(len(u)):
        if max(abs(u[n]), abs(v[n])) < middle:
            column, row = int(u[n] + middle), int(v[n] + middle)
            # Rounding could make a share negative.
            s, t = max(u[n] + middle - column, 0.0), max(v[n] + middle - row, 0.0)
            for j in range(2):
                for i in range(2):
                    weight = weights[n] * (s if i else 1 - s) * (t if j else 1 - t)
                    out[0, row + j, column + i] += weight * values[n]
                    out[1, row + j, column + i] += weight
