"""The elliptical Gaussian that best matches a spot of light (adaptive moments)."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine

# The x, y and peak, and the covariance xx, xy and yy. The peak is 0 if there is no such Gaussian,
# and negated if the steps came near one but did not settle.
Ellipse = tuple[float, float, float, float, float, float]

_MOST_STEPS, _SETTLED = 16, 0.01

# The weight is followed for this many σ, where it has fallen to 0.2%.
_REACH = 3.5

# The variance of a single pixel, below which nothing is measured.
_NARROWEST = 1 / 12


@subroutine
def _weighted_sums(image: NDArray, spot: Ellipse) -> Ellipse:
    """Return the sums of 1, dx, dy, dx², dx dy and dy² over the image times a Gaussian."""
    x, y, _, xx, xy, yy = spot
    determinant = xx * yy - xy**2
    a, b, c = yy / determinant, -xy / determinant, xx / determinant
    total = sx = sy = sxx = sxy = syy = 0.0
    high, wide, decay = _REACH * np.sqrt(yy), _REACH / np.sqrt(a), np.exp(-a)
    for row in range(max(int(y - high + 1), 0), min(int(y + high) + 1, image.shape[0])):
        dy = row - y
        middle = x - b / a * dy
        first, stop = max(int(middle - wide + 1), 0), min(int(middle + wide) + 1, image.shape[1])
        dx = first - x
        # Along a row, each weight follows from the last by two products.
        weight = np.exp(-0.5 * (a * dx**2 + c * dy**2) - b * dx * dy)
        ratio = np.exp(-a * (dx + 0.5) - b * dy)
        line = slope = bend = 0.0
        for column in range(first, stop):
            value = weight * image[row, np.uint64(column)]
            line, slope, bend = line + value, slope + value * dx, bend + value * dx * dx
            weight, ratio, dx = weight * ratio, ratio * decay, dx + 1
        total, sx, sxx = total + line, sx + slope, sxx + bend
        sy, sxy, syy = sy + line * dy, sxy + slope * dy, syy + line * dy * dy
    return total, sx, sy, sxx, sxy, syy


@subroutine
def match_ellipse(image: NDArray, start: Ellipse, widest: float) -> Ellipse:
    """Return the Gaussian whose weight halves the image's second moments, with σ < `widest`."""
    x, y, peak, xx, xy, yy = start
    for _ in range(_MOST_STEPS):
        total, sx, sy, sxx, sxy, syy = _weighted_sums(image, (x, y, 0.0, xx, xy, yy))
        if not total > 0:
            return x, y, 0.0, xx, xy, yy
        peak = total / (np.pi * np.sqrt(xx * yy - xy**2))
        dx, dy, size = sx / total, sy / total, xx + yy
        grow_xx, grow_yy = 2 * (sxx / total - dx**2) - xx, 2 * (syy / total - dy**2) - yy
        grow_xy = 2 * (sxy / total - dx * dy) - xy
        change = (abs(grow_xx) + abs(grow_yy) + 2 * abs(grow_xy) + 4 * (dx**2 + dy**2)) / size
        # Near the goal the plain step goes half of the way.
        step = min(1.8, 0.6 / max(change, 1e-9))
        x, y = x + step * dx, y + step * dy
        xx, yy = max(xx + step * grow_xx, _NARROWEST), max(yy + step * grow_yy, _NARROWEST)
        most = 0.97 * np.sqrt(xx * yy)
        xy = min(max(xy + step * grow_xy, -most), most)
        if max(xx, yy, (x - start[0]) ** 2 + (y - start[1]) ** 2) > widest**2:
            return x, y, 0.0, xx, xy, yy
        if change < _SETTLED:
            return x, y, peak, xx, xy, yy
    return x, y, -peak, xx, xy, yy


@compiled
def match_ellipses(image: NDArray, starts: NDArray, widest: float) -> NDArray:
    """Do `match_ellipse` for each row of `starts`."""
    out = np.zeros(starts.shape)
    for n in range(len(starts)):
        s = starts[n]
        found = match_ellipse(image, (s[0], s[1], s[2], s[3], s[4], s[5]), widest)
        for k in range(6):
            out[n, k] = found[k]
    return out


def axes_of(xx: NDArray, xy: NDArray, yy: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the major and minor σ, and the major axis's degrees counter-clockwise from +x."""
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    angle = np.degrees(np.arctan2(2 * xy, xx - yy)) / 2 % 180
    return np.sqrt(mean + spread), np.sqrt(np.maximum(mean - spread, 0)), angle
