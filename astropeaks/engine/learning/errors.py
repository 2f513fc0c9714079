"""How well the bright stars are subtracted: the noise of their photons, and the model's error."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import nnls

from astropeaks.engine.extraction.rounds import Extraction
from astropeaks.engine.learning.locus import LEAST_STARS
from astropeaks.engine.model import DEFAULT_DOUBT
from astropeaks.engine.rivals.blends import INEXACT

# The stamps of a profile are interpolated to about this share of its peak.
LEAST_DOUBT = 0.005

# The residual is read on circles of these radii, in FWHM, about so many stars.
_RADII, _MOST_STARS = np.array([1.0, 1.6]), 30

# It takes so many stars to show that a profile is exact.
_WITNESSES = 80

# The errors of models have heavy tails, so the doubt is this many times their typical size.
_TAILS = 1.5

# Photons are measured where a star's light is this many times the noise of a pixel.
_LIT, _LEAST_LIT = 15.0, 200

# About so many of them are read, and a quarter as many of any light, which show the noise below.
_SAMPLES = 20_000

# Pixels are pooled by octaves of their light, and a pool needs so many for its median.
_LEAST_POOLED = 20

# They are believed at this many standard errors, so that stars without them get exactly none.
_CLEAR = 3.0


def photon_variance(trials: Sequence[Extraction]) -> float | None:
    """Return the variance that a unit of light adds, from how rough the residual is under it.

    That is the sum of three parts: the background's is constant, the photons' grows with the
    light, and the model's with its square.
    """
    unit = trials[0].fit.frame.scale
    samples = (_roughness(t, _SAMPLES // len(trials)) * (t.fit.frame.scale / unit) for t in trials)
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
    return float(fit[2] / sizes[2] * unit) if without**2 - misfit**2 > _CLEAR**2 else 0.0


def _roughness(trial: Extraction, most: int) -> NDArray:
    """Return the light, the noise and the finest part of the residual, in squares of 2 by 2."""
    scene = trial.fit.scene
    light, rms = scene.data - scene.residual, trial.limit * np.float32(trial.fit.filter.fine_share)
    lit = np.flatnonzero(light[:-1] > _LIT * rms[:-1])
    others = np.arange(0, light[:-1].size, 1 + 2 * (2 * light.size // most + 1))
    y, x = np.divmod(np.r_[lit[:: 1 + lit.size // most], others], light.shape[1])
    square = y[:, None] + [0, 0, 1, 1], np.minimum(x[:, None] + [0, 1, 0, 1], light.shape[1] - 1)
    # The error of a well-sampled model is smooth, and hardly shows in this difference.
    mixed = scene.residual[square] @ [0.5, -0.5, -0.5, 0.5]
    mean = np.maximum(light[square].mean(axis=1), 0)
    return np.array([mean, rms[y, x], mixed])[:, ~scene.bad[square].any(axis=1) & (rms[y, x] > 0)]


def doubt_of(trials: Sequence[Extraction], stars: NDArray, photons: float) -> float:
    """Return the share of its amplitude that a star leaves; `stars` are of dtype SPOT."""
    if len(stars) < LEAST_STARS:
        return DEFAULT_DOUBT
    count, stars = len(stars), stars[np.argsort(-stars["snr"], kind="stable")[:_MOST_STARS]]
    circle = np.outer(_RADII, np.exp(2j * np.pi * np.arange(10) / 10)).ravel()
    reach, left, noise = (1 + np.abs(circle) ** 2) ** -2, [], []
    for n in np.unique(stars["frame"]):
        fit, own = trials[n].fit, stars[stars["frame"] == n]
        sources, scene = fit.entries.take(own["entry"]), fit.scene
        places = (sources["x"] + 1j * sources["y"])[:, None] + circle * fit.template.major
        filtered, rms, data = (
            ndimage.map_coordinates(image, [places.imag, places.real], order=1, output=float)
            for image in (scene.filtered, scene.clutter, scene.data)
        )
        variance = rms**2 + photons / fit.frame.scale * fit.filter.gain**2 * np.maximum(data, 0)
        scale = (sources["amplitude"][:, None] * reach) ** 2
        left.append((filtered**2 / scale).ravel())
        noise.append((variance / scale).ravel())
    squares, chance = np.concatenate(left), np.concatenate(noise)
    trials_ = np.geomspace(LEAST_DOUBT / _TAILS, DEFAULT_DOUBT, 40)[:, None]
    # Each trial value is judged by the places that can tell it from none.
    weights = trials_**2 / (trials_**2 + chance)
    beyond = np.sum(weights * (squares > 1.64 * (chance + trials_**2)), axis=1) / weights.sum(
        axis=1
    )
    measured = trials_[np.argmax(np.r_[beyond[:-1] <= 0.25, True]), 0]
    # A profile is known no better than its stars show it, and a few are fitted too well.
    unseen = max(2 / stars["snr"][LEAST_STARS - 1], 2 * DEFAULT_DOUBT / count)
    unseen = max(unseen, INEXACT * (count < _WITNESSES))
    return float(min(np.hypot(_TAILS * measured, unseen), DEFAULT_DOUBT))
