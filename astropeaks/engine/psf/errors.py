"""How well the bright stars are subtracted: the noise of their photons, and the model's error."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.model import DEFAULT_PSF_ERROR
from astropeaks.engine.psf.locus import LEAST_STARS
from astropeaks.numerics.convolution import correlate_at
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.shrinkage import believed

# The stamps of a profile are interpolated to about this share of its peak.
LEAST_PSF_ERROR = 0.005

# The residual is read on circles of these radii, in FWHM, about so many stars.
_RADII, _MOST_STARS = np.array([1.0, 1.6]), 40
_DIRECTIONS = np.exp(2j * np.pi * np.arange(12) / 12)

# The errors of models have heavy tails, so the PSF's error is this many times their typical size.
_TAILS = 1.5

# Photons are measured where a star's light is this many times the noise of a pixel.
_LIT, _LEAST_LIT = 15.0, 200

# About so many of them are read, and a quarter as many of any light, which show the noise below.
_SAMPLES = 20_000

# Pixels are pooled by octaves of their light, and a pool needs so many for its median.
_LEAST_POOLED = 20

# They are believed at this many standard errors, so that stars without them get exactly none.
_CLEAR = 3.0


def photon_variance(fits: Sequence[Fit]) -> float | None:
    """Return the variance that a unit of light adds, from how rough the residual is under it.

    That is the sum of three parts: the background's is constant, the photons' grows with the
    light, and the model's with its square.
    """
    unit = fits[0].frame.scale
    samples = (_roughness(fit, _SAMPLES // len(fits)) * (fit.frame.scale / unit) for fit in fits)
    light, rms, mixed = np.hstack(list(samples))
    if np.count_nonzero(light > _LIT * rms) < _LEAST_LIT:
        return None
    octave = np.log2(np.maximum(light / rms, 1)).astype(int)
    pools = [pool for n in np.unique(octave) if (pool := octave == n).sum() >= _LEAST_POOLED]
    # Half of the squares of a Gaussian are under 0.455 of its variance.
    values = np.array([light / rms**2, (light / rms) ** 2, (mixed / rms) ** 2 / 0.455])
    linear, square, variance = np.transpose([np.median(values[:, p], axis=1) for p in pools])
    # Such a median is known to 2.3 / √n, and neighbouring differences share pixels.
    error = variance * np.hypot(3.5 / np.sqrt([pool.sum() for pool in pools]), 0.05)
    if len(pools) < 3 or not error.all():
        return 0.0
    terms = np.column_stack([np.ones(len(pools)), square, linear]) / error[:, None]
    sizes = np.linalg.norm(terms, axis=0)
    (fit, misfit), (_, without) = (nnls((terms / sizes)[:, :n], variance / error) for n in (3, 2))
    return float(fit[2] / sizes[2] * unit * believed(without**2 - misfit**2, _CLEAR**2))


def _roughness(fit: Fit, most: int) -> NDArray:
    """Return the light, the noise and the finest part of the residual, in squares of 2 by 2."""
    light, rms = fit.light, fit.background.noise * np.float32(fit.filter.fine_share)
    lit = np.flatnonzero(light[:-1] > _LIT * rms[:-1])
    others = np.arange(0, light[:-1].size, 1 + 2 * (2 * light.size // most + 1))
    y, x = np.divmod(np.r_[lit[:: 1 + lit.size // most], others], light.shape[1])
    square = y[:, None] + [0, 0, 1, 1], np.minimum(x[:, None] + [0, 1, 0, 1], light.shape[1] - 1)
    # The error of a well-sampled model is smooth, and hardly shows in this difference.
    mixed = fit.residual[square] @ [0.5, -0.5, -0.5, 0.5]
    mean = np.maximum(light[square].mean(axis=1), 0)
    return np.array([mean, rms[y, x], mixed])[:, ~fit.bad[square].any(axis=1) & (rms[y, x] > 0)]


def psf_error(fits: Sequence[Fit], stars: NDArray, photons: float) -> float:
    """Return the share of its amplitude that a star leaves; `stars` are of dtype STAR."""
    if len(stars) < LEAST_STARS:
        return DEFAULT_PSF_ERROR
    count = np.minimum(2 * stars["weight"], 1).sum()
    stars = stars[np.argsort(-stars["snr"], kind="stable")[:_MOST_STARS]]
    parts = [_left_by(fit, stars[stars["frame"] == n], photons) for n, fit in enumerate(fits)]
    squares, chance, prior = np.hstack(parts)
    trials = np.geomspace(LEAST_PSF_ERROR / _TAILS, DEFAULT_PSF_ERROR, 20)
    # Each trial value is judged by the places that can tell it from none.
    variance = chance + trials[:, None] ** 2
    weights = prior * trials[:, None] ** 2 / variance
    # A fifth of the squares of a Gaussian are beyond 1.64 of its variance. The step is softened.
    beyond = np.sum(weights / (1 + (1.64 * variance / (squares + 1e-30)) ** 4), axis=1)
    beyond = np.minimum.accumulate(beyond / weights.sum(axis=1))
    measured = np.exp(np.interp(-0.25, -beyond, np.log(trials)))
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
