"""Cut out of a fit the stamps on which its peaks are tested for cosmic rays."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.rivals import hits
from astropeaks.engine.rivals.hits import Cutouts
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.stamps import flat_boxes, flat_pixel

# The neighbours may be galaxies, of whose light a fit of points leaves at least this share.
_NOT_POINTS = 0.2


def whole_stamps(fit: Fit, peaks: NDArray, half: int) -> NDArray:
    """Cut out the image with all its sources. Under a cosmic ray lies what they put there."""
    out, gaps = _stamps(len(peaks), half), fit.frame.bad.ravel()
    _cut_whole(*_flat_images(fit), gaps, *_boxes(fit, peaks, half), peaks[:, 0] < 0, out)
    return out.reshape(len(peaks), 2 * half + 1, -1)


def cut_out(fit: Fit, peaks: NDArray, is_fitted: NDArray, half: int) -> Cutouts:
    """Cut out each peak without its neighbours, with the errors of those pixels."""
    place, model, count = places_of(peaks), fit.model, len(peaks)
    star = fit.template.stamps(np.column_stack([np.ones(count), peaks[:, 1:]]), half)
    noise, confused = (nearest(i, place) for i in (fit.background.noise, fit.background.confused))
    rms, photons = noise.astype(float) / fit.filter.gain, model.photon_variance / fit.frame.scale
    # Stars that are not fitted give the pixels about the scatter that they give amplitudes.
    variance = rms**2 + np.maximum(confused**2 - noise**2, 0) + (hits.PEAK_ERROR * peaks[:, 0]) ** 2
    # Among few photons, a high pixel brings noise of its own. What skews the pixels beyond the
    # measured photons is the warm ones themselves.
    per_unit = np.minimum(model.skewness * model.polarity * rms, photons or np.inf)
    each = np.column_stack([peaks[:, 0], is_fitted, variance, per_unit])
    own, error = _stamps(count, half), _stamps(count, half)
    unlike = max(2 * model.psf_error, _NOT_POINTS)
    images, stars = _flat_images(fit), star.reshape(count, -1)
    _cut_own(*images, *_boxes(fit, peaks, half), photons, unlike, each, stars, own, error)
    own -= _local_sky(own, stars, np.abs(peaks[:, :1]), error)
    own[error == np.inf] = 0
    offset = place - (np.floor(place.real + 0.5) + 1j * np.floor(place.imag + 0.5))
    stamps = (
        own.reshape(star.shape),
        error.reshape(star.shape),
        star,
        whole_stamps(fit, peaks, half + 1),
    )
    return Cutouts(*stamps, np.abs(peaks[:, 0]), offset)


def _flat_images(fit: Fit) -> tuple[NDArray, NDArray, NDArray]:
    return fit.residual.ravel(), fit.light.ravel(), fit.bad.ravel()


def _stamps(count: int, half: int) -> NDArray:
    return np.empty((count, (2 * half + 1) ** 2), np.float32)


def _boxes(fit: Fit, peaks: NDArray, half: int) -> tuple[NDArray, NDArray]:
    return flat_boxes(fit.bad.shape, peaks[:, 1], peaks[:, 2], half)


@compiled
def _cut_whole(
    residual: NDArray,
    light: NDArray,
    bad: NDArray,
    gaps: NDArray,
    middles: NDArray,
    box: NDArray,
    is_hole: NDArray,
    out: NDArray,
) -> None:
    for n in range(len(out)):
        for m in range(len(box)):
            k = flat_pixel(middles[n] + box[m], len(bad))
            value = light[k] + residual[k]
            if bad[k]:
                value = np.float32(np.nan) if gaps[k] else light[k]
            out[n, m] = -value if is_hole[n] else value


@compiled
def _cut_own(
    residual: NDArray,
    light: NDArray,
    bad: NDArray,
    middles: NDArray,
    box: NDArray,
    photons: float,
    unlike: float,
    peaks: NDArray,
    stars: NDArray,
    own: NDArray,
    error: NDArray,
) -> None:
    """Write each peak's own light and its rms; the neighbours' is `unlike` their model by a share.

    A row of `peaks` is the amplitude, 1 if that is subtracted, the variance of a pixel, and what a
    unit of the peak's own light adds to that.
    """
    for n in range(len(peaks)):
        sign = 1.0 if peaks[n, 0] > 0 else -1.0
        for m in range(len(box)):
            k, star = flat_pixel(middles[n] + box[m], len(bad)), stars[n, m] * abs(peaks[n, 0])
            value = sign * residual[k] + star * peaks[n, 1]
            others = abs(light[k] - sign * star * peaks[n, 1])
            variance = peaks[n, 2] + others * (photons + unlike * unlike * others)
            # Half is the star's, or the empty pixels of a faint one would make a track of the rest.
            variance += max(sign * peaks[n, 3], 0.0) * (max(value, 0.0) + star) / 2
            own[n, m], error[n, m] = value, np.inf if bad[k] else np.sqrt(variance)


def _local_sky(own: NDArray, stars: NDArray, heights: NDArray, error: NDArray) -> NDArray:
    """Return the level on the rim of each flat stamp, as far as the sky is clearly off there."""
    rim = _rim(math.isqrt(own.shape[1]))
    own, stars, error = (part.take(rim, axis=1) for part in (own, stars, error))
    good, rows = error < np.inf, np.arange(len(own))
    # Neighbours that are not yet fitted raise some of the rim.
    rank = 2 * good.sum(axis=1) // 5
    level = np.sort(np.where(good, own - stars * heights.astype(np.float32), np.inf))[rows, rank]
    is_off = (np.abs(level) > np.sort(error)[rows, rank]) & (rank >= 2)
    return np.where(is_off, level, np.float32(0))[:, None]


@cache
def _rim(side: int) -> NDArray:
    return np.flatnonzero(np.pad(np.zeros((side - 2,) * 2), 1, constant_values=1))
