"""Find the points that lie near others."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled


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
    left, top = np.floor(x.min()), np.floor(y.min())
    width, height = x.max() - left + 1, y.max() - top + 1
    side = max(np.sqrt(width * height / len(points)), 2.0)
    columns, rows = int(width / side) + 1, int(height / side) + 1
    cell = ((y - top) / side).astype(np.int64) * columns + ((x - left) / side).astype(np.int64)
    order, starts = np.argsort(cell, kind="stable"), np.zeros(rows * columns + 1, np.int64)
    np.cumsum(np.bincount(cell, minlength=rows * columns), out=starts[1:])
    circles, corner = np.empty((len(centres), 3)), complex(left, top)
    circles[:, 0], circles[:, 1], circles[:, 2] = centres.real - left, centres.imag - top, reach
    ranked, room = (points[order] - corner).view(float), 8 * len(centres) + len(points)
    while True:
        found, distance = np.empty((2, room), np.int64), np.empty(room)
        count = _search(circles, ranked, starts, columns, side, found, distance)
        if count <= room:
            return Pairs(found[0, :count], order[found[1, :count]], distance[:count])
        room = count


@compiled
def _search(
    circles: NDArray,
    points: NDArray,
    starts: NDArray,
    columns: int,
    side: float,
    found: NDArray,
    distance: NDArray,
) -> int:
    """Write as many pairs as there is room for, and count them all."""
    count, rows = 0, (len(starts) - 1) // columns
    for n in range(len(circles)):
        x, y, reach = circles[n, 0], circles[n, 1], circles[n, 2]
        first = min(max(int((x - reach) / side), 0), columns)
        stop = min(max(int((x + reach) / side) + 1, 0), columns)
        for row in range(max(int((y - reach) / side), 0), min(int((y + reach) / side) + 1, rows)):
            for k in range(starts[row * columns + first], starts[row * columns + stop]):
                dx, dy = points[2 * k] - x, points[2 * k + 1] - y
                square = dx * dx + dy * dy
                if 0 < square <= reach * reach:
                    if count < len(distance):
                        found[0, count], found[1, count], distance[count] = n, k, np.sqrt(square)
                    count += 1
    return count


def best_of_each(group: NDArray, score: NDArray, count: int) -> NDArray:
    """Return, for each of `count` groups, the index of its member of highest score, or -1."""
    highest, best = np.full(count, -np.inf), np.full(count, -1)
    np.maximum.at(highest, group, score)
    winners = np.flatnonzero(score == highest[group])
    best[group[winners]] = winners
    return best
