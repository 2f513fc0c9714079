"""The normal equations of a weighted least-squares fit of point sources to whitened pixels.

Whitening makes the fit the matched filter's for any background. Each source has three unknowns:
the change of its amplitude, and its amplitude times its shift along x and along y.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template, places_of
from astropeaks.numerics.blocks import Blocks
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.neighbours import Pairs, pairs_within
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import in_lanes, phase_of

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


@dataclass(frozen=True)
class Normal:
    """The equations for the next step of some sources, with all others held.

    Attributes
    ----------
    pairs : Pairs
        The sources that overlap, in both orders, as `blocks` has their couplings.
    squares : ndarray, shape (n, 2, 3)
        Of the derivatives by each unknown, on good pixels and on all.
    power : ndarray
        The sum of each one's squares over that of a source on the middle of a pixel.
    """

    blocks: Blocks
    gradient: NDArray
    pairs: Pairs
    squares: NDArray
    power: NDArray

    @cached_property
    def coverage(self) -> NDArray:
        """The share of the information on each unknown that lies on good pixels."""
        return self.squares[:, 0] / np.maximum(self.squares[:, 1], 1e-30)

    @cached_property
    def correlation(self) -> NDArray:
        """Of the shapes of each pair."""
        own = self.blocks.diagonal[:, 0, 0]
        return self.blocks.coupling[:, 0, 0] / np.sqrt(
            own[self.pairs.centre] * own[self.pairs.point]
        )

    def covariance(self, wanted: NDArray | None = None) -> NDArray:
        """Return that of each source's unknowns. The neighbours of those `wanted` are free."""
        free = 1 if wanted is None else wanted[self.pairs.centre]
        return self.blocks.covariances(self.correlation * free)

    def detection_variance(self, covariance: NDArray) -> NDArray:
        """Return that of each amplitude where the source stands, with its neighbours free.

        The square of the amplitude over this is the χ² that would be lost without the source.
        """
        (aa, ax, ay), (_, xx, xy), (_, _, yy) = covariance.transpose(1, 2, 0)
        # A degenerate group has a singular covariance, and then nothing is left to explain.
        with np.errstate(all="ignore"):
            explained = (ax**2 * yy - 2 * ax * ay * xy + ay**2 * xx) / (xx * yy - xy**2)
        return np.fmax(aa - explained, 1 / self.blocks.diagonal[:, 0, 0])


def normal_equations(pixels: Pixels, template: Template, sources: NDArray, held: NDArray) -> Normal:
    """Linearise the model about some sources, which `pixels.white` is without.

    `held` says which of them may not move.
    """
    shape, places = template.shape, places_of(sources)
    rows, sums = _weighted_rows(pixels, template, sources)
    diagonal = sums[:, :3].copy()
    # A source under a mask is known to be no brighter than a thousand times the noise.
    diagonal[:, 0, 0] += 1e-6 * sums[:, 6, 0]
    size = STRIDE * shape.profile.fwhm * sources[:, 0]
    shift = np.where(held, 1e9 * sums[:, 6, 0], 1 / (size**2 + 1e-100))
    diagonal[:, 1, 1] += shift
    diagonal[:, 2, 2] += shift
    link = max(_LINK_FWHM * shape.profile.widths[0], _LINK_BOXES * shape.half)
    pairs = pairs_within(places, link, places)
    starts = np.zeros(len(sources) + 1, np.int64)
    np.cumsum(np.bincount(pairs.centre, minlength=len(sources)), out=starts[1:])
    coupling, side = np.zeros((len(pairs.centre), 3, 3), np.float32), 2 * shape.half + 1
    corners = np.floor(sources[:, 1:] + 0.5).astype(np.int64)
    shared = (
        rows,
        side,
        np.arange(rows.shape[2], dtype=np.int32) % side,
        corners,
        starts,
        pairs.point,
    )
    in_ranges(
        lambda part: _couple(*shared, part.start, part.stop, coupling),
        len(sources),
        side**2 * len(coupling) / max(len(sources), 1),
    )
    blocks = Blocks(diagonal, starts, pairs.point, coupling)
    return Normal(blocks, sums[:, 3], pairs, sums[:, 4:6], sums[:, 5, 0] * shape.unit)


def coverage_of(pixels: Pixels, template: Template, sources: NDArray) -> NDArray:
    """Return the share of each source's squares that lies on good pixels."""
    sums = _weighted_rows(pixels, template, sources)[1]
    return sums[:, 4, 0] / np.maximum(sums[:, 5, 0], 1e-30)


def _weighted_rows(pixels: Pixels, template: Template, sources: NDArray) -> tuple[NDArray, NDArray]:
    shape, count, length = template.shape, len(sources), template.shape.table.shape[-1]
    rows, sums = np.empty((count, 3, length), np.float32), np.empty((count, 7, 3))
    photons = pixels.photons + pixels.misfit * np.abs(sources[:, 0])
    each = photons, template.terms(sources), np.ascontiguousarray(sources[:, 1:]), rows, sums

    def linearise(part: slice) -> None:
        room = np.zeros((6, length), np.float32)
        room[2] = 1
        _linearise(*pixels[:4], shape.unit, shape.table, shape.half, room, *(a[part] for a in each))

    in_ranges(linearise, count, 300 + 8 * length)
    return rows, sums


@compiled
def _linearise(
    white: NDArray,
    noise: NDArray,
    light: NDArray,
    bad: NDArray,
    unit: float,
    table: NDArray,
    half: int,
    room: NDArray,
    photons: NDArray,
    weights: NDArray,
    places: NDArray,
    rows: NDArray,
    sums: NDArray,
) -> None:
    """Fill `rows` with each source's weighted derivatives, and `sums` with seven triples.

    These are the three lines of its normal matrix, its gradient, the squares of its derivatives on
    good pixels and on all, and its information without gaps or photons.
    """
    side, steps, zero = 2 * half + 1, table.shape[1] - 1, np.float32(0)
    for n in range(len(places)):
        column, a, across = phase_of(places[n, 0], steps + 1)
        row, b, up = phase_of(places[n, 1], steps + 1)
        u, v, per_light = np.float32(across), np.float32(up), np.float32(photons[n])
        for j in range(side):
            # The array's edge is in the padding, which is bad.
            y = np.uint64(min(max(row - half + j, 0), bad.shape[0] - 1))
            for i in range(side):
                x = np.uint64(min(max(column - half + i, 0), bad.shape[1] - 1))
                k, rms = np.uint64(j * side + i), noise[y, x]
                room[0, k], room[1, k] = white[y, x], np.float32(0 if bad[y, x] else unit)
                room[2, k] = rms * rms + per_light * max(light[y, x], zero)
        for t in range(len(table)):
            weight, steep = np.float32(weights[n, t]), np.float32(weights[n, t] * steps)
            for m in range(table.shape[3]):
                low, high = table[t, b, a, m], table[t, b + 1, a, m]
                low_rise, high_rise = table[t, b, a + 1, m] - low, table[t, b + 1, a + 1, m] - high
                low, high = low + u * low_rise, high + u * high_rise
                room[3, m] += weight * (low + v * (high - low))
                room[4, m] += steep * (low_rise + v * (high_rise - low_rise))
                room[5, m] += steep * (high - low)
        for m in range(table.shape[3]):
            room[1, m] = np.sqrt(room[1, m] / room[2, m])
        for p in range(3):
            whole = seen = pull = zero
            for m in range(table.shape[3]):
                value, root = room[3 + p, m], room[1, m]
                whole, seen = whole + value * value, seen + (value * value if root > 0 else zero)
                rows[n, p, m], room[3 + p, m] = value * root, zero
                pull += value * root * root * room[0, m]
            sums[n, 3, p], sums[n, 4, p], sums[n, 5, p] = pull, seen, whole
            sums[n, 6, p] = 1 / np.float64(room[2, side * side // 2])
        aa = ax = ay = xx = xy = yy = zero
        for m in range(table.shape[3]):
            f, g, h = rows[n, 0, m], rows[n, 1, m], rows[n, 2, m]
            aa, ax, ay = aa + f * f, ax + f * g, ay + f * h
            xx, xy, yy = xx + g * g, xy + g * h, yy + h * h
        for q, product in enumerate((aa, ax, ay, ax, xx, xy, ay, xy, yy)):
            sums[n, q // 3, q % 3] = product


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
