"""The normal equations of a weighted least-squares fit of point sources to whitened pixels.

Whitening makes the fit the matched filter's for any background. Each source has three unknowns:
the change of its amplitude, and its amplitude times its shift along x and along y.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template, places_of
from astropeaks.numerics.blocks import Blocks
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.neighbours import Pairs, pairs_within
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import flat_pixel, in_lanes, phase_of

# The model is linear in a shift of up to about this many FWHM, so no step goes farther.
STRIDE = 0.35

# Sources are solved together within this many FWHM, or this many radii of the box of their fit.
_LINK_FWHM, _LINK_BOXES = 2.0, 1.2


class Pixels(NamedTuple):
    """The padded images that a fit reads."""

    white: NDArray  # the whitened residual
    noise: NDArray  # the rms of an amplitude in the background alone
    light: NDArray  # of the fitted sources
    bad: NDArray
    photons: float  # the variance of an amplitude, for a unit of light under it
    misfit: float  # what the PSF's error adds to that, for a unit of the source's own amplitude


class Normal(NamedTuple):
    """The equations for the next step of some sources, with all others held.

    Attributes
    ----------
    pairs : Pairs
        The sources that overlap, in both orders, as `blocks` has their couplings.
    correlation : ndarray
        Of the shapes of each pair.
    coverage : ndarray, shape (n, 3)
        The share of the information on each unknown that lies on good pixels.
    power : ndarray
        The sum of each one's squares over that of a source on the middle of a pixel.
    """

    blocks: Blocks
    gradient: NDArray
    pairs: Pairs
    correlation: NDArray
    coverage: NDArray
    power: NDArray


def normal_equations(pixels: Pixels, template: Template, sources: NDArray, held: NDArray) -> Normal:
    """Linearise the model about some sources, which `pixels.white` is without.

    `held` says which of them may not move.
    """
    shape, places, count = template.shape, places_of(sources), len(sources)
    rows, diagonal, sums = _weighted_rows(pixels, template, sources, held)
    link = max(_LINK_FWHM * shape.profile.widths[0], _LINK_BOXES * shape.half)
    pairs, side = pairs_within(places, link, places), 2 * shape.half + 1
    starts = pairs.centre.searchsorted(np.arange(count + 1))
    coupling, correlation = np.zeros((starts[-1], 3, 3), np.float32), np.zeros(starts[-1])
    if len(coupling):
        columns = np.arange(rows.shape[2], dtype=np.int32) % side
        corners = np.floor(sources[:, 1:] + 0.5).astype(np.int64)
        shared = rows, side, columns, corners, starts, pairs.point
        cost = side**2 * len(coupling) / count
        in_ranges(lambda part: _couple(*shared, part.start, part.stop, coupling), count, cost)
        root = np.sqrt(diagonal[:, 0, 0])
        correlation = coupling[:, 0, 0] / (root[pairs.centre] * root[pairs.point])
    blocks = Blocks(diagonal, starts, pairs.point, coupling)
    return Normal(blocks, sums[:, :3], pairs, correlation, sums[:, 3:6], sums[:, 6] * shape.unit)


def coverage_of(pixels: Pixels, template: Template, sources: NDArray) -> NDArray:
    """Return the share of each source's squares that lies on good pixels."""
    return _weighted_rows(pixels, template, sources, np.ones(len(sources), bool))[2][:, 3]


def _weighted_rows(
    pixels: Pixels, template: Template, sources: NDArray, held: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    shape, count, length = template.shape, len(sources), template.shape.table.shape[-1]
    out = np.empty((count, 3, length), np.float32), np.empty((count, 3, 3)), np.empty((count, 7))
    each = np.ascontiguousarray(sources), held, template.terms(sources), *out
    images, width = [image.ravel() for image in pixels[:4]], pixels.bad.shape[1]
    steps, stride = np.arange(-shape.half, shape.half + 1), STRIDE * shape.profile.fwhm
    shared = (*images, float(pixels.photons), float(pixels.misfit), shape.unit, shape.table, width)
    box = (width * steps[:, None] + steps).ravel()

    def linearise(part: slice) -> None:
        room = np.zeros((5, length), np.float32)
        arguments: list[Any] = [*shared, box, stride, room, *(a[part] for a in each)]
        _linearise(*arguments)

    in_ranges(linearise, count, 200 + 5 * length)
    return out


@compiled
def _linearise(
    white: NDArray,
    noise: NDArray,
    light: NDArray,
    bad: NDArray,
    photons: float,
    misfit: float,
    unit: float,
    table: NDArray,
    width: int,
    box: NDArray,
    stride: float,
    room: NDArray,
    sources: NDArray,
    held: NDArray,
    weights: NDArray,
    rows: NDArray,
    diagonal: NDArray,
    sums: NDArray,
) -> None:
    """Fill `rows` with each source's weighted derivatives, and `diagonal` with its normal matrix.

    The images are flat, and `box` has the steps in them from a source to its pixels. `sums` gets
    its gradient, the coverage of its three unknowns, and the sum of its squares.
    """
    steps, zero = table.shape[1] - 1, np.float32(0)
    for n in range(len(sources)):
        column, a, across = phase_of(sources[n, 1], steps + 1)
        row, b, up = phase_of(sources[n, 2], steps + 1)
        u, v, gaps, pixel = np.float32(across), np.float32(up), 0, row * width + column
        per_light = np.float32(photons + misfit * abs(sources[n, 0]))
        for m in range(len(box)):
            # A box that runs off one side of the array comes back in the padding, which is bad.
            k = flat_pixel(pixel + box[m], len(bad))
            variance = noise[k] * noise[k] + per_light * max(light[k], zero)
            room[0, m], room[1, m], gaps = white[k], zero if bad[k] else variance, gaps + bad[k]
        for m in range(table.shape[3]):
            room[1, m] = np.sqrt(np.float32(unit) / room[1, m]) if room[1, m] > 0 else zero
        for t in range(len(table)):
            weight, steep = np.float32(weights[n, t]), np.float32(weights[n, t] * steps)
            kept = np.float32(t > 0)
            for m in range(table.shape[3]):
                low, high = table[t, b, a, m], table[t, b + 1, a, m]
                low_rise, high_rise = table[t, b, a + 1, m] - low, table[t, b + 1, a + 1, m] - high
                low, high = low + u * low_rise, high + u * high_rise
                room[2, m] = kept * room[2, m] + weight * (low + v * (high - low))
                room[3, m] = kept * room[3, m] + steep * (low_rise + v * (high_rise - low_rise))
                room[4, m] = kept * room[4, m] + steep * (high - low)
        for p in range(3):
            for m in range(table.shape[3]):
                rows[n, p, m] = room[2 + p, m] * room[1, m]
        aa = ax = ay = xx = xy = yy = pull = pull_x = pull_y = squares = zero
        for m in range(table.shape[3]):
            f, g, h, off = rows[n, 0, m], rows[n, 1, m], rows[n, 2, m], room[0, m] * room[1, m]
            aa, ax, ay, pull = aa + f * f, ax + f * g, ay + f * h, pull + f * off
            xx, xy, yy, squares = (
                xx + g * g,
                xy + g * h,
                yy + h * h,
                squares + room[2, m] * room[2, m],
            )
            pull_x, pull_y = pull_x + g * off, pull_y + h * off
        k = flat_pixel(pixel, len(bad))
        middle = np.float64(noise[k] * noise[k] + per_light * max(light[k], zero))
        # A source under a mask is known to be no brighter than a thousand times the noise.
        shift = 1e9 / middle if held[n] else 1 / ((stride * sources[n, 0]) ** 2 + 1e-100)
        diagonal[n, 0, 0], diagonal[n, 1, 1] = aa + 1e-6 / middle, xx + shift
        diagonal[n, 2, 2] = yy + shift
        diagonal[n, 0, 1] = diagonal[n, 1, 0] = ax
        diagonal[n, 0, 2] = diagonal[n, 2, 0] = ay
        diagonal[n, 1, 2] = diagonal[n, 2, 1] = xy
        sums[n, 0], sums[n, 1], sums[n, 2], sums[n, 6] = pull, pull_x, pull_y, squares
        for p in range(3):
            whole = seen = np.float32(gaps == 0)
            for m in range(table.shape[3] if gaps else 0):
                square = room[2 + p, m] * room[2 + p, m]
                whole, seen = whole + square, seen + (square if room[1, m] > 0 else zero)
            sums[n, 3 + p] = seen / (whole + 1e-30)


@compiled
def _couple(
    rows: NDArray,
    side: int,
    columns: NDArray,
    corners: NDArray,
    starts: NDArray,
    others: NDArray,
    first: int,
    stop: int,
    out: NDArray,
) -> None:
    """Sum the products of each pair's derivatives over the pixels that their boxes share.

    The source whose box begins first does so for both orders of the pair.
    """
    for one in range(first, stop):
        for k in range(starts[one], starts[one + 1]):
            other = others[k]
            dx, dy = corners[other, 0] - corners[one, 0], corners[other, 1] - corners[one, 1]
            shift = dy * side + dx
            if (shift < 0) | ((shift == 0) & (other < one)):
                continue
            aa = ax = ay = xa = xx = xy = ya = yx = yy = zero = np.float32(0)
            low, high = np.int32(-dx), np.int32(side - dx)
            # One run through both boxes vectorises, if the pixels that wrap around are left out.
            for n in range(in_lanes(side * side - shift)):
                m, is_shared = np.uint64(n + shift), (columns[n] >= low) & (columns[n] < high)
                a, x, y = rows[one, 0, m], rows[one, 1, m], rows[one, 2, m]
                b, u, v = rows[other, 0, n], rows[other, 1, n], rows[other, 2, n]
                b, u, v = (b, u, v) if is_shared else (zero, zero, zero)
                aa, ax, ay = aa + a * b, ax + a * u, ay + a * v
                xa, xx, xy = xa + x * b, xx + x * u, xy + x * v
                ya, yx, yy = ya + y * b, yx + y * u, yy + y * v
            back = k
            for j in range(starts[other], starts[other + 1]):
                back = j if others[j] == one else back
            for j, product in enumerate((aa, ax, ay, xa, xx, xy, ya, yx, yy)):
                out[back, j % 3, j // 3] = out[k, j // 3, j % 3] = product
