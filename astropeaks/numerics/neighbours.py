"""Find the nearest of a list of points that grows and moves, inside compiled loops."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import subroutine


class Cells(NamedTuple):
    """Square cells, each with a linked list of the points in it."""

    first: NDArray  # for each cell, or -1
    following: NDArray  # for each point
    side: float


def new_cells(shape: tuple[int, ...], side: float, capacity: int) -> Cells:
    """Return empty cells over an array."""
    first = np.full([int(size / side) + 1 for size in shape], -1, np.int32)
    return Cells(first, np.full(capacity, -1, np.int32), float(side))


@subroutine
def enter(cells: Cells, index: int, x: float, y: float) -> None:
    """Add a point."""
    row, column = int(y / cells.side), int(x / cells.side)
    cells.following[index], cells.first[row, column] = cells.first[row, column], index


@subroutine
def nearest(cells: Cells, points: NDArray, index: int, found: NDArray, squares: NDArray) -> int:
    """Write a point, then the nearest within a cell's side of it, into `found`; count them.

    `points` are records with x, y and an amplitude, which is 0 for those that are gone.
    """
    x, y = points[index].x, points[index].y
    row, column, count = int(y / cells.side), int(x / cells.side), 1
    found[0], squares[0] = index, -1.0
    for j in range(max(row - 1, 0), min(row + 2, cells.first.shape[0])):
        for i in range(max(column - 1, 0), min(column + 2, cells.first.shape[1])):
            other = cells.first[j, i]
            while other >= 0:
                square = (points[other].x - x) ** 2 + (points[other].y - y) ** 2
                if other != index and points[other].amplitude != 0 and square < cells.side**2:
                    place, count = count, min(count + 1, len(found))
                    while squares[place - 1] > square:
                        if place < count:
                            found[place], squares[place] = found[place - 1], squares[place - 1]
                        place -= 1
                    if place < count:
                        found[place], squares[place] = other, square
                other = cells.following[other]
    return count
