"""The filtered image between its pixels: heights, slopes, curvatures and maxima."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.parallel import in_ranges, over_rows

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

_MOST_STEPS = 12

NO_GAPS: NDArray = np.zeros((0, 0), bool)

Shape = tuple[float, float, float, float, float, float]


def apparent_powers(q: NDArray) -> tuple[NDArray, NDArray]:
    """Return what `SLOPE` and `BEND` make of q and q², for a wave of that wavenumber."""
    angles = q[..., None] * np.arange(-RADIUS, RADIUS + 1)
    return np.sin(angles) @ SLOPE, -np.cos(angles) @ BEND


@subroutine
def _local_shape(image: NDArray, x: float, y: float) -> Shape:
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


def summits(image: NDArray, x: NDArray, y: NDArray, leash: float) -> NDArray:
    """Climb from each position to a maximum within `leash` pixels, or stay if there is none.

    Each row of the result has x and y, then the value and its derivatives x, y, xx, xy and yy.
    """
    out = np.empty((len(x), 8))
    out[:, 0], out[:, 1] = x, y
    over_rows(_climb, 700, (image, float(leash)), out)
    return out


@compiled
def _climb(image: NDArray, leash: float, out: NDArray) -> None:
    right, top = image.shape[1] - 1.0 - RADIUS, image.shape[0] - 1.0 - RADIUS
    for n in range(len(out)):
        x, y = start_x, start_y = out[n, 0], out[n, 1]
        for attempt in range(_MOST_STEPS):
            inside_x, inside_y = min(max(x, RADIUS), right), min(max(y, RADIUS), top)
            f, fx, fy, fxx, fxy, fyy = _local_shape(image, inside_x, inside_y)
            determinant = fxx * fyy - fxy * fxy
            concave = fxx < 0 and determinant > 0
            if concave:
                dx, dy = (fxy * fy - fyy * fx) / determinant, (fxy * fx - fxx * fy) / determinant
            else:
                stiffness = abs(fxx) + abs(fyy) + abs(fxy) + 1e-30
                dx, dy = 2 * fx / stiffness, 2 * fy / stiffness
            step = np.sqrt(dx * dx + dy * dy)
            # The polynomial changes halfway between pixels, and a maximum there can flip for ever.
            found = concave and leash > 0 and step < (0.03 if attempt < 6 else 0.2)
            if found:
                x, y, f = x + dx, y + dy, f + (fx * dx + fy * dy) / 2
            if found or attempt == 0:
                out[n, 0], out[n, 1], out[n, 2], out[n, 3], out[n, 4] = x, y, f, fx, fy
                out[n, 5], out[n, 6], out[n, 7] = fxx, fxy, fyy
            shorten = min(1.0, 0.4 * leash / max(step, 1e-30))
            x, y = x + shorten * dx, y + shorten * dy
            dx, dy = x - start_x, y - start_y
            if found or not dx * dx + dy * dy < leash * leash:
                break


def sample(
    image: NDArray,
    centres: NDArray,
    turns: NDArray | complex,
    offsets: NDArray,
    beyond: float = 0.0,
    gaps: NDArray = NO_GAPS,
) -> NDArray:
    """Interpolate linearly at `centres[n] + turns[n] * offsets[k]`; off the array is `beyond`.

    Positions are complex numbers x + iy, so a turn both rotates and scales the offsets. Beside a
    pixel that is true in `gaps`, the value is `beyond` too.
    """
    out, places = (
        np.empty((len(centres), len(offsets)), np.float32),
        np.empty((len(centres), 2), complex),
    )
    places[:, 0], places[:, 1] = centres, turns
    shared = (
        image.ravel(),
        gaps.ravel(),
        image.shape[1],
        np.array([offsets.real, offsets.imag], float),
        float(beyond),
    )

    def read(part: slice) -> None:
        room = np.empty(len(offsets), np.int32), np.empty((2, len(offsets)), np.float32)
        _sample(*shared, *room, places[part], out[part])

    in_ranges(read, len(out), 200 + 5 * len(offsets))
    return out


@compiled
def _sample(
    image: NDArray,
    gaps: NDArray,
    width: int,
    offsets: NDArray,
    beyond: float,
    pixels: NDArray,
    shares: NDArray,
    places: NDArray,
    out: NDArray,
) -> None:
    right, top = width - 1.0, len(image) // width - 1.0
    one, up = np.uint64(1), np.uint64(width)
    for n in range(len(out)):
        centre, turn = places[n, 0], places[n, 1]
        # The positions have a loop of their own, which vectorises as reading the pixels cannot.
        for k in range(len(pixels)):
            x = centre.real + turn.real * offsets[0, k] - turn.imag * offsets[1, k]
            y = centre.imag + turn.imag * offsets[0, k] + turn.real * offsets[1, k]
            column, row = np.floor(x), np.floor(y)
            is_inside = (x >= 0) & (x < right) & (y >= 0) & (y < top)
            pixels[k] = np.int32(row * width + column if is_inside else -1.0)
            shares[0, k], shares[1, k] = x - column, y - row
        for k in range(len(pixels)):
            value, i, u = np.float32(beyond), np.uint64(pixels[k]), shares[0, k]
            is_known = pixels[k] >= 0
            if is_known and len(gaps):
                is_known = not (gaps[i] | gaps[i + one] | gaps[i + up] | gaps[i + up + one])
            if is_known:
                lower = image[i] + u * (image[i + one] - image[i])
                upper = image[i + up] + u * (image[i + up + one] - image[i + up])
                value = lower + shares[1, k] * (upper - lower)
            out[n, k] = value


def nearest(image: NDArray, places: NDArray) -> NDArray:
    """Return the pixels nearest to complex positions, or those at the array's edge."""
    pixels = np.empty(places.shape, np.int64)
    _nearest(np.asarray(places, complex).ravel(), len(image), image.shape[1], pixels.ravel())
    return image.take(pixels) if image.flags.c_contiguous else image.flat[pixels]


@compiled
def _nearest(places: NDArray, height: int, width: int, pixels: NDArray) -> None:
    for n in range(len(places)):
        row = int(min(max(places[n].imag + 0.5, 0.0), height - 1.0))
        pixels[n] = row * width + int(min(max(places[n].real + 0.5, 0.0), width - 1.0))


def find_extrema(image: NDArray, noise: NDArray, above: float, below: float) -> NDArray:
    """Return the flat indices of maxima over `above` × noise and minima under `below` × noise."""
    shared, width = (image, noise, np.float32(above), np.float32(below)), image.shape[1]

    def find(rows: slice) -> NDArray:
        # No square of four pixels holds two maxima, or two minima.
        found = np.empty((rows.stop - rows.start + 1) * (width + 1) // 2 + 1, np.int64)
        marks = np.zeros(width // 8 + 1, np.uint64)
        ends = RADIUS + rows.start, RADIUS + rows.stop
        return found[: _list_extrema(*shared, *ends, marks.view(np.int8), marks, found)].copy()

    return np.concatenate(in_ranges(find, max(len(image) - 2 * RADIUS, 0), width / 2))


@compiled
def _list_extrema(
    image: NDArray,
    noise: NDArray,
    high: Any,
    low: Any,
    start: int,
    stop: int,
    signs: NDArray,
    words: NDArray,
    found: NDArray,
) -> int:
    """Mark the extrema along each row in `signs`, which `words` lets us pass eight at a time."""
    one, count, width = np.uint64(1), 0, image.shape[1]
    for row in range(start, stop):
        y = np.uint64(row)
        for n in range(width - 2 * RADIUS):
            x = np.uint64(RADIUS) + np.uint64(n)
            left, value, right = image[y, x - one], image[y, x], image[y, x + one]
            # Strict on one side only, so that exactly one of two equal pixels wins.
            top = (value > left) & (value >= right) & (value > high * noise[y, x])
            bottom = (value < left) & (value <= right) & (value < low * noise[y, x])
            signs[x] = np.int8(top) - np.int8(bottom)
        for word in range(len(words)):
            if not words[word]:
                continue
            for n in range(8):
                x = np.uint64(8 * word + n)
                if signs[x]:
                    sign, wins = np.float32(signs[x]), True
                    for k in range(3):
                        i, value = x + np.uint64(k) - one, sign * image[y, x]
                        wins &= value > sign * image[y - one, i]
                        wins &= value >= sign * image[y + one, i]
                    found[count] = row * width + np.int64(x)
                    count += wins
    return count
