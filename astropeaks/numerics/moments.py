"""The elliptical Gaussian that best matches a ellipse of light (adaptive moments)."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.parallel import in_ranges

# The x, y and peak, and the covariance xx, xy and yy. The peak is 0 if there is no such Gaussian,
# and negated if the steps came near one but did not settle.
Ellipse = tuple[float, float, float, float, float, float]

_MOST_STEPS, _SETTLED = 16, 0.01

# The weight is followed for this many σ, where it has fallen to 0.2%.
_REACH = 3.5

# The variance of a single pixel, below which nothing is measured.
_NARROWEST = 1 / 12


@subroutine
def _weighted_sums(image: NDArray, ellipse: Ellipse) -> Ellipse:
    """Return the sums of 1, dx, dy, dx², dx dy and dy² over the image times a Gaussian."""
    x, y, _, xx, xy, yy = ellipse
    determinant = xx * yy - xy * xy
    a, b, c = yy / determinant, -xy / determinant, xx / determinant
    total = sx = sy = sxx = sxy = syy = 0.0
    high, wide, decay = _REACH * np.sqrt(yy), _REACH / np.sqrt(a), np.exp(-a)
    for row in range(max(int(y - high + 1), 0), min(int(y + high) + 1, image.shape[0])):
        dy = row - y
        middle = x - b / a * dy
        first, stop = max(int(middle - wide + 1), 0), min(int(middle + wide) + 1, image.shape[1])
        dx = first - x
        # Along a row, each weight follows from the last by two products.
        weight = np.exp(-0.5 * (a * dx * dx + c * dy * dy) - b * dx * dy)
        ratio = np.exp(-a * (dx + 0.5) - b * dy)
        line = slope = bend = 0.0
        for column in range(first, stop):
            value = weight * image[row, np.uint64(column)]
            line, slope, bend = line + value, slope + value * dx, bend + value * dx * dx
            weight, ratio, dx = weight * ratio, ratio * decay, dx + 1
        total, sx, sxx = total + line, sx + slope, sxx + bend
        sy, sxy, syy = sy + line * dy, sxy + slope * dy, syy + line * dy * dy
    return total, sx, sy, sxx, sxy, syy


def match_ellipses(
    image: NDArray, x: NDArray, y: NDArray, variance: NDArray | float, widest: float
) -> NDArray:
    """Return, as rows of `Ellipse`, the Gaussians whose weights halve an image's second moments.

    Each starts as a circle at (x, y), and its σ stays under `widest`. A stack of images has one
    for each position.
    """
    ellipses = np.zeros((len(x), 6))
    ellipses[:, 0], ellipses[:, 1], ellipses[:, 3], ellipses[:, 5] = x, y, variance, variance

    def match(part: slice) -> None:
        _match(image[part] if image.ndim == 3 else image[None], float(widest), ellipses[part])

    in_ranges(match, len(ellipses), 2000)
    return ellipses


@compiled
def _match(images: NDArray, widest: float, ellipses: NDArray) -> None:
    for n in range(len(ellipses)):
        image = images[min(n, len(images) - 1)]
        x, y, peak, xx, xy, yy = (
            ellipses[n, 0],
            ellipses[n, 1],
            0.0,
            ellipses[n, 3],
            0.0,
            ellipses[n, 5],
        )
        for _ in range(_MOST_STEPS):
            total, sx, sy, sxx, sxy, syy = _weighted_sums(image, (x, y, 0.0, xx, xy, yy))
            peak = 0.0
            if not total > 0:
                break
            height = total / (np.pi * np.sqrt(xx * yy - xy * xy))
            dx, dy, size = sx / total, sy / total, xx + yy
            grow_xx, grow_yy = 2 * (sxx / total - dx * dx) - xx, 2 * (syy / total - dy * dy) - yy
            grow_xy = 2 * (sxy / total - dx * dy) - xy
            change = abs(grow_xx) + abs(grow_yy) + 2 * abs(grow_xy) + 4 * (dx * dx + dy * dy)
            # Near the goal the plain step goes half of the way.
            step = min(1.8, 0.6 * size / max(change, 1e-9))
            x, y = x + step * dx, y + step * dy
            xx, yy = max(xx + step * grow_xx, _NARROWEST), max(yy + step * grow_yy, _NARROWEST)
            most = 0.97 * np.sqrt(xx * yy)
            xy = min(max(xy + step * grow_xy, -most), most)
            dx, dy = x - ellipses[n, 0], y - ellipses[n, 1]
            if max(max(xx, yy), dx * dx + dy * dy) > widest * widest:
                break
            peak = height if change < _SETTLED * size else -height
            if peak > 0:
                break
        ellipses[n, 0], ellipses[n, 1], ellipses[n, 2] = x, y, peak
        ellipses[n, 3], ellipses[n, 4], ellipses[n, 5] = xx, xy, yy


def axes_of(xx: NDArray, xy: NDArray, yy: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the major and minor σ, and the major axis's degrees counter-clockwise from +x."""
    mean, spread = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    angle = np.degrees(np.arctan2(2 * xy, xx - yy)) / 2 % 180
    return np.sqrt(mean + spread), np.sqrt(np.maximum(mean - spread, 0)), angle
