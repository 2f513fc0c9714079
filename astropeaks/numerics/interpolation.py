"""The filtered image between its pixels: heights, slopes, curvatures and maxima."""

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine

# A polynomial through nine pixels follows a filtered field to 0.3% at a FWHM of 2 pixels.
# A parabola through three does not, and its errors double the number of false detections.
RADIUS = 4
_TAPS = 2 * RADIUS + 1


# Weights are tabulated at this many places in a pixel; a Taylor step covers the rest.
_PLACES = 64


def _lagrange() -> NDArray:
    """Return the weights [place, derivative, tap] for offsets from -0.5 to 0.5 pixels."""
    basis = np.linalg.inv(np.vander(np.arange(-RADIUS, RADIUS + 1.0), increasing=True))
    offsets = np.linspace(-0.5, 0.5, _PLACES + 1)
    orders = [polynomial.polyval(offsets, polynomial.polyder(basis, n)).T for n in range(3)]
    return np.ascontiguousarray(np.stack(orders, axis=1))


_WEIGHTS = _lagrange()
SLOPE, BEND = _WEIGHTS[_PLACES // 2, 1:]

# Directions in which to sample a circle.
COS, SIN = np.cos(np.arange(24) * np.pi / 12), np.sin(np.arange(24) * np.pi / 12)

Shape = tuple[float, float, float, float, float, float]


def apparent_powers(q: NDArray) -> tuple[NDArray, NDArray]:
    """Return what `SLOPE` and `BEND` make of q and q², for a wave of that wavenumber."""
    angles = q[..., None] * np.arange(-RADIUS, RADIUS + 1)
    return np.sin(angles) @ SLOPE, -np.cos(angles) @ BEND


@subroutine
def local_shape(image: NDArray, x: float, y: float) -> Shape:
    """Return the value and its derivatives x, y, xx, xy and yy at a position."""
    column, row = int(x + 0.5), int(y + 0.5)
    u, v = np.uint64((x - column + 0.5) * _PLACES + 0.5), np.uint64((y - row + 0.5) * _PLACES + 0.5)
    f = fx = fy = fxx = fxy = fyy = 0.0
    for j in range(_TAPS):
        line = slope = bend = 0.0
        for i in range(_TAPS):
            value = image[np.uint64(row - RADIUS + j), np.uint64(column - RADIUS) + np.uint64(i)]
            line += _WEIGHTS[u, 0, i] * value
            slope += _WEIGHTS[u, 1, i] * value
            bend += _WEIGHTS[u, 2, i] * value
        f += _WEIGHTS[v, 0, j] * line
        fx += _WEIGHTS[v, 0, j] * slope
        fxx += _WEIGHTS[v, 0, j] * bend
        fy += _WEIGHTS[v, 1, j] * line
        fxy += _WEIGHTS[v, 1, j] * slope
        fyy += _WEIGHTS[v, 2, j] * line
    dx, dy = x - column + 0.5 - u / _PLACES, y - row + 0.5 - v / _PLACES
    rise_x, rise_y = fxx * dx + fxy * dy, fxy * dx + fyy * dy
    f += (fx + rise_x / 2) * dx + (fy + rise_y / 2) * dy
    return f, fx + rise_x, fy + rise_y, fxx, fxy, fyy


@subroutine
def local_plane(image: NDArray, x: float, y: float) -> tuple[float, float, float]:
    """Return a rough value and slopes from four pixels, which is enough to notice a change."""
    u, v = x - int(x), y - int(y)
    i, j, one = np.uint64(int(x)), np.uint64(int(y)), np.uint64(1)
    lower_rise = image[j, i + one] - image[j, i]
    upper_rise = image[j + one, i + one] - image[j + one, i]
    lower, upper = image[j, i] + u * lower_rise, image[j + one, i] + u * upper_rise
    return lower + v * (upper - lower), lower_rise + v * (upper_rise - lower_rise), upper - lower


@subroutine
def has_room(image: NDArray, x: float, y: float) -> bool:
    """Say whether `local_shape` stays inside the array."""
    return RADIUS <= x <= image.shape[1] - 1 - RADIUS and RADIUS <= y <= image.shape[0] - 1 - RADIUS


@subroutine
def summit(image: NDArray, x: float, y: float, leash: float) -> tuple[bool, float, float, Shape]:
    """Climb to a maximum within `leash` pixels; return success, its position and its shape."""
    start_x, start_y = x, y
    for attempt in range(12):
        f, fx, fy, fxx, fxy, fyy = local_shape(image, x, y)
        determinant = fxx * fyy - fxy**2
        concave = fxx < 0 and determinant > 0
        if concave:
            dx, dy = (fxy * fy - fyy * fx) / determinant, (fxy * fx - fxx * fy) / determinant
        else:
            stiffness = abs(fxx) + abs(fyy) + abs(fxy) + 1e-30
            dx, dy = 2 * fx / stiffness, 2 * fy / stiffness
        step = np.sqrt(dx**2 + dy**2)
        if concave and step < 0.03:
            return True, x + dx, y + dy, (f + (fx * dx + fy * dy) / 2, 0.0, 0.0, fxx, fxy, fyy)
        shorten = min(1.0, 0.4 * leash / max(step, 1e-30))
        x, y = x + shorten * dx, y + shorten * dy
        if (x - start_x) ** 2 + (y - start_y) ** 2 > leash**2 or not has_room(image, x, y):
            break
        # The polynomial changes halfway between pixels, and a maximum there can flip for ever.
        if concave and attempt >= 6 and step < 0.2:
            return True, x, y, (f, 0.0, 0.0, fxx, fxy, fyy)
    return False, start_x, start_y, local_shape(image, start_x, start_y)


@subroutine
def bilinear(image: NDArray, x: float, y: float) -> float:
    """Return a rough value at a position, or 0 outside the array."""
    if not (0 <= x < image.shape[1] - 1 and 0 <= y < image.shape[0] - 1):
        return 0.0
    return local_plane(image, x, y)[0]


@compiled
def find_extrema(image: NDArray, noise: NDArray, above: float, below: float) -> NDArray:
    """Return the flat indices of maxima over `above` × noise and minima under `below` × noise."""
    height, width = image.shape
    values, found, count = image.ravel(), np.empty(height * width // 2, np.int64), 0
    high, low = np.float32(above), np.float32(below)
    marks = np.zeros(width + 8 - width % 8, np.uint8)
    words = marks.view(np.uint64)
    for y in range(RADIUS, height - RADIUS):
        line, rms = image[y], noise[y]
        _mark(marks, image, noise, y, high, low)
        # Marks are rare, so they are passed over eight at a time.
        for word in range(len(words)):
            if words[word] == 0:
                continue
            for x in range(max(8 * word, RADIUS), min(8 * word + 8, width - RADIUS)):
                if marks[x] and _is_extreme(values, y * width + x, width, line[x] > high * rms[x]):
                    found[count] = y * width + x
                    count += 1
    return found[:count].copy()


@subroutine
def _mark(
    marks: NDArray, image: NDArray, noise: NDArray, y: int, high: np.float32, low: np.float32
) -> None:
    """Mark the pixels of a row that pass a level and their four neighbours, without a branch."""
    for x in range(1, image.shape[1] - 1):
        i, one = np.uint64(x), np.uint64(1)
        value, left, right = image[y, i], image[y, i - one], image[y, i + one]
        lower, upper = image[y - 1, i], image[y + 1, i]
        top = (value >= left) & (value >= right) & (value >= lower) & (value >= upper)
        bottom = (value <= left) & (value <= right) & (value <= lower) & (value <= upper)
        marks[i] = (top & (value > high * noise[y, i])) | (bottom & (value < low * noise[y, i]))


@subroutine
def _is_extreme(values: NDArray, pixel: int, width: int, maximum: bool) -> bool:
    sign = 1.0 if maximum else -1.0
    top = sign * values[pixel]
    for step in (1, width, width - 1, width + 1):
        # Strict on one side only, so that exactly one of two equal pixels wins.
        if sign * values[pixel - step] >= top or sign * values[pixel + step] > top:
            return False
    return True
