"""A peak as a part of a cosmic ray's track: a straight line, narrower than the optics allow.

A faint track has no pixel that stands out by itself. It is weighed against a star, and against a
line as wide as the stars, which is what a row of them makes.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template
from astropeaks.engine.scene import Scene, Source
from astropeaks.numerics.jit import subroutine

_DIRECTIONS = 16
_COS, _SIN = (f(np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS) for f in (np.cos, np.sin))

# Light is gathered across the line in steps of half a pixel, and so many to either side.
_STEPS = 15

# The FWHM of a track, in pixels, once it is binned. Stars must be this many times wider.
_WIDTH, _CONTRAST = 1.4, 1.6

# A track is followed for at most this many pixels each way, which its direction is good for.
_LONGEST = 14

# The χ² that the choice of a direction and an offset gains by chance.
_PRICE = 8.0


@subroutine
def is_track(
    scene: Scene,
    template: Template,
    peak: Source,
    left: int,
    top: int,
    patches: NDArray,
    odds: float,
) -> bool:
    """Say whether a track wins, and mask it if so. `patches` are light, errors and a star."""
    if template.fwhm < _CONTRAST * _WIDTH:
        return False
    values, errors, star = patches[0], patches[1], patches[2]
    product = square = whole = as_pixel = 0.0
    for j in range(len(values)):
        for i in range(len(values)):
            weight, value = errors[j, i] ** -2, values[j, i]
            product, square = (
                product + weight * star[j, i] * value,
                square + weight * star[j, i] ** 2,
            )
            whole += weight * value**2 - (weight > 0)
            as_pixel = max(as_pixel, weight * value**2)
    as_star = max(product, 0.0) ** 2 / max(square, 1e-300)
    # A star that explains nearly all there is leaves a track no room to win.
    if whole + 2 * len(values) < 1.15 * as_star + _PRICE:
        return False
    best, wide, direction, offset = 0.0, 0.0, 0, 0.0
    x, y = peak.x - left, peak.y - top
    for k in range(_DIRECTIONS):
        _project(values, errors, x, y, k, scene.samples)
        for step in range(-3, 4):
            gain = _gain(scene.samples, step, _WIDTH)
            if gain > best:
                best, direction, offset = gain, k, step / 2
                wide = max(
                    _gain(scene.samples, step, template.fwhm),
                    _gain(scene.samples, 0, template.fwhm),
                )
    if best < max(as_star + _PRICE + odds / 2, wide + _PRICE / 2, as_pixel + _PRICE):
        return False
    x, y = peak.x - offset * _SIN[direction], peak.y + offset * _COS[direction]
    height = 0.0
    for step in range(-2, 3):
        height += (
            _across(scene, x + step * _COS[direction], y + step * _SIN[direction], direction, False)
            / 5
        )
    for way in (-1, 1):
        dx, dy = way * _COS[direction], way * _SIN[direction]
        for step in range(2 * _length(scene, x, y, dx, dy, direction, height) + 3):
            _across(scene, x + step * dx / 2, y + step * dy / 2, direction, True)
    return True


@subroutine
def _length(
    scene: Scene, x: float, y: float, dx: float, dy: float, direction: int, height: float
) -> int:
    """Return how many steps a track of some height likeliest goes on, past gaps and stars."""
    total = best = 0.0
    length = 1
    for step in range(1, _LONGEST):
        share = _across(scene, x + step * dx, y + step * dy, direction, False) / (height or 1.0)
        total += min(max(share - 0.4, -0.6), 0.6)
        if total > best:
            best, length = total, step
        elif total < best - 2:
            break
    return length


@subroutine
def _across(scene: Scene, x: float, y: float, direction: int, mask: bool) -> float:
    """Return how far a line through a place stands above its sides; `mask` it if asked."""
    left, right, low, high = scene.bounds
    if not (left < x < right and low < y < high):
        return 0.0
    on = beside = 0.0
    for step in range(-3, 4):
        row, column = int(y + step * _COS[direction] + 0.5), int(x - step * _SIN[direction] + 0.5)
        if abs(step) < 2:
            on += scene.data[row, column]
            scene.bad[row, column] |= mask
        else:
            beside += scene.data[row, column]
    return on - 0.75 * beside


@subroutine
def _project(
    values: NDArray, errors: NDArray, x: float, y: float, direction: int, sums: NDArray
) -> None:
    """Sum the weighted light, then the weights, at each distance from a line through (x, y)."""
    count = 2 * _STEPS + 1
    for k in range(2 * count):
        sums[k] = 0.0
    for j in range(len(values)):
        for i in range(len(values)):
            step = int(2 * ((j - y) * _COS[direction] - (i - x) * _SIN[direction]) + _STEPS + 0.5)
            if 0 < step < count:
                weight = 1 / errors[j, i] ** 2
                sums[step] += weight * values[j, i]
                sums[count + step] += weight


@subroutine
def _gain(sums: NDArray, offset: int, fwhm: float) -> float:
    """Return the χ² that a line with a triangular section gains."""
    product = square = 0.0
    reach = int(2 * fwhm)
    for step in range(max(offset - reach, -_STEPS), min(offset + reach, _STEPS) + 1):
        section = 1 - abs(step - offset) / (2 * fwhm)
        product += section * sums[_STEPS + step]
        square += section**2 * sums[3 * _STEPS + 1 + step]
    return max(product, 0.0) ** 2 / max(square, 1e-300)
