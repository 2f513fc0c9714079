"""How the variance of the filtered image grows with the brightness of diffuse light.

The fluctuations of dust are a share of its brightness, and they add in quadrature to a
background that knows nothing of it. So the variance is a constant and half a parabola.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

# The variance is believed to follow the brightness at this many standard errors.
_SIGNIFICANT = 2.5

# In that test a cell counts as at most this variance, and in the fit this: one star is no law.
_TESTED_POWER, _FITTED_POWER = 6.0, 30.0

# The test leaves out the cells where a source's misfit may exceed the noise.
_LEAST_TRUST = 0.5

# The bins of the fit crowd towards the bright end, where the false detections are.
_QUANTILES = np.r_[np.linspace(0.08, 0.95, 11), 0.97, 0.985, 0.993, 0.998]

# Where the parabola may start, in rms of the brightness.
_ONSETS = np.array([-12, -8, -5, -3.5, -2.5, -1.7, -1, -0.5, 0, 0.5, 1])

# The constant is at least this share of the mean variance: nowhere is free of noise.
_LEAST_QUIET = 0.05

# A Gaussian's 5th and 30th percentiles are this many sigma apart.
_FAINT_SPAN = 1.12

# So many cells give a percentile as well as it is needed.
_SAMPLES = 4000


@dataclass(frozen=True)
class Law:
    """The variance, over that of the noise map, at a brightness in units of that noise.

    Attributes
    ----------
    sign : float
        1 if the variance grows with the brightness, and -1 in a negated image.
    quiet, growth, onset : float
        The variance is ``quiet + growth * max(sign * brightness - onset, 0)**2``.
    blur : float
        The rms that the Gaussian background adds to the brightness, which hides the dust's own.
    ceiling : float
        The law is not followed beyond this brightness.
    """

    sign: float
    quiet: float
    growth: float
    onset: float
    blur: float
    ceiling: float

    def variance(self, brightness: NDArray) -> NDArray:
        """Return the variance at each brightness."""
        return self.quiet + self.growth * self._excess(brightness) ** 2

    def slope(self, brightness: NDArray) -> NDArray:
        """Return the derivative of the logarithm of the rms by the brightness."""
        return self.sign * self.growth * self._excess(brightness) / self.variance(brightness)

    def _excess(self, brightness: NDArray) -> NDArray:
        return np.maximum(np.minimum(self.sign * brightness, self.ceiling) - self.onset, 0)


def fit_law(brightness: NDArray, power: NDArray, samples: NDArray, trust: NDArray) -> Law | None:
    """Fit the mean squares `power` of cells, each worth `samples`; None if there is no trend.

    `trust` falls from 1 beside sources. A few wide ones are bright and loud too, and make no law.
    """
    samples = samples * trust
    sparse = brightness[:: 1 + brightness.size // _SAMPLES]
    clipped = np.clip(brightness, *np.percentile(sparse, [0.5, 99.5]))
    trend = _trend(clipped, power, samples * (trust > _LEAST_TRUST))
    if not abs(trend) > _SIGNIFICANT:
        return None
    sign = float(np.sign(trend))
    brightness, sparse = sign * brightness, sign * sparse
    faintest, faint, middle = np.percentile(sparse, [5, 30, 50])
    blur = float(faint - faintest) / _FAINT_SPAN
    # A trend that may be chance says nothing of a galaxy a hundred times as bright as the rest.
    ceiling = float(middle) + trend**2 * blur
    brightness, sparse = np.minimum(brightness, ceiling), np.minimum(sparse, ceiling)
    which = np.searchsorted(np.quantile(brightness, _QUANTILES), brightness)
    weight, level, variance = (
        np.bincount(which, samples * part)
        for part in (1.0, brightness, np.minimum(power, _FITTED_POWER))
    )
    weight, level, variance = (part[weight > 0] for part in (weight, level, variance))
    spread = np.clip(sparse, *np.percentile(sparse, [0.5, 99.5])).std()
    fit = partial(_fit, level / weight, variance / weight, weight)
    onset = _lowest(spread * _ONSETS, np.array([fit(onset)[0] for onset in spread * _ONSETS]))
    return Law(sign, *fit(onset)[1:], blur, ceiling)


def _lowest(x: NDArray, y: NDArray) -> float:
    """Return where the parabola through the lowest of some points and its neighbours is lowest."""
    near = np.clip(np.argmin(y), 1, len(x) - 2) + np.arange(-1, 2)
    slopes, middles = np.diff(y[near]) / np.diff(x[near]), (x[near][1:] + x[near][:-1]) / 2
    if not slopes[1] > slopes[0]:
        return float(x[np.argmin(y)])
    return float(np.clip(middles[0] - slopes[0] * np.ptp(middles) / np.ptp(slopes), x[0], x[-1]))


def _trend(brightness: NDArray, power: NDArray, samples: NDArray) -> float:
    """Return the covariance of the two over its standard error in a Gaussian background."""
    if not samples.any():
        return 0.0
    offset = brightness - np.average(brightness, weights=samples)
    power = np.minimum(power, _TESTED_POWER)
    error = np.average(power, weights=samples) * np.sqrt(2 * np.sum(samples * offset**2))
    return float(np.sum(samples * offset * power) / error) if error > 0 else 0.0


def _fit(
    level: NDArray, variance: NDArray, weight: NDArray, onset: float
) -> tuple[float, float, float, float]:
    """Return the deviance of the likeliest law with this onset, and its three numbers."""
    terms = np.column_stack([np.ones(len(level)), np.maximum(level - onset, 0) ** 2])
    model = np.maximum(variance, _LEAST_QUIET)
    for _ in range(3):
        scale = np.sqrt(weight) / model
        fit = np.linalg.lstsq(terms * scale[:, None], variance * scale)[0]
        fit = np.maximum(fit, [_LEAST_QUIET, 0])
        model = terms @ fit
    return float(weight @ (variance / model + np.log(model))), float(fit[0]), float(fit[1]), onset
