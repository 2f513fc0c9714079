"""Fit a source together with its nearest neighbours, by weighted least squares.

The pixels are whitened, so the fit is the matched filter's for any background. They are weighted
down where photons or the error of a bright source's model add to the noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template, term_weight
from astropeaks.engine.scene import Scene, move
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.linear import dot, invert
from astropeaks.numerics.stamps import phase_of

# Sources within this many FWHM share a fit. Farther ones hardly affect each other, and are
# fitted in turn.
LINK = 1.6
MOST_MEMBERS = 4

# The model is linear in a shift of up to about this many FWHM, so no step goes farther.
_STRIDE = 0.35

# A step that gains less χ² than the first is not worth taking, and one that gains less than the
# second leaves no such step to take.
SETTLED, _LAST_STEP = 0.05, 1.0

# A source may have moved since its doubt was entered, so this many times that is its own.
_LEEWAY = 1.5

# The left column, the lowest row, the width and the height of the pixels that are fitted.
Window = tuple[int, int, int, int]


class Group(NamedTuple):
    """The working space of a fit. Each member has three parameters: amplitude, x and y."""

    members: NDArray  # indices into the list of sources
    squares: NDArray  # their squared distances from the first
    values: NDArray  # [member, parameter]
    rows: NDArray  # [parameter, pixel]: the weighted model's derivatives, at unit amplitude
    root: NDArray  # of each pixel's weight
    target: NDArray  # the weighted pixels, with the members in them
    misfit: NDArray
    covariance: NDArray
    gradient: NDArray
    patch: NDArray  # room for the largest window


def new_group(template: Template) -> Group:
    """Return the working space for fits of a template."""
    side = 2 * (template.half + int(LINK * template.major)) + 5
    pixels, size = side**2, 3 * MOST_MEMBERS
    members = np.zeros(MOST_MEMBERS, np.int64), np.zeros(MOST_MEMBERS), np.zeros((MOST_MEMBERS, 3))
    rows, (root, target, misfit) = np.zeros((size, pixels), "f4"), np.zeros((3, pixels), "f4")
    return Group(
        *members,
        rows,
        root,
        target,
        misfit,
        np.zeros((size + 1, size)),
        np.zeros(size),
        np.zeros((side, side), "f4"),
    )


@subroutine
def open_group(
    scene: Scene, template: Template, sources: NDArray, group: Group, count: int
) -> Window:
    """Read the members' parameters, and the weights of the pixels about them."""
    left = top = 2**30
    right = bottom = 0
    for m in range(count):
        source = sources[group.members[m]]
        group.values[m, 0] = source.amplitude
        group.values[m, 1], group.values[m, 2] = source.x, source.y
        column, row = int(source.x + 0.5), int(source.y + 0.5)
        left, right = min(left, column - template.half), max(right, column + template.half + 1)
        top, bottom = min(top, row - template.half), max(bottom, row + template.half + 1)
    left, top = max(left, 0), max(top, 0)
    width, height = min(right, scene.bad.shape[1]) - left, min(bottom, scene.bad.shape[0]) - top
    unit, photons, zero = np.float32(template.unit), np.float32(template.photons), np.float32(0)
    # The doubt of a lone source's model weighs on others. On itself it would cost precision.
    first, step = sources[group.members[0]], np.float32(template.major**-2)
    own = np.float32(first.doubt if count == 1 else 0.0)
    for j in range(height):
        base, start = np.float32(1 + (top + j - first.y) ** 2 * step), np.float32(left - first.x)
        for i in range(width):
            y, x, k = np.uint64(top + j), np.uint64(left + i), np.uint64(j * width + i)
            spread = base + (start + np.float32(i)) ** 2 * step
            doubt = max(scene.doubt[y, x] - np.float32(_LEEWAY) * (own / spread**2) ** 2, zero)
            light = max(scene.data[y, x] - scene.residual[y, x], zero)
            variance = scene.noise[y, x] ** 2 + doubt + photons * light
            group.root[k] = zero if scene.bad[y, x] else np.sqrt(unit / variance)
            group.target[k] = group.root[k] * scene.white[y, x]
    return left, top, width, height


@subroutine
def render(template: Template, group: Group, member: int, window: Window) -> None:
    """Draw a member of unit amplitude, and its slopes with x and y, into its three rows."""
    left, top, width, height = window
    x, y, stamps = group.values[member, 1], group.values[member, 2], template.white_stamps
    value, along_x, along_y = (
        group.rows[3 * member],
        group.rows[3 * member + 1],
        group.rows[3 * member + 2],
    )
    for n in range(width * height):
        value[n] = along_x[n] = along_y[n] = 0.0
    half, phases = stamps.shape[3] // 2, stamps.shape[1]
    column, a, phase_x = phase_of(x, phases)
    row, b, phase_y = phase_of(y, phases)
    u, v = np.float32(phase_x), np.float32(phase_y)
    first, stop = max(column - half, left), min(column + half + 1, left + width)
    for term in range(len(stamps)):
        weight = np.float32(term_weight(template, term, x, y))
        steep = weight * np.float32(phases - 1)
        for line in range(max(row - half, top), min(row + half + 1, top + height)):
            j, start = np.uint64(line - row + half), (line - top) * width + first - left
            for n in range(max(stop - first, 0)):
                i, k = np.uint64(first - column + half + n), np.uint64(start + n)
                low, high = stamps[term, b, a, j, i], stamps[term, b + 1, a, j, i]
                low_rise = stamps[term, b, a + 1, j, i] - low
                high_rise = stamps[term, b + 1, a + 1, j, i] - high
                low, high, root = low + u * low_rise, high + u * high_rise, group.root[k]
                value[k] += weight * root * (low + v * (high - low))
                along_x[k] += steep * root * (low_rise + v * (high_rise - low_rise))
                along_y[k] += steep * root * (high - low)


@subroutine
def set_covariance(template: Template, group: Group, count: int, pixels: int) -> None:
    """Work out the covariance of the parameters, from the rows as they were last drawn."""
    matrix, rows = group.covariance, group.rows
    for p in range(3 * count):
        for q in range(p + 1):
            product = dot(rows[p], rows[q], pixels) * _scale(group, p) * _scale(group, q)
            matrix[p, q] = matrix[q, p] = product
        if p % 3:
            matrix[p, p] += (_STRIDE * template.fwhm) ** -2
    invert(matrix, 3 * count)


@subroutine
def _scale(group: Group, parameter: int) -> float:
    return group.values[parameter // 3, 0] if parameter % 3 else 1.0


@subroutine
def solve(
    scene: Scene, template: Template, sources: NDArray, group: Group, count: int, steps: int
) -> float:
    """Improve the members' parameters in `group.values`; return the χ² that this gained.

    A member that is not yet subtracted starts from its `detector`.
    """
    window = open_group(scene, template, sources, group, count)
    pixels, values, gained = window[2] * window[3], group.values, 0.0
    for step in range(steps):
        for m in range(count):
            render(template, group, m, window)
            if step == 0:
                _add(group.target, group.target, group.rows[3 * m], values[m, 0], pixels)
                source = sources[group.members[m]]
                values[m, 0] = values[m, 0] or source.sign * source.detector
        for m in range(count):
            start = group.misfit if m else group.target
            _add(group.misfit, start, group.rows[3 * m], -values[m, 0], pixels)
        gain = _step(scene, template, group, count, pixels)
        gained += gain
        if gain < _LAST_STEP:
            break
    return gained


@subroutine
def _add(out: NDArray, start: NDArray, row: NDArray, factor: float, count: int) -> None:
    scale = np.float32(factor)
    for k in range(count):
        out[k] = start[k] + scale * row[k]


@subroutine
def _step(scene: Scene, template: Template, group: Group, count: int, pixels: int) -> float:
    """Take one Gauss-Newton step; return the χ² that it should gain."""
    size, values, change = 3 * count, group.values, group.covariance[len(group.covariance) - 1]
    for p in range(size):
        group.gradient[p] = dot(group.rows[p], group.misfit, pixels) * _scale(group, p)
    set_covariance(template, group, count, pixels)
    gain, share = 0.0, 1.0
    for p in range(size):
        change[p] = 0.0
        for q in range(size):
            change[p] += group.covariance[p, q] * group.gradient[q]
        gain += change[p] * group.gradient[p]
        if p % 3:
            share = min(share, _STRIDE * template.fwhm / max(abs(change[p]), 1e-30))
    if not abs(gain) < np.inf:  # `isfinite` is optimised away
        return 0.0
    left, right, low, high = scene.bounds
    for m in range(count):
        # An amplitude keeps its sign; one that would not is soon dropped.
        values[m, 0] *= min(max(1 + share * change[3 * m] / values[m, 0], 0.2), 5.0)
        values[m, 1] = min(max(values[m, 1] + share * change[3 * m + 1], left), right)
        values[m, 2] = min(max(values[m, 2] + share * change[3 * m + 2], low), high)
    return gain * share * (2 - share)


@subroutine
def needed_variance(group: Group, member: int) -> float:
    """Return the variance of a member's amplitude where it stands, with the others free.

    The square of the amplitude over this is the χ² that would be lost without the member.
    """
    c, k = group.covariance, 3 * member
    ax, ay, xx, xy, yy = c[k, k + 1], c[k, k + 2], c[k + 1, k + 1], c[k + 1, k + 2], c[k + 2, k + 2]
    explained = (ax**2 * yy - 2 * ax * ay * xy + ay**2 * xx) / (xx * yy - xy**2)
    return max(c[k, k] - explained, 1e-6 * c[k, k])


@subroutine
def commit(scene: Scene, template: Template, sources: NDArray, group: Group, count: int) -> None:
    """Subtract the members as they are now fitted."""
    for m in range(count):
        amplitude, x, y = group.values[m, 0], group.values[m, 1], group.values[m, 2]
        move(scene, template, sources[group.members[m]], x, y, amplitude)
