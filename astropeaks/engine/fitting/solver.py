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

# Sources closer than this many FWHM, or than one pixel, cannot be told from one.
RESOLUTION = 0.45

# A source needs this share of its information on good pixels. Deeper in a gap it would be fitted to
# the error of the gap's filling, which it then makes larger without end.
LEAST_SEEN = 0.03

# Steps in one round; the next round goes on from there.
_STEPS = 3

# A step that gains less χ² than the first is not worth taking, and one that gains less than the
# second leaves no such step to take.
_SLIGHT, _LAST_STEP = 0.01, 4.0

# Before its first step a companion is not yet in its place, and shows this share of its S/N.
_FIRST_SHARE = 0.7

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
        """Fit the `active` sources, and give an amplitude of 0 to those that fail their bar."""
        sources = sources.copy()
        for step in range(_STEPS):
            if not len(active):
                break
            old = sources[active]
            own = Bar(*(part[active] for part in bar))
            held = own.snr == HELD
            normal = normal_equations(self.pixels, self.template, old, held)
            new, gain = self._stepped(old, normal, held)
            snr = np.full(len(old), np.inf)
            # The neighbours of a source that is dropped need one more step.
            if step < _STEPS - 1:
                is_seen = normal.coverage[:, 0] >= LEAST_SEEN
                snr[~held] = (self._snr(new, normal, own) * is_seen)[~held]
                fails = ~(snr >= own.snr * (1.0 if step else _FIRST_SHARE))
                needless = self._weakest(new, normal, snr, fails)
                new[needless, 0], gain[needless] = 0.0, np.inf
            moved = np.flatnonzero(gain > _SLIGHT)
            self.replace(old[moved], new[moved])
            sources[active[moved]] = new[moved]
            unsettled = (gain > _LAST_STEP) | (snr < own.snr)
            unsettled[normal.pairs.point[unsettled[normal.pairs.centre]]] = True
            active = active[unsettled & (new[:, 0] != 0)]
        return sources

    def replace(self, old: NDArray, new: NDArray) -> None:
        """Subtract sources in place of others, one for one."""
        noise = nearest(self.pixels.noise, places_of(new))
        self.template.redraw_white(self.pixels.white, old, new, noise)

    def _stepped(self, old: NDArray, normal: Normal, held: NDArray) -> tuple[NDArray, NDArray]:
        """Return the sources after one step, and the χ² by which each has moved."""
        blocks, (one, other, _) = normal.blocks, normal.pairs
        overlap = np.bincount(one, normal.correlation**2, len(old))
        damped = blocks.diagonal * (1 + _DAMPING * overlap[:, None, None] * np.eye(3))
        step = np.nan_to_num(blocks._replace(diagonal=damped).solve(normal.gradient))
        change = step / np.where(held, np.inf, old[:, 0])[:, None]
        length = np.hypot(change[:, 1], change[:, 2]) / (STRIDE * self.template.shape.profile.fwhm)
        # No shift exceeds a stride. An amplitude keeps its sign, and one that would not soon goes.
        share = 1 / np.maximum(np.maximum(length - change[:, 0], change[:, 0] / -0.8), 1.0)
        # Sources that trade light must shorten their steps alike, or some of it would be lost.
        np.minimum.at(share, one, share[other] ** np.minimum(abs(normal.correlation) / _BOUND, 1))
        step, change = step * share[:, None], change * share[:, None]
        # The model is linear in the shift times the amplitude, and that is the new amplitude.
        change /= 1 + change[:, :1]
        new = np.empty_like(old)
        new[:, 0] = old[:, 0] + step[:, 0]
        new[:, 1:] = np.minimum(
            np.maximum(old[:, 1:] + change[:, 1:], self.bounds[0]), self.bounds[1]
        )
        return new, np.einsum("np,npq,nq->n", step, blocks.diagonal, step)

    def _snr(self, sources: NDArray, normal: Normal, bar: Bar) -> NDArray:
        """Return the root of the χ² that each source gains, given its neighbours' errors."""
        (one, other, distance), size = normal.pairs, np.abs(sources[:, 0])
        spread = 1 + (distance / self.template.shape.profile.widths[0]) ** 2
        misfit = np.bincount(one, (self.psf_error * size[other] / spread**2) ** 2, len(size))
        alone = 1 / normal.blocks.diagonal[:, 0, 0] + misfit
        overlap = np.minimum(np.bincount(one, np.abs(normal.correlation), len(size)), 0.9)
        # No blend of so little overlap can bring the others down to their bar.
        in_doubt = (size - bar.height) * (1 - overlap) ** 1.5 < bar.snr * np.sqrt(
            alone + bar.variance
        )
        variance = normal.detection_variance(normal.covariance(in_doubt))
        variance = variance * alone * normal.blocks.diagonal[:, 0, 0] + bar.variance
        # Without the source, a brighter neighbour would move farther than the linear model has it.
        ratio = size[one] / np.maximum(size[other], size[one] + 1e-300)
        shared = np.bincount(
            one, (size[other] > size[one]) * ratio * normal.correlation**2, len(size)
        )
        return (size - bar.height) / np.sqrt(variance) / (1 + shared)

    def _weakest(self, sources: NDArray, normal: Normal, snr: NDArray, fails: NDArray) -> NDArray:
        """Say which sources fail or are unresolved, and are the weakest of such about them."""
        (one, other, _), places = normal.pairs, places_of(sources)
        least = RESOLUTION * self.template.shape.profile.fwhm
        fails[one[np.abs(places[one] - places[other]) < max(least, 1.0)]] = True
        fails &= snr < np.inf
        is_weaker = (snr[other] < snr[one]) | ((snr[other] == snr[one]) & (other < one))
        fails[one[fails[other] & is_weaker & (np.abs(normal.correlation) > _RIVALRY)]] = False
        return fails
