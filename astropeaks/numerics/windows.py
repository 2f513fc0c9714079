"""Means and extremes over square windows on a small grid, with little cost for each call."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine


def window_mean(grid: NDArray, half: int) -> NDArray:
    """Return the mean within `half` cells of each; the grid is mirrored beyond its edges."""
    out = np.empty(grid.shape)
    _means(np.ascontiguousarray(grid, float), half, np.empty(grid.shape[1] + 2 * half), out)
    return out


def window_max(grid: NDArray, half: int) -> NDArray:
    """Return the highest value within `half` cells of each."""
    for _ in range(2):
        lines, grid = grid.T, grid.T.copy()
        for step in range(1, half + 1):
            np.maximum(grid[step:], lines[:-step], out=grid[step:])
            np.maximum(grid[:-step], lines[step:], out=grid[:-step])
    return grid


@compiled
def _means(grid: NDArray, half: int, line: NDArray, out: NDArray) -> None:
    (rows, columns), share, first = grid.shape, 1 / (2 * half + 1) ** 2, np.uint64(half)
    for y in range(rows):
        for x in range(columns):
            line[first + np.uint64(x)] = out[y, x] = 0.0
        for step in range(-half, half + 1):
            row = _mirrored(y + step, rows)
            for x in range(columns):
                line[first + np.uint64(x)] += share * grid[row, x]
        for step in range(half):
            line[step] = line[half + _mirrored(step - half, columns)]
            line[half + columns + step] = line[half + _mirrored(columns + step, columns)]
        for step in range(2 * half + 1):
            for x in range(columns):
                out[y, x] += line[np.uint64(step) + np.uint64(x)]


@subroutine
def _mirrored(index: int, size: int) -> int:
    index = max(index, -1 - index)
    return max(min(index, 2 * size - 1 - index), 0)
