"""Find the points that lie near others."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.parallel import in_ranges


class Pairs(NamedTuple):
    """Indices of a centre and of a point near it, in the order of the centres."""

    centre: NDArray
    point: NDArray
    distance: NDArray


def pairs_within(centres: NDArray, reach: NDArray | float, points: NDArray) -> Pairs:
    """Pair each centre with the points within its reach, but for one at its very place.

    Positions are complex numbers x + iy.
    """
    if not (len(centres) and len(points)):
        return Pairs(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    x, y = points.real, points.imag
    # Whole numbers are subtracted exactly, so no distance depends on what other points there are.
    left, top = math.floor(x.min()), math.floor(y.min())
    width, height = x.max() - left + 1, y.max() - top + 1
    side = max(math.sqrt(width * height / len(points)), 2.0)
    columns, rows = int(width / side) + 1, int(height / side) + 1
    corner = complex(left, top)
    points, starts = (
        np.subtract(points, corner, dtype=complex),
        np.zeros(rows * columns + 2, np.int64),
    )
    order = np.empty(len(points), np.int64)
    _sort_into_cells(points, columns, side, starts, order)
    grid = points[order], order, starts, rows, columns, side
    centres, reaches = (
        np.subtract(centres, corner, dtype=complex),
        np.full(len(centres), reach, float),
    )

    def search(part: slice) -> tuple[NDArray, ...]:
        circles, room = (centres[part], reaches[part]), 16 * (part.stop - part.start) + len(points)
        while True:
            found, squares = np.empty((2, room + 1), np.int64), np.empty(room + 1)
            if (count := _search(*grid, part.start, *circles, found, squares)) <= room:
                return found[0, :count], found[1, :count], np.sqrt(squares[:count])
            room = count

    return Pairs(*map(np.concatenate, zip(*in_ranges(search, len(centres), 100), strict=True)))


@compiled
def _sort_into_cells(
    points: NDArray, columns: int, side: float, starts: NDArray, order: NDArray
) -> None:
    """Write the points' order by their cells, and where in that order each cell starts."""
    for point in points:
        starts[int(point.imag / side) * columns + int(point.real / side) + 2] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    for n in range(len(points)):
        cell = int(points[n].imag / side) * columns + int(points[n].real / side) + 1
        order[starts[cell]] = n
        starts[cell] += 1


@compiled
def _search(
    points: NDArray,
    order: NDArray,
    starts: NDArray,
    rows: int,
    columns: int,
    side: float,
    base: int,
    centres: NDArray,
    reaches: NDArray,
    found: NDArray,
    squares: NDArray,
) -> int:
    """Write as many pairs as there is room for, and count them all."""
    count = 0
    for n in range(len(centres)):
        x, y, reach = centres[n].real, centres[n].imag, reaches[n]
        first = min(max(int((x - reach) / side), 0), columns)
        stop = min(max(int((x + reach) / side) + 1, 0), columns)
        for row in range(max(int((y - reach) / side), 0), min(int((y + reach) / side) + 1, rows)):
            for k in range(starts[row * columns + first], starts[row * columns + stop]):
                point, slot = points[np.uint64(k)], np.uint64(min(count, len(squares) - 1))
                square = (point.real - x) * (point.real - x) + (point.imag - y) * (point.imag - y)
                # Every point is written, and only a near one kept, which needs no branch.
                found[0, slot], found[1, slot], squares[slot] = (
                    base + n,
                    order[np.uint64(k)],
                    square,
                )
                count += (square > 0) & (square <= reach * reach)
    return count


def best_of_each(group: NDArray, score: NDArray, count: int) -> NDArray:
    """Return, for each of `count` groups, the index of its member of highest score, or -1."""
    highest, best = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(highest, group, score)
    winners = np.flatnonzero(score == highest[group])
    best[group[winners]] = winners
    return best
