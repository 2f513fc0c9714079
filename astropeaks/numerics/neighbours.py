"""Find the points that lie near others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import flat_pixel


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
    centres, points = (np.ascontiguousarray(places, complex) for places in (centres, points))
    # The cells are no more than these, however the points are spread.
    starts, order = np.zeros(3 * len(points) + 4, np.int64), np.empty(len(points), np.int64)
    grid = _sort_into_cells(points, starts, order)
    shared, reaches = (points.take(order), order, starts, *grid), np.empty(len(centres))
    reaches[:] = reach

    def search(part: slice) -> tuple[NDArray, ...]:
        circles, room = (centres[part], reaches[part]), 16 * (part.stop - part.start) + len(points)
        while True:
            found, squares = np.empty((2, room + 1), np.int64), np.empty(room + 1)
            if (count := _search(*shared, part.start, *circles, found, squares)) <= room:
                return found[0, :count], found[1, :count], np.sqrt(squares[:count])
            room = count

    parts = in_ranges(search, len(centres), 100)
    return Pairs(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))


@compiled
def _sort_into_cells(
    points: NDArray, starts: NDArray, order: NDArray
) -> tuple[float, float, int, int, float]:
    """Write the points' order by their cells, and where in that order each cell starts.

    The result is the cells' least x and y, their rows and columns, and the side of one.
    """
    left, top, right, bottom = np.inf, np.inf, -np.inf, -np.inf
    for point in points:
        left, right = min(left, point.real), max(right, point.real)
        top, bottom = min(top, point.imag), max(bottom, point.imag)
    width, height = right - left, bottom - top
    side = max(max(np.sqrt(width * height / len(points)), max(width, height) / len(points)), 2.0)
    rows, columns = int(height / side) + 1, int(width / side) + 1
    for turn in range(2):
        for n in range(len(points)):
            row, column = (points[n].imag - top) / side, (points[n].real - left) / side
            cell = flat_pixel(int(row) * columns + int(column), rows * columns) + np.uint64(
                2 - turn
            )
            if turn:
                order[starts[cell]] = n
            starts[cell] += 1
        for k in range(1, 1 if turn else rows * columns + 2):
            starts[k] += starts[k - 1]
    return left, top, rows, columns, side


@compiled
def _search(
    points: NDArray,
    order: NDArray,
    starts: NDArray,
    left: float,
    top: float,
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
        first = min(max(int((x - left - reach) / side), 0), columns)
        stop = min(max(int((x - left + reach) / side) + 1, 0), columns)
        low, high = int((y - top - reach) / side), int((y - top + reach) / side) + 1
        for row in range(max(low, 0), min(high, rows)):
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
