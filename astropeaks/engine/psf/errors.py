"""The PSF model's error, from what the bright stars leave."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.model import DEFAULT_PSF_ERROR
from astropeaks.engine.psf.locus import LEAST_STARS
from astropeaks.numerics.convolution import correlate_at
from astropeaks.numerics.interpolation import nearest

# The stamps of a profile are interpolated to about this share of its peak.
LEAST_PSF_ERROR = 0.005

# The residual is read on circles of these radii, in FWHM, about so many stars.
_RADII, _MOST_STARS = np.array([1.0, 1.6]), 40
_DIRECTIONS = np.exp(2j * np.pi * np.arange(12) / 12)

# The errors of models have heavy tails, so the PSF's error is this many times their typical size.
_TAILS = 1.8

# Their distribution has so many degrees of freedom, and so many places about a star share one.
_FREEDOM, _PLACES_PER_SAMPLE = 4.0, 6.0


def psf_error(fits: Sequence[Fit], stars: NDArray, photons: float) -> float:
    """Return the share of its amplitude that a star leaves; `stars` are of dtype STAR."""
    if len(stars) < LEAST_STARS:
        return DEFAULT_PSF_ERROR
    count = np.minimum(2 * stars["weight"], 1).sum()
    stars = stars[np.argsort(-stars["snr"], kind="stable")[:_MOST_STARS]]
    parts = [_left_by(fit, stars[stars["frame"] == n], photons) for n, fit in enumerate(fits)]
    squares, chance, prior = np.hstack(parts)
    trials = np.geomspace(LEAST_PSF_ERROR / _TAILS, DEFAULT_PSF_ERROR, 20)
    # The likelihood is Student's, as some places have a neighbour that is not yet fitted.
    variance = chance + trials[:, None] ** 2
    costs = (np.log(variance) + (_FREEDOM + 1) * np.log1p(squares / (_FREEDOM * variance))) @ prior
    belief = np.exp((costs.min() - costs) / 2 / _PLACES_PER_SAMPLE)
    measured = np.exp(np.average(np.log(trials), weights=belief))
    # A profile is known no better than its stars show it, and a few are fitted too well.
    unseen = max(2 / stars["snr"][LEAST_STARS - 1], 2 * DEFAULT_PSF_ERROR / count)
    return float(min(np.hypot(_TAILS * measured, unseen), DEFAULT_PSF_ERROR))


def _left_by(fit: Fit, stars: NDArray, photons: float) -> NDArray:
    """Return the squared residual and its noise on circles, as PSF errors, and their weights."""
    sources, fwhm, kernel = (
        fit.sources[stars["entry"]],
        fit.model.profile.widths[0],
        fit.filter.kernel,
    )
    place = places_of(sources)[:, None]
    points = place + fwhm * np.outer(_RADII, _DIRECTIONS).ravel()
    rows, columns = (np.floor(axis + 0.5).astype(np.int64) for axis in (points.imag, points.real))
    kernel = np.pad(kernel, [((max(kernel.shape) - side) // 2,) * 2 for side in kernel.shape])
    flipped = np.ascontiguousarray(kernel[::-1, ::-1], np.float32)
    filtered = correlate_at(fit.residual, flipped, rows.ravel(), columns.ravel()).reshape(
        rows.shape
    )
    variance = nearest(fit.background.confused, place).astype(float) ** 2
    variance = variance + photons / fit.frame.scale * fit.filter.gain**2 * np.maximum(
        nearest(fit.light, points), 0
    )
    scale = (sources[:, :1] / (1 + np.abs(columns + 1j * rows - place) ** 2 / fwhm**2) ** 2) ** 2
    weight = stars["weight"][:, None] * ~nearest(fit.bad, points) + 1e-9
    return np.reshape([filtered**2 / scale, variance / scale, weight], (3, -1))
