"""The noise of the stars' own photons, from how rough the residual is under them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from astropeaks.engine.fitting.fit import Fit
from astropeaks.numerics.shrinkage import believed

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
    # Stars that follow their model may be simulated without photons. Those that do not are real.
    needed = _CLEAR**2 / (1 + fit[1] / sizes[1] * square[-1] / variance[0])
    return float(fit[2] / sizes[2] * unit * believed(without**2 - misfit**2, max(needed, 1)))


def _roughness(fit: Fit, most: int) -> NDArray:
    """Return the light, the noise and the finest part of the residual, in squares of 2 by 2."""
    light, rms = fit.light, fit.background.noise * np.float32(fit.filter.fine_share)
    lit = np.flatnonzero(light[:-1] > _LIT * rms[:-1])
    others = np.arange(0, light[:-1].size, 1 + 2 * (2 * light.size // most + 1))
    pixels = np.concatenate([lit[:: 1 + lit.size // most], others])
    y, x = pixels // light.shape[1], pixels % light.shape[1]
    square = y[:, None] + [0, 0, 1, 1], np.minimum(x[:, None] + [0, 1, 0, 1], light.shape[1] - 1)
    # The error of a well-sampled model is smooth, and hardly shows in this difference.
    mixed = fit.residual[square] @ [0.5, -0.5, -0.5, 0.5]
    mean = np.maximum(light[square].mean(axis=1), 0)
    return np.array([mean, rms[y, x], mixed])[:, ~fit.bad[square].any(axis=1) & (rms[y, x] > 0)]
