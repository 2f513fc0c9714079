"""Sums of the products of the detector's four channels, on rings of cells about some places."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Channels
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.mesh import Mesh
from astropeaks.numerics.parallel import in_ranges, over_rows
from astropeaks.numerics.regions import widen

# Products are summed in cells of this size. The ring runs from two cells to four, with this taper,
# and holds about forty independent samples.
_CELL_FWHM, _CELL_PIXELS = 1.25, 3.5
_OUTER = np.array([0.1, 0.3, 1, 0, 0, 0, 1, 0.3, 0.1], np.float32)
_WHOLE, REACH = np.where(_OUTER > 0, _OUTER, 1).astype(np.float32), len(_OUTER) // 2
_RING = (np.outer(_OUTER, _WHOLE) + np.outer(_WHOLE - _OUTER, _OUTER)).repeat(12, axis=1)

# Where weights can gain anything, so many square FWHM of a stretch of the ring are beyond so many
# sigma. That is twenty times what the noise gives.
_LOUD_AREA, _LOUD = 2.0, 3.0

# The cells of the square that holds a ring, by their weights.
SQUARE_CELLS = float(_WHOLE.sum()) ** 2

# A pixel is deep below this many sigma.
_DEEP = 3.5


def cell_side(fwhm: float) -> float:
    """Return the side of a cell, in pixels."""
    return max(_CELL_PIXELS, _CELL_FWHM * fwhm)


def near_loud(
    filtered: NDArray, skip: NDArray, quiet: float, mesh: Mesh, step: int, fwhm: float
) -> NDArray:
    """Return the cells whose rings can be loud enough to matter, and so are worth measuring."""
    is_loud = (np.abs(filtered[::step, ::step]) > np.float32(_LOUD * quiet)) > skip[::step, ::step]
    y, x = np.divmod(np.flatnonzero(is_loud), is_loud.shape[1])
    counts = mesh.sums(step * x, step * y).astype(np.float32)
    is_enough = smoothed(counts, np.ones(REACH + 1)) >= _LOUD_AREA * (fwhm / step) ** 2
    return widen(is_enough, REACH - 1)


def ring_sums(
    filtered: NDArray, noise: NDArray, bad: NDArray, mesh: Mesh, channels: Channels, cells: NDArray
) -> tuple[NDArray, NDArray]:
    """Sum the ten products, the deep pixels and the good ones on the rings of some cells.

    The second result has those twelve sums for each cell, with a margin of `REACH` cells.
    """
    (rows, columns), needed = mesh.shape, np.zeros(mesh.shape, bool)
    needed.ravel()[cells] = True
    each = np.zeros((rows + 2 * REACH, columns + 2 * REACH, 12), np.float32)
    shared = filtered, noise, bad, channels.step, channels.source, mesh.rows, mesh.columns, each
    cost = 8 * mesh.cell_area / channels.step**2
    over_rows(_sum_products, cost, shared, np.flatnonzero(widen(needed, REACH)))
    rings = np.empty((len(cells), 12), np.float32)

    def sum_rings(part: slice) -> None:
        room = np.empty(_RING.shape[1], np.float32)
        _sum_rings(each.reshape(len(each), -1), _RING, columns, room, cells[part], rings[part])

    in_ranges(sum_rings, len(cells), 100)
    return rings.T, each


@compiled
def _sum_rings(
    each: NDArray, ring: NDArray, columns: int, room: NDArray, cells: NDArray, out: NDArray
) -> None:
    for n in range(len(cells)):
        row, first = cells[n] // columns, np.uint64(12 * (cells[n] % columns))
        for k in range(len(room)):
            total = np.float32(0)
            for j in range(2 * REACH + 1):
                total += ring[j, k] * each[np.uint64(row + j), first + np.uint64(k)]
            room[k] = total
        for k in range(12):
            total = np.float32(0)
            for i in range(2 * REACH + 1):
                total += room[12 * i + k]
            out[n, k] = total


@subroutine
def channels_at(
    image: NDArray, y: int, n: int, step: int, source: NDArray
) -> tuple[float, float, float, float]:
    """Return the channels at the pixel in row `y` and column `n` + `step`."""
    left, x, right = np.uint64(n), np.uint64(n + step), np.uint64(n + 2 * step)
    low, row, high = np.uint64(y - step), np.uint64(y), np.uint64(y + step)
    height = image[row, x]
    xx = image[row, left] + image[row, right] - source[0] * height
    yy = image[low, x] + image[high, x] - source[1] * height
    xy = image[low, left] + image[high, right] - image[low, right] - image[high, left]
    return height, xx, yy, xy - source[2] * height


@compiled
def _sum_products(
    image: NDArray,
    noise: NDArray,
    bad: NDArray,
    step: int,
    source: NDArray,
    rows: NDArray,
    columns: NDArray,
    out: NDArray,
    cells: NDArray,
) -> None:
    for cell in cells:
        i, j = cell // (len(columns) - 1), cell % (len(columns) - 1)
        aa = ab = ac = ad = bb = bc = bd = cc = cd = dd = deep = good = np.float32(0)
        for y in range(rows[i], rows[i + 1], step):
            for x in range(columns[j], columns[j + 1], step):
                if not bad[np.uint64(y), np.uint64(x)]:
                    a, b, c, d = channels_at(image, y, x - step, step, source)
                    aa, ab, ac, ad, bb = aa + a * a, ab + a * b, ac + a * c, ad + a * d, bb + b * b
                    bc, bd, cc, cd, dd = bc + b * c, bd + b * d, cc + c * c, cd + c * d, dd + d * d
                    deep += np.float32(a < np.float32(-_DEEP) * noise[np.uint64(y), np.uint64(x)])
                    good += np.float32(1)
        sums = aa, ab, ac, ad, bb, bc, bd, cc, cd, dd, deep, good
        for k in range(12):
            out[i + REACH, j + REACH, k] = sums[k]
