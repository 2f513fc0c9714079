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
from astropeaks.numerics.stamps import phase_of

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
    coverage : ndarray, shape (n, 3)
        The share of the information on each unknown that lies on good pixels.
    power : ndarray
        The sum of each one's squares over that of a source on the middle of a pixel.
    """

    blocks: Blocks
    gradient: NDArray
    pairs: Pairs
    coverage: NDArray
    power: NDArray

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
    coupling = np.empty((len(pairs.centre), 3, 3))
    corners = np.floor(sources[:, 1:] + 0.5).astype(np.int64)
    _couple(rows, 2 * shape.half + 1, corners, pairs.centre, pairs.point, coupling)
    starts = np.searchsorted(pairs.centre, np.arange(len(sources) + 1))
    blocks = Blocks(diagonal, starts, pairs.point, coupling)
    coverage = sums[:, 4] / np.maximum(sums[:, 5], 1e-30)
    return Normal(blocks, sums[:, 3], pairs, coverage, sums[:, 5, 0] * shape.unit)


def coverage_of(pixels: Pixels, template: Template, sources: NDArray) -> NDArray:
    """Return the share of each source's squares that lies on good pixels."""
    sums = _weighted_rows(pixels, template, sources)[1]
    return sums[:, 4, 0] / np.maximum(sums[:, 5, 0], 1e-30)


def _weighted_rows(pixels: Pixels, template: Template, sources: NDArray) -> tuple[NDArray, NDArray]:
    shape, count = template.shape, len(sources)
    rows, sums = np.zeros((count, 3, shape.table.shape[-1]), np.float32), np.zeros((count, 7, 3))
    room, places = np.zeros((3, rows.shape[-1]), np.float32), np.ascontiguousarray(sources[:, 1:])
    weights = template.terms(sources)
    photons = pixels.photons + pixels.misfit * np.abs(sources[:, 0])
    _linearise(
        *pixels[:4], photons, shape.unit, shape.table, shape.half, weights, places, room, rows, sums
    )
    return rows, sums


@compiled
def _linearise(
    white: NDArray,
    noise: NDArray,
    light: NDArray,
    bad: NDArray,
    photons: NDArray,
    unit: float,
    table: NDArray,
    half: int,
    weights: NDArray,
    places: NDArray,
    room: NDArray,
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
        u, v = np.float32(across), np.float32(up)
        for j in range(side):
            # The array's edge is in the padding, which is bad.
            y = np.uint64(min(max(row - half + j, 0), bad.shape[0] - 1))
            for i in range(side):
                x = np.uint64(min(max(column - half + i, 0), bad.shape[1] - 1))
                k = np.uint64(j * side + i)
                room[0, k], room[1, k] = white[y, x], np.float32(0 if bad[y, x] else unit)
                room[2, k] = noise[y, x] * noise[y, x] + np.float32(photons[n]) * max(
                    light[y, x], zero
                )
        for t in range(len(table)):
            weight, steep = np.float32(weights[n, t]), np.float32(weights[n, t] * steps)
            for m in range(side * side):
                low, high = table[t, b, a, m], table[t, b + 1, a, m]
                low_rise, high_rise = table[t, b, a + 1, m] - low, table[t, b + 1, a + 1, m] - high
                low, high = low + u * low_rise, high + u * high_rise
                rows[n, 0, m] += weight * (low + v * (high - low))
                rows[n, 1, m] += steep * (low_rise + v * (high_rise - low_rise))
                rows[n, 2, m] += steep * (high - low)
        for m in range(side * side):
            room[1, m] = np.sqrt(room[1, m] / room[2, m])
        for p in range(3):
            whole = seen = pull = zero
            for m in range(side * side):
                square = rows[n, p, m] * rows[n, p, m]
                whole, seen = whole + square, seen + (square if room[1, m] > 0 else zero)
                rows[n, p, m] *= room[1, m]
                pull += rows[n, p, m] * room[1, m] * room[0, m]
            sums[n, 3, p], sums[n, 4, p], sums[n, 5, p] = pull, seen, whole
            sums[n, 6, p] = 1 / np.float64(room[2, side * side // 2])
            for q in range(p + 1):
                product = zero
                for m in range(side * side):
                    product += rows[n, p, m] * rows[n, q, m]
                sums[n, p, q] = sums[n, q, p] = product


@compiled
def _couple(
    rows: NDArray, side: int, corners: NDArray, first: NDArray, second: NDArray, out: NDArray
) -> None:
    """Sum the products of each pair's derivatives over the pixels that their boxes share."""
    for k in range(len(first)):
        one, other = first[k], second[k]
        dx, dy = corners[other, 0] - corners[one, 0], corners[other, 1] - corners[one, 1]
        aa = ax = ay = xa = xx = xy = ya = yx = yy = np.float32(0)
        for j in range(max(dy, 0), side + min(dy, 0)):
            here = np.uint64(j * side + max(dx, 0))
            there = np.uint64((j - dy) * side + max(-dx, 0))
            for i in range(side - abs(dx)):
                m, n = here + np.uint64(i), there + np.uint64(i)
                a, x, y = rows[one, 0, m], rows[one, 1, m], rows[one, 2, m]
                b, u, v = rows[other, 0, n], rows[other, 1, n], rows[other, 2, n]
                aa, ax, ay = aa + a * b, ax + a * u, ay + a * v
                xa, xx, xy = xa + x * b, xx + x * u, xy + x * v
                ya, yx, yy = ya + y * b, yx + y * u, yy + y * v
        out[k, 0, 0], out[k, 0, 1], out[k, 0, 2] = aa, ax, ay
        out[k, 1, 0], out[k, 1, 1], out[k, 1, 2] = xa, xx, xy
        out[k, 2, 0], out[k, 2, 1], out[k, 2, 2] = ya, yx, yy
