"""Fit all the sources together, and drop those that the fit does not need.

Every source takes its Gauss-Newton step at once, so the result does not depend on their order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template, places_of
from astropeaks.engine.fitting.normal import STRIDE, Normal, Pixels, normal_equations
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.jit import compiled

# Sources closer than this many FWHM, or than one pixel, cannot be told from one.
RESOLUTION = 0.45

# A source needs this share of its information on good pixels. Deeper in a gap it would be fitted to
# the error of the gap's filling, which it then makes larger without end.
LEAST_SEEN = 0.03

# A step that gains less χ² than the first is not worth taking, and one that gains less than the
# second leaves no such step to take.
_SLIGHT, _LAST_STEP = 0.01, 4.0

# After one step a companion is not quite in its place, and shows this share of its S/N.
_FIRST_SHARE = 0.9

# Steps of sources that overlap are damped by this share, or a degenerate group would fly apart.
_DAMPING = 0.07

# Sources with the first of these correlations decide on each other's fate, and from the second
# they step as one.
_RIVALRY, _BOUND = 0.05, 0.6


# The bar of a source that is held: it stays where it is, whatever the sign of its amplitude.
HELD = -np.inf


class Bar(NamedTuple):
    """What each source must show to stay: an S/N, over a rival's height and with its variance."""

    snr: NDArray
    height: NDArray
    variance: NDArray


@dataclass(frozen=True)
class Solver:
    """The fit of one frame's sources.

    Attributes
    ----------
    pixels : Pixels
        Its whitened residual is kept up to date.
    psf_error : float
        The share of its amplitude that a source leaves at its own centre.
    bounds : ndarray, shape (2, 2)
        The least x and y of a source, and the greatest.
    """

    pixels: Pixels
    template: Template
    psf_error: float
    bounds: NDArray

    def solve(self, sources: NDArray, bar: Bar, active: NDArray) -> NDArray:
        """Fit the `active` sources, and give an amplitude of 0 to those that fail their bar.

        There are two steps, and the next round goes on from there.
        """
        sources, is_held = sources.copy(), bar.snr == HELD
        if not len(active):
            return sources
        normal, new, gain = self._stepped(sources.take(active, axis=0), is_held[active])
        own, is_seen = Bar(*(part[active] for part in bar)), normal.coverage[:, 0] >= LEAST_SEEN
        snr = np.where(is_held[active], np.inf, self._snr(new, normal, own) * is_seen)
        needless = self._weakest(new, normal, snr, ~(snr >= _FIRST_SHARE * own.snr))
        new[needless, 0], gain[needless] = 0.0, np.inf
        self._move(sources, active, new, gain)
        # The neighbours of a source that has moved far, or is dropped, need the second step too.
        unsettled = gain > _LAST_STEP
        unsettled[normal.pairs.point[unsettled[normal.pairs.centre]]] = True
        if len(active := active[unsettled & ~needless]):
            self._move(sources, active, *self._stepped(sources[active], is_held[active])[1:])
        return sources

    def _move(self, sources: NDArray, active: NDArray, new: NDArray, gain: NDArray) -> None:
        moved = np.flatnonzero(gain > _SLIGHT)
        self.replace(sources.take(active[moved], axis=0), stepped := new.take(moved, axis=0))
        sources[active[moved]] = stepped

    def replace(self, old: NDArray, new: NDArray) -> None:
        """Subtract sources in place of others, one for one."""
        if len(new):
            noise = nearest(self.pixels.noise, places_of(new))
            self.template.redraw_white(self.pixels.white, old, new, noise)

    def _stepped(self, old: NDArray, held: NDArray) -> tuple[Normal, NDArray, NDArray]:
        """Return the equations, the sources after one step, and the χ² by which each has moved."""
        normal = normal_equations(self.pixels, self.template, old, held)
        blocks, stride = normal.blocks, STRIDE * self.template.shape.profile.fwhm
        overlap = np.bincount(normal.pairs.centre, normal.correlation**2, len(old))
        step = blocks.solve(normal.gradient, _DAMPING * overlap)
        new, room = np.empty_like(old), (np.empty(len(old)), np.empty(len(old)))
        _take_steps(
            *blocks[:3], normal.correlation, old, held, stride, self.bounds, step, *room, new
        )
        return normal, new, room[1]

    def _snr(self, sources: NDArray, normal: Normal, bar: Bar) -> NDArray:
        """Return the root of the χ² that each source gains, given its neighbours' errors."""
        blocks, size, sums = normal.blocks, np.abs(sources[:, 0]), np.empty((3, len(sources)))
        distance = normal.pairs.distance / self.template.shape.profile.widths[0]
        _sum_neighbours(*blocks[1:3], distance, normal.correlation, size, sums)
        (misfit, overlap, shared), own, height = sums, blocks.diagonal[:, 0, 0], size - bar.height
        alone, clear = 1 / own + self.psf_error**2 * misfit, 1 - np.minimum(overlap, 0.9)
        # No blend of so little overlap can bring the others down to their bar.
        in_doubt = height * clear * np.sqrt(clear) < bar.snr * np.sqrt(alone + bar.variance)
        if (free := in_doubt[normal.pairs.centre]).any():
            alone *= np.maximum(own / blocks.information(normal.correlation * free, 1)[:, 0, 0], 1)
        return height / np.sqrt(alone + bar.variance) / (1 + shared)

    def _weakest(self, sources: NDArray, normal: Normal, snr: NDArray, fails: NDArray) -> NDArray:
        """Say which sources fail or are unresolved, and are the weakest of such about them."""
        (one, other, distance), fwhm = normal.pairs, self.template.shape.profile.fwhm
        least = max(RESOLUTION * fwhm, 1.0)
        if (close := np.flatnonzero(distance < least + 2 * STRIDE * fwhm)).size:
            places = places_of(sources)
            fails[one[close][np.abs(places[one[close]] - places[other[close]]) < least]] = True
        fails &= snr < np.inf
        if (both := np.flatnonzero(fails[one] & fails[other])).size:
            both = both[np.abs(normal.correlation[both]) > _RIVALRY]
            one, other = one[both], other[both]
            fails[one[(snr[other] < snr[one]) | ((snr[other] == snr[one]) & (other < one))]] = False
        return fails


@compiled
def _take_steps(
    diagonal: NDArray,
    starts: NDArray,
    others: NDArray,
    correlation: NDArray,
    old: NDArray,
    held: NDArray,
    stride: float,
    bounds: NDArray,
    steps: NDArray,
    shares: NDArray,
    gain: NDArray,
    new: NDArray,
) -> None:
    """Write where the `steps` lead, as far as the linear model holds, and the χ² they gain."""
    for n in range(len(old)):
        if not abs(steps[n, 0]) + abs(steps[n, 1]) + abs(steps[n, 2]) < np.inf:
            steps[n, 0] = steps[n, 1] = steps[n, 2] = 0.0
        scale = 0.0 if held[n] else 1 / old[n, 0]
        growth, x, y = steps[n, 0] * scale, steps[n, 1] * scale, steps[n, 2] * scale
        # No shift exceeds a stride. An amplitude keeps its sign, and one that would not soon goes.
        shares[n] = 1 / max(max(np.sqrt(x * x + y * y) / stride - growth, growth / -0.8), 1.0)
    for n in range(len(old)):
        share, scale, gain[n] = shares[n], 0.0 if held[n] else 1 / old[n, 0], 0.0
        # Sources that trade light must shorten their steps alike, or some of it would be lost.
        for k in range(starts[n], starts[n + 1]):
            if shares[others[k]] < share:
                share = min(share, shares[others[k]] ** min(abs(correlation[k]) / _BOUND, 1.0))
        # The model is linear in the shift times the amplitude, and that is the new amplitude.
        scale *= share / (1 + share * steps[n, 0] * scale)
        new[n, 0] = old[n, 0] + share * steps[n, 0]
        for p in range(1, 3):
            new[n, p] = min(
                max(old[n, p] + scale * steps[n, p], bounds[0, p - 1]), bounds[1, p - 1]
            )
        for p in range(3):
            for q in range(3):
                gain[n] += share * share * steps[n, p] * diagonal[n, p, q] * steps[n, q]


@compiled
def _sum_neighbours(
    starts: NDArray,
    others: NDArray,
    distance: NDArray,
    correlation: NDArray,
    size: NDArray,
    out: NDArray,
) -> None:
    """Sum the neighbours' squared misfits at a PSF error of 1, their overlaps, and their pull."""
    for n in range(len(size)):
        misfit = overlap = shared = 0.0
        for k in range(starts[n], starts[n + 1]):
            other, spread = size[others[k]], 1 + distance[k] * distance[k]
            misfit += other * other / (spread * spread * spread * spread)
            overlap += abs(correlation[k])
            # Without the source, a brighter neighbour would move more than linearly.
            shared += size[n] / other * correlation[k] * correlation[k] if other > size[n] else 0.0
        out[0, n], out[1, n], out[2, n] = misfit, overlap, shared
