"""The selection function of a catalogue: completeness, Eddington's bias and number counts.

A source of true S/N s is measured at the summit of the filtered data. The noise moves its height
and its two coordinates, so the measured S/N ν is the length of a vector (s, 0, 0) plus three unit
Gaussians (Vanderlinde et al. 2010, ApJ 722, 1180). All that follows comes from that distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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

    def deboosted(self, snr: NDArray) -> tuple[NDArray, NDArray]:
        """Return the mean true S/N of the sources that are measured at `snr`, and its rms.

        Where the population has no such source, they are `snr` and 1.
        """
        knots = np.geomspace(0.1, np.max(snr, initial=10.0), 600)[:, None]
        low = np.maximum(knots - _REACH, self.faintest)
        edges = low + (knots + _REACH - low) * np.linspace(0, 1, 321)
        true = _middles(edges)
        weights = self.between(edges) / true * -np.expm1(-2 * true * knots)
        weights *= np.exp(-0.5 * (true - knots) ** 2)
        total = weights.sum(axis=1)
        shift, square = (
            np.sum(weights * (true - knots) ** n, axis=1) / np.maximum(total, 1e-300)
            for n in (1, 2)
        )
        rms = np.where(total > 0, np.sqrt(np.maximum(square - shift**2, 0)), 1.0)
        return snr + np.interp(snr, knots[:, 0], shift), np.interp(snr, knots[:, 0], rms)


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

    def corrections(self, edges: NDArray) -> tuple[NDArray, NDArray]:
        """Return the sources for each real row, and the false rows, in bins of deboosted flux.

        The first is NaN for a bin in which no row is expected.
        """
        depths = np.quantile(self.noise, (np.arange(_DEPTHS) + 0.5) / _DEPTHS)[:, None]
        least = self._measured_at(edges / depths)
        first, last = min(edges[0], depths[0, 0]) / 10, edges[-1] + _REACH * depths[-1, 0]
        fluxes = np.union1d(np.geomspace(first, last, 1000), edges)
        population, true = self.population, _middles(fluxes) / depths
        sources = population.between(fluxes / depths)
        if population.prior is None:  # the counts in flux are the same at every depth
            sources *= (depths / depths[0]) ** (1 - population.slope)
        total = np.histogram(_middles(fluxes), edges, weights=sources.sum(axis=0))[0]
        sources *= true >= population.faintest
        above = [np.sum(sources * chance_found(true, snr[:, None])) for snr in least.T]
        found, false = -np.diff(above), -np.diff(self.n_false(least).mean(axis=0))
        return total / np.where((found > 0) & (total > 0), found, np.nan), false

    def _measured_at(self, deboosted: NDArray) -> NDArray:
        """Return the least S/N of a row that is deboosted to a given S/N or more."""
        lowest = max(self.threshold, 0.1)
        snr = np.geomspace(lowest, max(deboosted.max(), lowest) + 2 * _REACH, 2000)
        return np.interp(deboosted, np.maximum.accumulate(self.population.deboosted(snr)[0]), snr)


def _middles(edges: NDArray) -> NDArray:
    return (edges[..., 1:] + edges[..., :-1]) / 2
