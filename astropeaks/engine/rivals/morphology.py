"""Tell a close pair, an extended source and a saturated star apart, in the unfiltered image."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.scene import FLAT_TOP, POINT, WIDE, Scene, Source, noise_at
from astropeaks.numerics.interpolation import COS, SIN, Shape, bilinear
from astropeaks.numerics.jit import compiled, subroutine

# A source's top is its part within this share of its amplitude from the summit.
_TOP = 0.25

# Tops this many times the area of a point source's are wide, and are tested for flatness.
_WIDE_AREA = 1.8

# A Gaussian falls 0.25 as far by 0.6 of its top's radius as by 1.3; a flat top falls less.
_FLAT_FALL = 0.13

# Two maxima are two sources if the dip between them is this deep: in sigma, plus a share.
_DIP_SIGMA, _DIP_SHARE = 4.0, 0.04

# The pixels reached, and about the summit the lowest point on the way to each, or infinity.
Flood = tuple[NDArray, NDArray]


@subroutine
def _smoothed(data: NDArray, column: int, row: int, step: int) -> float:
    if not (step <= column < data.shape[1] - step and step <= row < data.shape[0] - step):
        return 0.0
    total = 0.0
    for j in range(-1, 2):
        for i in range(-1, 2):
            value = data[np.uint64(row + j * step), np.uint64(column + i * step)]
            total += (2 - abs(j)) * (2 - abs(i)) / 16 * value
    return total


@subroutine
def find_pair(
    scene: Scene, source: Source, shape: Shape, response: Response
) -> tuple[bool, float, float, float, float]:
    """Look along a sheared peak for two maxima with a dip between; return their positions."""
    noise = noise_at(scene.noise, source)
    if source.shear < max(4 * response.shear_noise * noise, 0.06 * source.curvature):
        return False, 0.0, 0.0, 0.0, 0.0
    # The soft axis, in the coordinates that make a single source round.
    xx, xy, yy = response.metric
    soft = source.shear - source.curvature / 2
    a, b = xx * shape[3] + xy * shape[4] - soft, xx * shape[4] + xy * shape[5]
    c, d = xy * shape[3] + yy * shape[4], xy * shape[4] + yy * shape[5] - soft
    angle = np.arctan2(-a, b) if a**2 + b**2 > c**2 + d**2 else np.arctan2(-c, d)
    ux, uy = np.cos(angle) * response.fwhm / 8, np.sin(angle) * response.fwhm / 8
    line, middle = scene.work[:37], 18
    for k in range(len(line)):
        line[k] = 0.0
        for across in (-2, 0, 2):
            x = source.x + (k - middle) * ux - across * uy
            line[k] += bilinear(scene.data, x, source.y + (k - middle) * uy + across * ux) / 3
    first = middle
    for k in range(middle - 7, middle + 8):
        first = k if line[k] > line[first] else first
    best, second = _DIP_SIGMA * 1.7 * noise * response.lumpiness + _DIP_SHARE * source.amplitude, -1
    for direction in (-1, 1):
        lowest, k = line[first], first + direction
        while 0 < k < len(line) - 1:
            lowest = min(lowest, line[k])
            dip = min(line[k], line[first]) - lowest
            if dip > best and line[k] >= max(line[k - 1], line[k + 1]) and abs(k - first) >= 7:
                best, second = dip, k
            k += direction
    one, two = first - middle, second - middle
    x, y = source.x, source.y
    return second >= 0, x + one * ux, y + one * uy, x + two * ux, y + two * uy


@compiled
def new_flood(response: Response) -> Flood:
    """Return the working space of `classify`, with room for a top 25 FWHM across."""
    half = int(max(25 * response.major, 60.0) * 0.9)
    return np.zeros((half**2, 2), np.int64), np.full(
        (2 * half + 1, 2 * half + 1), np.inf, np.float32
    )


@subroutine
def classify(scene: Scene, source: Source, response: Response, flood: Flood) -> bool:
    """Set a peak's kind and size; return False if it is the top of a source already found.

    The filter turns a flat top into a ring of peaks, so such a source moves to its centroid.
    """
    data, taken = scene.data, scene.taken
    source.kind, source.size, source.strength = POINT, response.major, source.amplitude
    step = response.smoothing_step
    noise = response.lumpiness * noise_at(scene.noise, source)
    column, row, top = _climb(data, source, step)
    height = min(top, 1.5 * source.amplitude)
    if height < 8 * noise:
        return True
    drop = max(_TOP * height, 3 * noise)
    count, x, y = _flood(
        data, column, row, step, drop, _DIP_SIGMA * noise + _DIP_SHARE * height, flood
    )
    variance = (response.fwhm / 2.3548) ** 2 + 0.5 * step**2
    point_area = -2 * np.pi * variance * np.log(1 - drop / height)
    if count < _WIDE_AREA * point_area + 2:
        return True
    if taken[row, column] or taken[int(y + 0.5), int(x + 0.5)]:
        return False
    radius = np.sqrt(count / np.pi)
    centre = bilinear(data, x, y)
    inner_fall = _circle(data, x, y, 0.2 * radius) - _circle(data, x, y, 0.6 * radius)
    flat = inner_fall < _FLAT_FALL * (centre - _circle(data, x, y, 1.3 * radius))
    astray = (x - source.x) ** 2 + (y - source.y) ** 2 > (0.6 * radius) ** 2
    source.kind, source.strength = FLAT_TOP if flat else WIDE, max(source.amplitude, height)
    source.size = max(response.major, radius * (1.5 if flat else 2.2))
    if flat or astray:
        source.x, source.y = x, y
    for n in range(count):
        taken[flood[0][n, 0], flood[0][n, 1]] = True
    return True


@subroutine
def _circle(data: NDArray, x: float, y: float, radius: float) -> float:
    total = 0.0
    for k in range(len(COS)):
        total += bilinear(data, x + radius * COS[k], y + radius * SIN[k])
    return total / len(COS)


@subroutine
def _climb(data: NDArray, source: Source, step: int) -> tuple[int, int, float]:
    """Walk uphill from a peak; the height is 0 if that leads on to something much brighter."""
    column, row = int(source.x + 0.5), int(source.y + 0.5)
    top = _smoothed(data, column, row, step)
    limit = top + 0.6 * source.amplitude
    while top <= limit:
        start_column, start_row = column, row
        for j in range(start_row - 1, start_row + 2):
            for i in range(start_column - 1, start_column + 2):
                value = _smoothed(data, i, j, step)
                if value > top:
                    top, column, row = value, i, j
        if column == start_column and row == start_row:
            return column, row, top
    return column, row, 0.0


@subroutine
def _flood(
    data: NDArray, column: int, row: int, step: int, drop: float, dip: float, flood: Flood
) -> tuple[int, float, float]:
    """Gather the pixels within `drop` of a summit; return their count and centroid.

    A rise of `dip` leads to another source, and is not climbed. The count is 0 if they do not end.
    """
    queue, lowest = flood
    half, top = len(lowest) // 2, _smoothed(data, column, row, step)
    queue[0, 0], queue[0, 1], lowest[half, half] = row, column, top
    count, done, total, sum_x, sum_y = 1, 0, 0.0, 0.0, 0.0
    while done < count:
        y, x = queue[done, 0], queue[done, 1]
        if max(abs(y - row), abs(x - column)) == half or count + 4 > len(queue):
            break
        done += 1
        weight = min(_smoothed(data, x, y, step) - top + drop, drop)
        total, sum_x, sum_y = total + weight, sum_x + weight * x, sum_y + weight * y
        saddle = lowest[y - row + half, x - column + half]
        for j, i in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if lowest[j - row + half, i - column + half] == np.inf:
                value = _smoothed(data, i, j, step)
                if top - drop < value <= saddle + dip:
                    lowest[j - row + half, i - column + half] = min(saddle, value)
                    queue[count, 0], queue[count, 1] = j, i
                    count += 1
    for n in range(count):
        lowest[queue[n, 0] - row + half, queue[n, 1] - column + half] = np.inf
    return count if done == count else 0, sum_x / total, sum_y / total
