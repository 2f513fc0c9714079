"""The selection function of a catalogue: completeness, Eddington's bias and number counts.

A source of true S/N s is measured at the summit of the filtered data. The noise moves its height
and its two coordinates, so the measured S/N ν is the length of a vector (s, 0, 0) plus three unit
Gaussians (Vanderlinde et al. 2010, ApJ 722, 1180). All that follows comes from that distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, softmax, xlogy

# A fainter source than this S/N does not decide where a peak lies, so its row is a false one.
_FAINTEST = 2.0

# The slope of the counts is fitted from this S/N, or from the threshold if that is higher, to this
# many times more. Brighter rows have no bias, and may follow another law.
_LEAST_FITTED, _FITTED_RANGE = 5.0, 6.0

# With few rows the slope stays near that of Euclidean space. Stars and dusty galaxies differ from
# it by about this much.
_EUCLIDEAN, _SLOPE_SPREAD = 2.5, 0.7
_SLOPES = np.linspace(0.5, 4.5, 81)

# The noise does not carry a source further than this many sigma.
_REACH = 8.0

# The noise of the searched area is summed up in this many quantiles.
_DEPTHS = 100


def chance_found(snr: ArrayLike, threshold: ArrayLike) -> NDArray:
    """Return the chance that a source of a true S/N is measured at the threshold or above."""
    s, t = np.maximum(snr, 1e-3), np.asarray(threshold)
    moved = np.exp(-0.5 * (t - s) ** 2) * -np.expm1(-2 * s * t) / (s * np.sqrt(2 * np.pi))
    return np.minimum(ndtr(s - t) + ndtr(-s - t) + moved, 1.0)


@dataclass(frozen=True)
class Population:
    """How many sources there are of each true S/N: dN/ds ∝ s**-`slope`, or else as `prior` says."""

    slope: float = _EUCLIDEAN
    prior: Any = None

    @classmethod
    def fitted(cls, snr: NDArray, threshold: float, n_false: Callable[[Any], Any]) -> "Population":
        """Fit a power law to a catalogue; `n_false` gives its false rows above any S/N."""
        edges = max(threshold, _LEAST_FITTED) * np.geomspace(1, _FITTED_RANGE, 25)
        rows, false = np.histogram(snr, edges)[0], -np.diff(n_false(edges))
        true = np.geomspace(_FAINTEST, edges[-1] + _REACH, 600)
        measured = -np.diff(chance_found(_middles(true)[:, None], edges))
        shapes = np.array([cls(slope).between(true) for slope in _SLOPES]) @ measured
        real = max(rows.sum() - false.sum(), 1e-3)
        expected = false + real * shapes / shapes.sum(axis=1, keepdims=True)
        belief = (
            xlogy(rows, expected).sum(axis=1) - ((_SLOPES - _EUCLIDEAN) / _SLOPE_SPREAD) ** 2 / 2
        )
        return cls(float(softmax(belief) @ _SLOPES))

    def between(self, edges: NDArray) -> NDArray:
        """Return the relative numbers between S/N that rise in small steps along the last axis."""
        if self.prior is None:
            return _middles(edges) ** -self.slope * np.diff(edges)
        return np.maximum(-np.diff(self.prior.sf(edges)), 0.0)

    @property
    def faintest(self) -> float:
        """The least S/N of a source that can be behind a row."""
        return _FAINTEST if self.prior is None else 1e-3

    def posterior(self, snr: NDArray) -> "Posterior":
        """Describe the true S/N of the sources that are measured at `snr`.

        Where the population has no such source, the measurement is taken as it is.
        """
        knots = np.geomspace(0.1, np.max(snr, initial=10.0), 600)
        low = np.maximum(knots - _REACH, self.faintest)[:, None]
        edges = low + (knots[:, None] + _REACH - low) * np.linspace(0, 1, 321)
        true = _middles(edges)
        weights = self.between(edges) / true * -np.expm1(-2 * true * knots[:, None])
        weights *= np.exp(-0.5 * (true - knots[:, None]) ** 2)
        total = weights.sum(axis=1)
        weights /= np.where(total > 0, total, np.nan)[:, None]
        mean = np.sum(weights * true, axis=1)
        rms = np.sqrt(np.sum(weights * (true - mean[:, None]) ** 2, axis=1))
        # A prior that reaches down to nothing would leave no harmonic mean.
        harmonic = np.minimum(1 / np.sum(weights / np.maximum(true, 1), axis=1), mean)
        shifts = (np.interp(snr, knots, np.nan_to_num(one - knots)) for one in (mean, harmonic))
        return Posterior(
            np.interp(snr, knots, np.nan_to_num(rms, nan=1.0)), *(snr + s for s in shifts)
        )


class Posterior(NamedTuple):
    """The rms, the mean and the harmonic mean of the true S/N behind each of some rows.

    The last is the deboosted value, since its ratio to the truth is 1 on average.
    """

    rms: NDArray
    mean: NDArray
    harmonic: NDArray

    def below(self, limits: NDArray) -> NDArray:
        """Return the chance that each source is under each of its `limits` [source, limit]."""
        return ndtr((limits - self.mean[:, None]) / np.maximum(self.rms, 1e-3)[:, None])


@dataclass(frozen=True)
class Selection:
    """A population, as a search with a threshold sees it.

    Attributes
    ----------
    noise : ndarray
        The error of a flux, at places spread evenly over the searched area.
    n_false : callable
        Gives the number of false rows above any S/N.
    """

    population: Population
    threshold: float
    noise: NDArray
    n_false: Callable[[Any], Any]

    def found(self, flux: NDArray, snr: NDArray, edges: NDArray) -> NDArray:
        """Return how many real sources some rows put in each bin of true flux."""
        rows = self.population.posterior(snr).below(edges * (snr / flux)[:, None]).sum(axis=0)
        levels = max(self.threshold, 0.1) + np.linspace(0, _REACH / 2, 41)
        counts, posterior = (
            -np.diff(self.n_false(levels)),
            self.population.posterior(_middles(levels)),
        )
        false = np.mean([counts @ posterior.below(edges / noise) for noise in self._depths], axis=0)
        return np.maximum(np.diff(rows - false), 0)

    def completeness(self, edges: NDArray) -> NDArray:
        """Return the share of the sources in each bin of true flux that have a row."""
        steps = np.geomspace(edges[:-1], edges[1:], 101, axis=-1) / self._depths[:, None, None]
        # Where a prior has no source, all the fluxes of a bin count alike.
        sources = self.population.between(steps[_DEPTHS // 2]) + 1e-200
        chance = chance_found(_middles(steps), self.threshold).mean(axis=0)
        return np.sum(sources * chance, axis=1) / sources.sum(axis=1)

    @cached_property
    def _depths(self) -> NDArray:
        return np.quantile(self.noise, (np.arange(_DEPTHS) + 0.5) / _DEPTHS)


def _middles(edges: NDArray) -> NDArray:
    return (edges[..., 1:] + edges[..., :-1]) / 2
