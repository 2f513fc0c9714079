"""The compiled loops that spread HEALPix pixels over a flat grid with a cubic B-spline.

A grid point's sums are one vector of eight numbers: a weighted value and a weight for its own row
and for each of the next three. A pixel then adds to a square of four by four points with four
vector instructions, which is three times as quick as adding to the points one by one.
"""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import Runs, ring_geometry
from astropeaks.numerics.jit import compiled, subroutine

Image = NDArray[np.float32]
Dipole = tuple[float, float, float, float]  # a monopole, and the x, y and z of a dipole

# A grid point with less of its weight on valid pixels than this lies on the edge of a hole,
# where its value would be that of a place beside it.
MIN_COVERAGE = 0.75
# So many pixels of a ring are placed at once, in loops that vectorise and stay in the first cache.
_BATCH = 128


def empty_sums(rows: int, columns: int) -> Image:
    """The sums of a grid that nothing has been spread over."""
    return np.zeros((rows, columns, 8), np.float32)


@compiled
def spread(
    sums: Image,
    nside: int,
    runs: Runs,
    values: NDArray[np.floating],
    dipole: Dipole,
    axes: Floats,
    step: float,
    width: float,
    taps: int,
    area: float,
) -> None:
    """Add the pixels of some runs, less a dipole, to ``sums``. ``taps`` is a multiple of four."""
    rows, columns, _ = sums.shape
    # Each of these, times a pixel's unit vector, gives one of the sums that `_place` needs.
    terms = np.empty((4, 3))
    for i in range(3):
        terms[0, i] = axes[0, i] / step + axes[2, i] * ((columns + 1) / 2 - 2 * width)
        terms[1, i] = axes[1, i] / step + axes[2, i] * ((rows + 1) / 2 - 2 * width)
        terms[2, i], terms[3, i] = axes[2, i], dipole[i + 1]
    turns, turned, done = np.empty((2, _BATCH)), 0, 0
    corners, placed = np.empty(_BATCH, np.int32), np.empty((4, _BATCH), np.float32)
    across, up = np.empty((taps, _BATCH), np.float32), np.empty((_BATCH, 8), np.float32)
    for run in range(len(runs)):
        _, length, z, radius, offset = ring_geometry(nside, runs[run, 0])
        if length != turned:
            _tabulate_turns(turns, 2 * math.pi / length)
            turned = length
        for first in range(0, runs[run, 2], _BATCH):
            count = min(runs[run, 2] - first, _BATCH)
            lon = offset + (runs[run, 1] + first) * 2 * math.pi / length
            start = radius * math.cos(lon), radius * math.sin(lon), z
            some, room = values[done : done + count], (columns - taps, rows - taps, columns)
            _place(some, dipole[0], area, start, turns, terms, room, corners, placed)
            _weigh_columns(placed, count, width, across)
            for row in range(0, taps, 4):
                _weigh_rows(placed, count, width, row, up)
                _scatter(sums, row, corners[:count], across, up)
            done += count


@subroutine
def _tabulate_turns(turns: Floats, spacing: float) -> None:
    """Fill two rows with the cosines and the sines of the multiples of an angle."""
    cos, sin, a, b = math.cos(spacing), math.sin(spacing), 1.0, 0.0
    for n in range(turns.shape[1]):
        turns[0, n], turns[1, n] = a, b
        a, b = a * cos - b * sin, a * sin + b * cos


@subroutine
def _along_ring(term: Floats, start: tuple) -> tuple[float, float, float]:
    """A vector's product with points of a ring, as factors on the cosine and sine of a turn."""
    a, b, z = start
    return term[0] * a + term[1] * b, term[1] * a - term[0] * b, term[2] * z


@subroutine
def _place(
    values: NDArray[np.floating],
    monopole: float,
    area: float,
    start: tuple,
    turns: Floats,
    terms: Floats,
    room: tuple,
    corners: NDArray[np.int32],
    placed: Image,
) -> None:
    """Find the low corner of the square that each pixel's spline covers, or else -1.

    The rows of ``placed`` become the fractions of its x and y, its weighted value and its weight.
    """
    across, up = _along_ring(terms[0], start), _along_ring(terms[1], start)
    out, smooth = _along_ring(terms[2], start), _along_ring(terms[3], start)
    for n in range(len(values)):
        cos, sin = turns[0, n], turns[1, n]
        secant = 1 / (out[0] * cos + out[1] * sin + out[2])
        x = (across[0] * cos + across[1] * sin + across[2]) * secant
        y = (up[0] * cos + up[1] * sin + up[2]) * secant
        value = values[n] - (monopole + smooth[0] * cos + smooth[1] * sin + smooth[2])
        inside = (secant > 0) & (x >= 0) & (x < room[0]) & (y >= 0) & (y < room[1])
        column, row, weight = np.floor(x), np.floor(y), area * secant * secant * secant
        corners[n] = np.int32(row * room[2] + column if inside & (value == value) else -1.0)
        placed[0, n], placed[1, n] = x - column, y - row
        placed[2, n], placed[3, n] = weight * value, weight


@subroutine
def _weigh_columns(placed: Image, count: int, width: float, across: Image) -> None:
    """Fill [tap, pixel] with the spline's weights along x."""
    for tap in range(len(across)):
        reach, scale = np.float32((tap + 1) / width - 2), np.float32(1 / width)
        for n in range(count):
            across[tap, n] = _spline(reach - placed[0, n] * scale)


@subroutine
def _weigh_rows(placed: Image, count: int, width: float, row: int, up: Image) -> None:
    """Fill each pixel's vector for the four rows that begin at ``row`` of its square."""
    flat, reach, scale = up.reshape(-1), np.float32((row + 1) / width - 2), np.float32(1 / width)
    for n in range(count):
        for j in range(4):
            share = _spline(reach + (np.float32(j) - placed[1, n]) * scale)
            flat[8 * n + 2 * j] = share * placed[2, n]
            flat[8 * n + 2 * j + 1] = share * placed[3, n]


@subroutine
def _scatter(sums: Image, row: int, corners: NDArray[np.int32], across: Image, up: Image) -> None:
    """Add each pixel's vector to the columns of its square."""
    flat, (_, columns, lanes) = sums.reshape(-1), sums.shape
    for tap in range(0, len(across), 4):
        for n in range(len(corners)):
            if corners[n] < 0:
                continue
            a, b, c, d = across[tap, n], across[tap + 1, n], across[tap + 2, n], across[tap + 3, n]
            start = 8 * (corners[n] + row * columns + tap)
            # A loop of fixed length would be unrolled and not vectorised. Unsigned indices spare
            # the test for negative ones.
            for k in range(lanes):
                share, place = up[n, k], np.uint64(start) + np.uint64(k)
                flat[place] += a * share
                flat[place + np.uint64(8)] += b * share
                flat[place + np.uint64(16)] += c * share
                flat[place + np.uint64(24)] += d * share


@subroutine
def _spline(offset: np.float32) -> np.float32:
    """The cubic B-spline, at an offset in knots."""
    zero, far, near = np.float32(0), np.float32(2) - abs(offset), np.float32(1) - abs(offset)
    far, near = far if far > zero else zero, near if near > zero else zero
    return far * far * far * np.float32(1 / 6) - near * near * near * np.float32(2 / 3)


@compiled
def means(sums: Image, trim: int) -> Image:
    """The weighted mean at each grid point but those within ``trim`` of an edge; NaN in holes."""
    image = np.empty((sums.shape[0] - 2 * trim, sums.shape[1] - 2 * trim), np.float32)
    for row in range(image.shape[0]):
        a, b = sums[row + trim, trim:], sums[row + trim - 1, trim:]
        c, d = sums[row + trim - 2, trim:], sums[row + trim - 3, trim:]
        for n in range(image.shape[1]):
            total = a[n, 0] + b[n, 2] + c[n, 4] + d[n, 6]
            weight = a[n, 1] + b[n, 3] + c[n, 5] + d[n, 7]
            image[row, n] = total / weight if weight >= MIN_COVERAGE else np.float32(np.nan)
    return image
