"""Several sources on one hill of light as one galaxy, or as one bloated star.

The fit knows only points, and so breaks an extended source into them. The rival is an elliptical
Moffat profile, with a point at its centre. It wins if it fits as well, after each side has paid
for its parameters and for how rare it is in that part of the image.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.rivals.hills import PATCH, read_group
from astropeaks.engine.rivals.names import GALAXY
from astropeaks.engine.scene import (
    LOST,
    WIDE,
    Scene,
    Source,
    add_source,
    move,
    record,
    variance_at,
)
from astropeaks.numerics.interpolation import bilinear, local_shape
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.linear import dot, invert
from astropeaks.numerics.moments import match_ellipse
from astropeaks.numerics.stamps import add_stamp

# The χ² that the three parameters of a further star, and the five of a glow, gain by chance.
_STAR_PRICE, _GLOW_PRICE = 5.0, 10.0

# About the density of galaxies among the detections of a deep image, per square FWHM.
_GALAXY_DENSITY = 0.002

# A companion may lie anywhere in about this many square FWHM.
_COMPANION_AREA = 5.0

# A glow is fitted out to this many FWHM at most; the sky takes what is wider.
_LARGEST = 10.0

# No real galaxy follows the model to better than this share of its peak.
_DOUBT = 0.1

# The point, the glow's peak, x, y, the three elements of the root of its curvature, and 1/β.
_PARAMETERS = 8


@compiled
def merge_galaxies(
    scene: Scene,
    template: Template,
    response: Response,
    sources: NDArray,
    members: NDArray,
    starts: NDArray,
    densities: NDArray,
) -> int:
    """Put a galaxy in the place of each group of sources that it beats; count them.

    Group g is ``members[starts[g]:starts[g + 1]]``, brightest first, among `densities` of hills
    per square FWHM.
    """
    merged, side = 0, 2 * int(_LARGEST * template.major) + 3
    rows = np.zeros((_PARAMETERS + 4, side * side), np.float32)
    patch = np.zeros((PATCH, PATCH), np.float32)
    for g in range(len(starts) - 1):
        group = members[starts[g] : starts[g + 1]]
        star_price = _STAR_PRICE - 2 * np.log(min(densities[g] * _COMPANION_AREA, 1.0))
        lead = (
            (len(group) - 1) * star_price
            - _GLOW_PRICE
            - 2 * np.log(1 + densities[g] / _GALAXY_DENSITY)
        )
        left, top, root, misfit = _cut_out(scene, template, sources, group)
        as_stars = _chi_square(misfit, root, template)
        pixels = root.size
        if lead < 0 and as_stars < pixels + 2 * np.sqrt(2 * pixels):
            continue
        first, light = sources[group[0]], misfit.copy()
        for n in group:
            add_source(light, template, sources[n], 1.0, left, top)
        _scale(light, first.sign)
        values = _fit(light, root, template, first.x - left, first.y - top, rows)
        if values[1] <= 0:
            continue
        for j in range(root.shape[0]):
            for i in range(root.shape[1]):
                misfit[j, i] = light[j, i] - rows[_PARAMETERS + 1, j * root.shape[1] + i]
        as_galaxy = _chi_square(misfit, root, template)
        for n in group[1:]:
            # A star on the galaxy is found again once the galaxy is subtracted.
            gain = _star_gain(misfit, root, template, sources[n].x - left, sources[n].y - top)
            as_galaxy -= max(gain - star_price, 0.0)
        if as_galaxy < as_stars + lead:
            x_low, x_high, y_low, y_high = scene.bounds
            x, y = (
                min(max(values[2] + left, x_low), x_high),
                min(max(values[3] + top, y_low), y_high),
            )
            values[2], values[3] = x, y
            column, row = read_group(scene.filtered, response, sources, group, x, y, patch)
            _replace(scene, template, sources, group, values)
            record(first, x, y, local_shape(patch, x - column, y - row), response)
            merged += 1
    return merged


@compiled
def _cut_out(
    scene: Scene, template: Template, sources: NDArray, group: NDArray
) -> tuple[int, int, NDArray, NDArray]:
    """Return the corner of a group's box, the roots of its weights, and the residual in it."""
    first, margin, most = sources[group[0]], 1.5 * template.major, _LARGEST * template.major
    x_low = x_high = first.x
    y_low = y_high = first.y
    for n in group:
        x_low, x_high = min(x_low, sources[n].x), max(x_high, sources[n].x)
        y_low, y_high = min(y_low, sources[n].y), max(y_high, sources[n].y)
    left = int(max(x_low - margin, first.x - most, 0) + 0.5)
    top = int(max(y_low - margin, first.y - most, 0) + 0.5)
    right = int(min(x_high + margin, first.x + most, scene.bad.shape[1] - 1) + 0.5)
    bottom = int(min(y_high + margin, first.y + most, scene.bad.shape[0] - 1) + 0.5)
    root = np.zeros((bottom - top + 1, right - left + 1), np.float32)
    misfit = np.zeros(root.shape, np.float32)
    for j in range(root.shape[0]):
        for i in range(root.shape[1]):
            misfit[j, i] = scene.residual[top + j, left + i]
            if not scene.bad[top + j, left + i]:
                root[j, i] = np.sqrt(
                    template.unit / variance_at(scene, template, top + j, left + i)
                )
    return left, top, root, misfit


@subroutine
def _scale(patch: NDArray, factor: float) -> None:
    """Multiply in place; the operator would take seconds to compile."""
    for j in range(patch.shape[0]):
        for i in range(patch.shape[1]):
            patch[j, i] *= factor


@subroutine
def _chi_square(misfit: NDArray, root: NDArray, template: Template) -> float:
    """Whiten a patch, which is taken to go on as it ends, and sum its weighted squares."""
    kernel, total, (height, width) = template.whitening, 0.0, misfit.shape
    half = len(kernel) // 2
    for j in range(height):
        for i in range(width):
            value = np.float32(0)
            for b in range(len(kernel)):
                row = np.uint64(min(max(j + b - half, 0), height - 1))
                for a in range(len(kernel)):
                    value += (
                        kernel[b, a] * misfit[row, np.uint64(min(max(i + a - half, 0), width - 1))]
                    )
            total += (value * root[j, i]) ** 2
    return total


@compiled
def _star_gain(misfit: NDArray, root: NDArray, template: Template, x: float, y: float) -> float:
    """Return the χ² that a star at a position would gain."""
    star = np.zeros(misfit.shape, np.float32)
    add_stamp(star, template.stamps[0], x, y, 1.0, template.half)
    product = square = 1e-300
    half, (height, width) = template.half, misfit.shape
    for j in range(max(int(y) - half, 0), min(int(y) + half + 2, height)):
        for i in range(max(int(x) - half, 0), min(int(x) + half + 2, width)):
            weighted = np.float64(star[j, i]) * root[j, i] ** 2
            product, square = product + weighted * misfit[j, i], square + weighted * star[j, i]
    # In a coloured background a plain fit seems surer than it is.
    return max(product, 0.0) ** 2 / square / template.plain_excess


@subroutine
def _glow(
    dx: float, dy: float, a: float, b: float, c: float, softness: float
) -> tuple[float, float, float]:
    """Return a glow of unit peak, and its slopes with the squared radius and with `softness`."""
    square = (a * dx + b * dy) ** 2 + (c * dy) ** 2
    spread = 1 + softness * square
    logarithm = np.log(spread) / softness
    value = np.exp(-logarithm)
    return value, -value / spread, value * (logarithm - square / spread) / softness


@compiled
def _fit(
    light: NDArray, root: NDArray, template: Template, x: float, y: float, rows: NDArray
) -> NDArray:
    """Fit the rival to a patch; its model is left in a row after those of the derivatives."""
    variance = (template.fwhm / 2) ** 2
    start = x, y, 0.0, variance, 0.0, variance
    x, y, peak, xx, xy, yy = match_ellipse(light, start, max(light.shape[0], light.shape[1]) / 2)
    a = np.sqrt(yy / (xx * yy - xy**2) / 2)
    peak = abs(peak) or bilinear(light, x, y)
    values = np.array([0.0, peak, x, y, a, -a * xy / yy, np.sqrt(0.5 / yy), 0.2])
    best, kept, damping = np.inf, values.copy(), 1e-3
    matrix, gradient = np.zeros((_PARAMETERS + 1, _PARAMETERS)), np.zeros(_PARAMETERS)
    normal, star = matrix.copy(), np.zeros(light.shape, np.float32)
    for _ in range(12):
        cost = _evaluate(light, root, template, values, star, rows)
        if cost < best:
            is_settled = best - cost < 0.3 + 0.01 * cost
            best, kept, damping = cost, values.copy(), damping / 5
            if is_settled:
                return kept
            for p in range(_PARAMETERS):
                gradient[p] = dot(rows[p], rows[_PARAMETERS], light.size)
                for q in range(p + 1):
                    normal[p, q] = normal[q, p] = dot(rows[p], rows[q], light.size)
        else:
            damping = 10 * max(damping, 1e-2)
        for p in range(_PARAMETERS):
            at_limit = (p == 0 and kept[0] <= 0 and gradient[0] < 0) or (
                p == 7 and kept[7] <= 0.01 and gradient[7] < 0
            )
            for q in range(_PARAMETERS):
                matrix[p, q] = normal[p, q]
            matrix[p, p] *= 1e9 if at_limit else 1 + damping
        invert(matrix, _PARAMETERS)
        for p in range(_PARAMETERS):
            values[p] = kept[p]
            for q in range(_PARAMETERS):
                values[p] += matrix[p, q] * gradient[q]
        # A glow that has left the patch or shrunk to nothing has no step to take.
        if not abs(values[2] + values[3]) < np.inf:
            break
        values[0], values[7] = max(values[0], 0.0), min(max(values[7], 0.01), 0.8)
        values[2] = min(max(values[2], 0.0), light.shape[1] - 1.0)
        values[3] = min(max(values[3], 0.0), light.shape[0] - 1.0)
    _evaluate(light, root, template, kept, star, rows)
    return kept


@subroutine
def _evaluate(
    light: NDArray, root: NDArray, template: Template, values: NDArray, star: NDArray, rows: NDArray
) -> float:
    """Fill `rows` with the weighted derivatives and misfit, and the model; return the χ²."""
    point, peak, x, y = values[0], values[1], values[2], values[3]
    a, b, c, softness = values[4], values[5], values[6], values[7]
    height, width = light.shape
    for j in range(height):
        for i in range(width):
            star[j, i] = 0.0
    add_stamp(star, template.stamps[0], x, y, 1.0, max(height, width))
    total = 0.0
    for j in range(height):
        for i in range(width):
            k, dx, dy, weight = j * width + i, i - x, j - y, root[j, i]
            value, slope, softening = _glow(dx, dy, a, b, c, softness)
            one, two = (
                2 * peak * slope * weight * (a * dx + b * dy),
                2 * peak * slope * weight * c * dy,
            )
            # The point moves with the glow; its slopes are read off its own pixels.
            across = star[j, min(i + 1, width - 1)] - star[j, max(i - 1, 0)]
            up = star[min(j + 1, height - 1), i] - star[max(j - 1, 0), i]
            rows[0, k], rows[1, k] = weight * star[j, i], weight * value
            rows[2, k] = -one * a - 0.6 * point * weight * across
            rows[3, k] = -one * b - two * c - 0.6 * point * weight * up
            rows[4, k], rows[5, k], rows[6, k] = one * dx, one * dy, two * dy
            rows[7, k] = peak * weight * softening
            rows[9, k] = point * star[j, i] + peak * value
            rows[8, k] = weight * (light[j, i] - rows[9, k])
            total += np.float64(rows[8, k]) ** 2
    return total


@subroutine
def _replace(
    scene: Scene, template: Template, sources: NDArray, group: NDArray, values: NDArray
) -> None:
    """Subtract the galaxy in the place of a group, which has been measured as one peak."""
    first = sources[group[0]]
    for n in group:
        part = sources[n]
        part.kind, part.rival = LOST, GALAXY
        move(scene, template, part, part.x, part.y, 0.0)
    move(scene, template, first, values[2], values[3], first.sign * values[0])
    first.kind, first.rival, first.glow[0] = WIDE, 0, first.sign * values[1]
    for k in range(4):
        first.glow[1 + k] = values[4 + k]
    size = 1.67 / np.sqrt(abs(values[4] * values[6]) + 1e-9)
    first.size = max(template.major, min(size, _LARGEST * template.major))
    first.doubt, first.strength = _DOUBT * values[1], values[0] + values[1]
    add_glow(scene.residual, first, -1.0, 0, 0, template)


@subroutine
def add_glow(
    image: NDArray, source: Source, factor: float, left: int, top: int, template: Template
) -> None:
    """Add a multiple of a wide source's extended light to a patch whose corner is given."""
    x, y, glow = source.x - left, source.y - top, source.glow
    reach = min(6 * source.size, 2 * _LARGEST * template.major)
    if glow[0] == 0:
        return
    for j in range(max(int(y - reach), 0), min(int(y + reach) + 1, image.shape[0])):
        for i in range(max(int(x - reach), 0), min(int(x + reach) + 1, image.shape[1])):
            # It fades out, since an edge would be found as sources.
            fade = max(1 - (((i - x) ** 2 + (j - y) ** 2) / reach**2) ** 4, 0.0) ** 2
            image[j, i] += (
                factor * fade * glow[0] * _glow(i - x, j - y, glow[1], glow[2], glow[3], glow[4])[0]
            )
