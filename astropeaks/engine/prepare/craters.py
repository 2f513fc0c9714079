"""Saturated stars whose cores a pipeline has interpolated, so that no pixel is at the ceiling.

What is left is a flat or hollow disc, with round wings that only a star brighter than any pixel
of the image could have. A galaxy has a peak, and a clump of stars is not round.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.interpolation import find_extrema, sample
from astropeaks.numerics.moments import match_ellipses

# The image is summed in blocks of this many FWHM. So many of the highest are examined, if their
# mean is above this many sigma of a pixel.
_BLOCK, _MOST_TRIED, _BRIGHT = 1.5, 16, 100.0

# The light is read on circles of these radii, in FWHM. That of the disc lies between the next two.
_RADII, _LEAST, _MOST = np.r_[0, 0.5 * 1.18 ** np.arange(22)], 1.4, 5.0
_CIRCLE = np.exp(2j * np.pi * np.arange(16) / 16)

# At 0.8 of its radius, a flat disc has this share of its central light. A Gaussian has 0.64.
_FLAT = 0.7

# Wings fall as a power of the radius between these, and vary by this share about a circle.
_SLOPES, _UNEVEN = (2.0, 5.5), 0.9


def find_craters(data: NDArray, noise: float, fwhm: float) -> NDArray:
    """Return the x, y, radius and level of each such disc, in a padded image without its sky."""
    side, highest = max(round(_BLOCK * fwhm), 2), float(data.max())
    rows, columns = (size // side for size in data.shape)
    if highest < 2 * _BRIGHT * noise or min(rows, columns) < 12:
        return np.zeros((0, 4))
    lines = data[: rows * side].reshape(rows, side, -1).sum(axis=1)
    blocks = np.ascontiguousarray(sum(lines[:, k : columns * side : side] for k in range(side)))
    seeds = find_extrema(blocks, np.full_like(blocks, noise * side**2), _BRIGHT, -np.inf)
    # A star is no wider than a block, and a crowd's light goes on for many.
    steps = np.array([-1, 1, -columns, columns])
    near, far = (np.sort(blocks.flat[seeds[:, None] + n * steps]) for n in (1, 4))
    order = np.argsort(5 * far[:, 2] - near[:, 1], kind="stable")
    y, x = np.divmod(seeds[order[:_MOST_TRIED]], columns)
    variance = (2 * _LEAST * fwhm / FWHM_PER_SIGMA) ** 2
    ellipses = match_ellipses(
        data, (x + 0.5) * side - 0.5, (y + 0.5) * side - 0.5, variance, _MOST * fwhm
    )
    ellipses = ellipses[(ellipses[:, 2] > 0) & (ellipses[:, 3] + ellipses[:, 5] > variance)]
    values = sample(
        data, ellipses[:, 0] + 1j * ellipses[:, 1], fwhm, np.outer(_RADII, _CIRCLE).ravel()
    )
    circles = np.sort(values.reshape(len(ellipses), len(_RADII), len(_CIRCLE)))[..., [4, 8, 11]]
    discs = [
        (*ellipse[:2], *disc)
        for ellipse, c in zip(ellipses, circles, strict=True)
        if (disc := _disc(c, highest))
    ]
    return _distinct(np.reshape(discs, (-1, 4)) * [1, 1, fwhm, 1])


def _disc(circles: NDArray, highest: float) -> tuple[float, float] | None:
    """Return a crater's radius in FWHM and its level, from the quartiles on its circles."""
    low, light, high = circles.T - circles[-4:, 1].min()
    level = light[_RADII < _LEAST].max()
    radius = float(np.interp(-level / 2, -np.maximum.accumulate(light[::-1])[::-1], _RADII))
    inner, near, far = np.interp(radius * np.array([0.8, 1.3, 2.2]), _RADII, light)
    if not (_LEAST < radius < _MOST and inner > _FLAT * light[0] and far > 0):
        return None
    slope, uneven = (
        np.log(near / far) / np.log(2.2 / 1.3),
        np.interp(1.3 * radius, _RADII, high - low),
    )
    # The wings of real optics reach about the star's peak, if they are followed in to 0.4 FWHM.
    is_too_bright = far * (5.5 * radius) ** 3 > highest > 2 * level
    is_crater = _SLOPES[0] < slope < _SLOPES[1] and uneven < _UNEVEN * near and is_too_bright
    return (radius, float(level)) if is_crater else None


def _distinct(discs: NDArray) -> NDArray:
    """Drop the discs that lie within an earlier one, as two blocks may lead to one."""
    places = discs[:, 0] + 1j * discs[:, 1]
    return discs[~np.tril(np.abs(places[:, None] - places) < discs[:, 2], -1).any(axis=1)]
