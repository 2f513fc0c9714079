"""A coarse grid of cells over an image: robust statistics in, smooth maps out."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.linear import ranked
from astropeaks.numerics.parallel import in_ranges

CLIP = 3.0
_CLIPPED_VARIANCE = 0.97334  # of a unit Gaussian, without what lies beyond CLIP
CAPPED_VARIANCE = 0.99501  # of a unit Gaussian, with what lies beyond CLIP moved to it
_SEEDS = 15  # values that start the clipping: enough that half a cell may be star light

# Golden-ratio steps do not line up along a column of the cell, as even ones would.
_SEED_PLACES = (np.arange(_SEEDS) * 0.618034 + 0.3) % 1.0

_NO_IMAGE: NDArray = np.zeros((0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells of nearly equal size over the image inside a padded array."""

    rows: NDArray
    columns: NDArray
    padded_shape: tuple[int, int]

    @staticmethod
    @lru_cache(maxsize=64)
    def over(shape: tuple[int, int], pad: int, padded: tuple[int, int], cell: float) -> "Mesh":
        """Return the mesh whose cells are about `cell` pixels wide."""
        rows, columns = (
            pad + np.rint(np.linspace(0, size, max(1, round(size / cell)) + 1)).astype(np.int64)
            for size in shape
        )
        return Mesh(rows, columns, padded)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The number of cells along each axis."""
        return len(self.rows) - 1, len(self.columns) - 1

    @cached_property
    def cell_area(self) -> float:
        """The mean number of pixels in a cell."""
        return float(np.diff(self.rows).mean() * np.diff(self.columns).mean())

    @cached_property
    def _largest(self) -> int:
        return int(np.diff(self.rows).max() * np.diff(self.columns).max())

    def clipped(
        self,
        image: NDArray,
        skip: NDArray,
        centred: bool = False,
        step: int = 1,
        quantum: float = 0.0,
    ) -> NDArray:
        """Return each cell's clipped mean, rms and pixel count, from every `step`-th row.

        `centred` fixes the mean at 0. `quantum` is the step between the image's values, which
        widens the limits so that they never close in on a single one.
        """
        out, size = (
            np.zeros((3, *self.shape)),
            self._largest,
        )
        shared = image, skip, self.rows, self.columns, centred, step, float(quantum), out

        def clip(part: slice) -> None:
            room = np.empty(size + 1, np.float32), np.empty(_SEEDS, np.float32)
            _clipped_cells(*shared, *room, part.start, part.stop)

        in_ranges(clip, self.shape[0], 3 * size * self.shape[1] / step)
        return out

    def capped(self, image: NDArray, weights: NDArray, noise: NDArray) -> NDArray:
        """Return each cell's mean, mean square and count, with outliers capped at CLIP × noise.

        Capping at a level from outside the cell avoids the bias of clipping a small sample.
        A pixel of weight two stands for itself and its negative. The square is in `noise`².
        """
        sums = np.empty((3, *self.shape))

        def cap(part: slice) -> None:
            room = np.zeros((3, image.shape[1]), np.float32)
            _capped_cells(
                image, weights, noise, self.rows, self.columns, room, sums, part.start, part.stop
            )

        in_ranges(cap, self.shape[0], image.size / self.shape[0])
        sums[:2] /= np.maximum(sums[2], 1)
        sums[1] /= CAPPED_VARIANCE
        return sums

    def at(self, grid: NDArray, x: NDArray, y: NDArray) -> NDArray:
        """Return the value of the cells that hold positions of the padded array."""
        return grid[self._cell_of(x, y)]

    def sums(self, x: NDArray, y: NDArray, weights: NDArray | None = None) -> NDArray:
        """Return for each cell the number of some positions in it, or the sum of their weights."""
        row, column = self._cell_of(x, y)
        cells, count = row * self.shape[1] + column, self.shape[0] * self.shape[1]
        return np.bincount(cells, weights, count).reshape(self.shape)

    def _cell_of(self, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
        rows, columns = self._cells
        return (
            rows.take(np.fmin(y, len(rows)).astype(np.intp), mode="clip"),
            columns.take(np.fmin(x, len(columns)).astype(np.intp), mode="clip"),
        )

    @cached_property
    def _cells(self) -> list[NDArray]:
        """For each row of pixels, and then each column, that of the cells which holds it."""
        edges = self.rows, self.columns
        return [np.searchsorted(e[1:-1], np.arange(e[-1] + 1), side="right") for e in edges]

    def centres(self, image: NDArray) -> NDArray:
        """Return an image's values at the middles of the cells."""
        return image.take(self._middles)

    @cached_property
    def _middles(self) -> NDArray:
        rows, columns = ((edges[1:] + edges[:-1]) // 2 for edges in (self.rows, self.columns))
        return rows[:, None] * self.padded_shape[1] + columns

    def subtract(self, image: NDArray, grid: NDArray) -> None:
        """Subtract in place a cubic spline, which has no kink for a filter to find."""
        _spread(image, True, -extend(grid, 2), _NO_IMAGE, *_taps(self, True))

    def interpolate(self, grid: NDArray, times: NDArray = _NO_IMAGE) -> NDArray:
        """Return the cells' values interpolated linearly to every pixel, and `times` an image."""
        image = np.empty(self.padded_shape, np.float32)
        _spread(image, False, _repeated(grid, 2), times, *_taps(self, False))
        return image


@lru_cache(maxsize=256)
def _beyond(size: int, width: int) -> tuple[NDArray, NDArray]:
    """Return the indices that pad an axis by repeating its ends, and by mirroring it."""
    line = np.arange(-width, size + width)
    return np.clip(line, 0, size - 1), np.maximum(size - 1 - np.abs(size - 1 - np.abs(line)), 0)


def _repeated(grid: NDArray, width: int) -> NDArray:
    rows, columns = (_beyond(size, width)[0] for size in grid.shape)
    return grid.take(rows, axis=0).take(columns, axis=1)


def _mirrored(grid: NDArray, width: int) -> NDArray:
    rows, columns = (_beyond(size, width)[1] for size in grid.shape)
    return grid.take(rows, axis=0).take(columns, axis=1)


def extend(grid: NDArray, width: int) -> NDArray:
    """Pad a grid so that a plane continues as a plane."""
    return 2 * _repeated(grid, width) - _mirrored(grid, width)


def fill_gaps(grid: NDArray, known: NDArray) -> NDArray:
    """Give each unknown cell the value of the nearest known one."""
    if known.all():
        return grid
    if not known.any():
        return np.zeros_like(grid)
    return grid[_nearest_known(known.tobytes(), known.shape)]


@lru_cache(maxsize=8)
def _nearest_known(known: bytes, shape: tuple[int, ...]) -> tuple[NDArray, ...]:
    """Return each cell's nearest known one. Every round of a fit asks about the same few masks."""
    unknown = ~np.frombuffer(known, bool).reshape(shape)
    return tuple(ndimage.distance_transform_edt(unknown, None, False, True))


def without_outliers(grid: NDArray) -> NDArray:
    """Median-filter a grid of sky levels, so that one bright star leaves no bump in it."""
    if min(grid.shape) < 3:
        return grid
    return _median_of_nine(extend(grid, 1))


def median_filter(grid: NDArray) -> NDArray:
    """Return the median of each cell and its eight neighbours, mirrored at the edges."""
    return _median_of_nine(_mirrored(grid, 1))


def _median_of_nine(grid: NDArray) -> NDArray:
    out = np.empty((grid.shape[0] - 2, grid.shape[1] - 2))
    _medians(grid, out)
    return out


@compiled
def _medians(grid: NDArray, out: NDArray) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            a = _sorted(grid[y, x], grid[y, x + 1], grid[y, x + 2])
            b = _sorted(grid[y + 1, x], grid[y + 1, x + 1], grid[y + 1, x + 2])
            c = _sorted(grid[y + 2, x], grid[y + 2, x + 1], grid[y + 2, x + 2])
            low, high = max(max(a[0], b[0]), c[0]), min(min(a[2], b[2]), c[2])
            out[y, x] = _sorted(low, _sorted(a[1], b[1], c[1])[1], high)[1]


@subroutine
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


@lru_cache(maxsize=64)
def _taps(mesh: Mesh, cubic: bool) -> tuple[NDArray, ...]:
    """For each pixel row, then column: the first of four cells, and their weights."""
    taps: list[NDArray] = []
    for edges, size in zip((mesh.rows, mesh.columns), mesh.padded_shape, strict=True):
        pixels = np.clip(np.arange(size), edges[0], edges[-1] - 1)
        place = (pixels - edges[0] + 0.5) * (len(edges) - 1) / (edges[-1] - edges[0]) - 0.5
        t = place - np.floor(place)
        weights = np.stack([0 * t, 1 - t, t, 0 * t], axis=1)
        if cubic:
            s = 1 - t
            spline = [s**3, 4 - 6 * t**2 + 3 * t**3, 4 - 6 * s**2 + 3 * s**3, t**3]
            weights = np.stack(spline, axis=1) / 6
        taps += [np.floor(place).astype(np.int64) + 1, weights.astype(np.float32)]
    return tuple(taps)


def _spread(image: NDArray, cubic: bool, grid: NDArray, times: NDArray, *taps: NDArray) -> None:
    first_row, row_weights, first_column, column_weights = taps

    def spread(part: slice) -> None:
        first = first_row[part] - first_row[part.start]
        cells = grid[first_row[part.start] :][: first[-1] + 4]
        lines = np.empty((len(cells), image.shape[1]), np.float32)
        along = cells, first_column, column_weights, lines
        _spread_rows(*along, first, row_weights[part], cubic, times[part], image[part])

    in_ranges(spread, len(image), image.shape[1])


@compiled
def _spread_rows(
    grid: NDArray,
    first_column: NDArray,
    column_weights: NDArray,
    lines: NDArray,
    first_row: NDArray,
    row_weights: NDArray,
    cubic: bool,
    times: NDArray,
    image: NDArray,
) -> None:
    """Add a cubic spline to an image, or else write a linear one, of the middle two weights."""
    one, two = np.uint64(1), np.uint64(2)
    for i in range(grid.shape[0]):
        for x in range(image.shape[1]):
            k = np.uint64(first_column[x])
            total = (
                column_weights[x, 1] * grid[i, k + one] + column_weights[x, 2] * grid[i, k + two]
            )
            if cubic:
                total += column_weights[x, 0] * grid[i, k]
                total += column_weights[x, 3] * grid[i, k + one + two]
            lines[i, x] = total
    for y in range(image.shape[0]):
        k = np.uint64(first_row[y])
        a, b, c, d = row_weights[y, 0], row_weights[y, 1], row_weights[y, 2], row_weights[y, 3]
        if cubic:
            for x in range(image.shape[1]):
                inner = b * lines[k + one, x] + c * lines[k + two, x]
                image[y, x] += a * lines[k, x] + inner + d * lines[k + one + two, x]
        else:
            for x in range(image.shape[1]):
                image[y, x] = b * lines[k + one, x] + c * lines[k + two, x]
            for x in range(times.shape[1]):
                image[y, x] *= times[y, x]


@subroutine
def _gather(
    image: NDArray, skip: NDArray, rows: tuple[int, int, int], left: int, right: int, out: NDArray
) -> int:
    count = np.uint64(0)
    for row in range(rows[0], rows[1], rows[2]):
        y = np.uint64(row)
        for x in range(np.uint64(left), np.uint64(right)):
            out[count] = image[y, x]
            count += np.uint64(not skip[y, x])
    return int(np.int64(count))


@subroutine
def _moments(values: NDArray, centre: float, limit: float) -> tuple[float, float, float]:
    """Count, mean and mean square of the deviations from `centre` that are within `limit`."""
    zero, one = np.float32(0), np.float32(1)
    middle, edge = np.float32(centre), np.float32(limit)
    count, total, squares = zero, zero, zero
    for i in range(len(values)):
        deviation = values[i] - middle
        inside = abs(deviation) <= edge
        kept = deviation if inside else zero
        count += one if inside else zero
        total += kept
        squares += kept * kept
    divisor = max(float(count), 1.0)
    return float(count), float(total) / divisor, float(squares) / divisor


@subroutine
def _clip(values: NDArray, centred: bool, quantum: float, seeds: NDArray) -> tuple[float, float]:
    count = min(_SEEDS, len(values))
    for k in range(count):
        seeds[k] = values[int(_SEED_PLACES[k] * len(values)) if count == _SEEDS else k]
    centre = 0.0 if centred else ranked(seeds, count, count // 2)
    for k in range(count):
        seeds[k] = abs(seeds[k] - centre)
    rms = 1.4826 * ranked(seeds, count, count // 2)
    if rms == quantum == 0:  # sources on an empty sky
        rms = np.sqrt(_moments(values, centre, np.inf)[2])
    for _ in range(12):
        _, shift, square = _moments(values, centre, CLIP * np.sqrt(rms**2 + quantum**2))
        shift = 0.0 if centred else shift
        previous, rms = rms, np.sqrt(max(square - shift**2, 0.0) / _CLIPPED_VARIANCE)
        centre += shift
        if abs(rms - previous) + abs(shift) <= 0.02 * rms:
            break
    return centre, rms


@compiled
def _clipped_cells(
    image: NDArray,
    skip: NDArray,
    rows: NDArray,
    columns: NDArray,
    centred: bool,
    step: int,
    quantum: float,
    out: NDArray,
    values: NDArray,
    seeds: NDArray,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        for j in range(len(columns) - 1):
            count = _gather(
                image, skip, (rows[i], rows[i + 1], step), columns[j], columns[j + 1], values
            )
            if count:
                out[0, i, j], out[1, i, j] = _clip(values[:count], centred, quantum, seeds)
                out[2, i, j] = count


@compiled
def _capped_cells(
    image: NDArray,
    weights: NDArray,
    noise: NDArray,
    rows: NDArray,
    columns: NDArray,
    sums: NDArray,
    out: NDArray,
    start: int,
    stop: int,
) -> None:
    two, cap = np.float32(2), np.float32(CLIP)
    for i in range(start, stop):
        for y in range(rows[i], rows[i + 1]):
            for x in range(image.shape[1]):
                weight, level = np.float32(weights[y, x]), noise[y, x]
                value = min(max(image[y, x] / level, -cap), cap)
                sums[0, x] += weight * (two - weight) * value * level
                sums[1, x] += weight * value * value
                sums[2, x] += weight
        collect(sums, columns, out, i)


@subroutine
def collect(sums: NDArray, columns: NDArray, cells: NDArray, row: int) -> None:
    """Move sums over the columns of pixels into one row of cells."""
    for k in range(len(sums)):
        for j in range(len(columns) - 1):
            total = 0.0
            for x in range(columns[j], columns[j + 1]):
                total += sums[k, np.uint64(x)]
            cells[k, row, j] = total
        for x in range(sums.shape[1]):
            sums[k, x] = 0.0


def regridded(grid: NDArray, mesh: Mesh) -> NDArray:
    """Interpolate the values of one mesh's cells linearly to the cells of another."""
    rows, columns = (_linear_map(*sizes) for sizes in zip(grid.shape, mesh.shape, strict=True))
    return rows @ grid @ columns.T


@lru_cache(maxsize=32)
def _linear_map(old: int, new: int) -> NDArray:
    places = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(old)), 0)
