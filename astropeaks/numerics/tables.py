"""Read a square table at scattered places about its middle, and add values to it there."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.jit import compiled, subroutine


def read_table(table: NDArray, u: NDArray, v: NDArray) -> NDArray:
    """Return a cubic spline through the table, and its slopes with `u` and `v`; 0 beyond it."""
    return _read(np.pad(ndimage.spline_filter(table, 3), 2), u.ravel(), v.ravel()).reshape(
        3, *u.shape
    )


@subroutine
def _cubic(t: float) -> tuple[tuple[float, float, float, float], tuple[float, float, float, float]]:
    s = 1 - t
    values = s**3 / 6, 2 / 3 - t**2 + t**3 / 2, 2 / 3 - s**2 + s**3 / 2, t**3 / 6
    return values, (-(s**2) / 2, 1.5 * t**2 - 2 * t, 2 * s - 1.5 * s**2, t**2 / 2)


@compiled
def _read(spline: NDArray, u: NDArray, v: NDArray) -> NDArray:
    out, middle = np.zeros((3, len(u))), len(spline) // 2
    for n in range(len(u)):
        if max(abs(u[n]), abs(v[n])) < middle - 2:
            column, row = np.uint64(u[n] + middle - 1), np.uint64(v[n] + middle - 1)
            across, across_slope = _cubic(u[n] + middle - 1 - column)
            up, up_slope = _cubic(v[n] + middle - 1 - row)
            value = along_u = along_v = 0.0
            for j in range(4):
                line = slope = 0.0
                for i in range(4):
                    knot = spline[row + np.uint64(j), column + np.uint64(i)]
                    line, slope = line + across[i] * knot, slope + across_slope[i] * knot
                value, along_u = value + up[j] * line, along_u + up[j] * slope
                along_v += up_slope[j] * line
            out[0, n], out[1, n], out[2, n] = value, along_u, along_v
    return out


@compiled
def deposit(side: int, u: NDArray, v: NDArray, values: NDArray, weights: NDArray) -> NDArray:
    """Share each value among the four nodes about it; return the weighted sums and the weights."""
    out, middle = np.zeros((2, side, side)), side // 2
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
    return out
