"""How well the bright stars are subtracted: the noise of their photons, and the model's error."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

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

# The noise that is subtracted may be too high, which leaves dim pixels this many times too little.
_GROWTH = 1.5

# They are believed at this many standard errors, so that stars without them get exactly none.
_CLEAR = 3.0


def photon_variance(trials: Sequence[Extraction]) -> float | None:
    """Return the variance that a unit of light adds, from how rough the residual is under it."""
    unit = trials[0].fit.frame.scale
    light, excess = np.hstack([_excess(t) * (t.fit.frame.scale / unit) for t in trials])
    if len(excess) < _LEAST_LIT:
        return None
    # Neighbouring differences share pixels, so chance moves the count by about the root of all.
    if np.count_nonzero(excess > 0) - len(excess) / 2 <= _CLEAR * np.sqrt(len(excess)):
        return 0.0
    # What grows faster than the light is the error of the model, so the dimmer half sets a limit.
    dim = np.median(excess[light <= np.median(light)])
    return float(np.clip(_GROWTH * dim, 0, np.median(excess))) * unit


def _excess(trial: Extraction) -> NDArray:
    """Return the light of the lit pixels, and their variance beyond the noise for a unit of it."""
    scene = trial.fit.scene
    light, rms = scene.data - scene.residual, trial.limit * np.float32(trial.fit.filter.fine_share)
    y, x = np.divmod(np.flatnonzero(light[:-1] > _LIT * rms[:-1]), light.shape[1])
    square = y[:, None] + [0, 0, 1, 1], np.minimum(x[:, None] + [0, 1, 0, 1], light.shape[1] - 1)
    # The error of a well-sampled model is smooth, and hardly shows in this difference.
    mixed = (scene.residual[square] @ [0.5, -0.5, -0.5, 0.5]) ** 2
    mean = np.maximum(light[square].mean(axis=1), 1e-30)
    # Half of the squares of a Gaussian are under 0.455 of its variance.
    excess = (mixed / 0.455 - rms[y, x].astype(float) ** 2) / mean
    return np.array([mean, excess])[:, ~scene.bad[square].any(axis=1)]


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
