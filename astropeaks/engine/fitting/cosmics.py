"""Find the cosmic rays and hot pixels among a fit's peaks. Only here are pixels masked."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import central_stamp
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.model import DEFAULT_PSF_ERROR
from astropeaks.engine.rivals import hits
from astropeaks.engine.rivals.dipoles import are_lobes
from astropeaks.engine.rivals.hits import Cutouts
from astropeaks.engine.rivals.tracks import pixels_of_tracks, track_evidence
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import cut_stamps, flat_boxes, flat_pixel

# Limits to the cost by which cosmic rays are rarer than stars. It is counted as if so many more
# stars had been seen.
_LEAST_ODDS, _MOST_ODDS, _PRIOR_STARS = -4.0, 10.0, 20.0

# One that passes for a star is as bad as so many stars that are missed.
_FALSE_ROW = 6.0

# The neighbours may be galaxies, of whose light a fit of points leaves at least this share.
_NOT_POINTS = 0.2

# Where no star has confirmed the PSF, the stars' shoulders may be this share of its own.
_UNCONFIRMED = 0.55


class Cosmics(NamedTuple):
    """The χ² by which each of some peaks is a cosmic ray, or 0, and the flat indices to mask."""

    evidence: NDArray
    pixels: NDArray


def find_cosmics(fit: Fit, peaks: NDArray, is_fitted: NDArray) -> Cosmics:
    """Test a list of peaks, of which some are subtracted, and the pixels on those."""
    model = fit.model
    if not (model.rivals and model.artefacts and model.detector and len(peaks)):
        return Cosmics(np.zeros(len(peaks)), np.zeros(0, np.intp))
    shoulders = hits.shoulders_of(central_stamp(model.profile, 1))
    shoulders = np.maximum(shoulders, 0) ** (1 - model.drift) ** -2
    shoulders *= np.interp(model.psf_error / DEFAULT_PSF_ERROR, [0.7, 1], [1, _UNCONFIRMED])
    is_lobe = np.zeros(len(peaks), bool)
    if model.both_signs:  # a hole beside a peak makes both sharper than any stars can be
        is_lobe = are_lobes(peaks, np.concatenate([peaks, fit.sources]), fit.filter.fwhm)

    def test(part: slice) -> Cosmics:
        return _tested(fit, peaks[part], is_fitted[part], is_lobe[part], shoulders)

    # The cost is understated, because every range repeats many small calls.
    return Cosmics(*map(np.concatenate, zip(*in_ranges(test, len(peaks), 150), strict=True)))


def _tested(
    fit: Fit,
    peaks: NDArray,
    is_fitted: NDArray,
    is_lobe: NDArray,
    shoulders: NDArray,
) -> Cosmics:
    """Test some of the peaks."""
    excess, profile = np.zeros(len(peaks)), fit.model.profile
    half = int(min(max(1.3 * profile.widths[0] + 1, 3), 12))
    noise = nearest(fit.background.noise, places_of(peaks)) / fit.filter.gain
    near = _whole(fit, peaks, 2 + int(profile.fwhm / 4))
    is_sharp = hits.are_sharp(near, np.abs(peaks[:, 0]), noise, shoulders) & ~is_lobe
    is_suspect, fitted = is_sharp.copy(), np.flatnonzero(is_fitted & ~is_sharp)
    if len(fitted):
        is_suspect[fitted] = _leave_odd_pixels(fit, peaks[fitted], noise[fitted], half)
    if not (some := np.flatnonzero(is_suspect)).size:
        return Cosmics(excess, np.zeros(0, np.intp))
    cutouts, odds = _cut_out(fit, peaks[some], is_fitted[some], half), fit.odds
    sharp, middles = np.flatnonzero(is_sharp[some]), places_of(peaks[some]) - cutouts.offset
    tested = cutouts.take(sharp)
    masked = hits.pixels_on_stars(cutouts, shoulders, profile.fwhm, fit.model.width_error)
    as_hit = hits.hit_evidence(tested, fit.model.width_error, odds)
    if (wins := np.flatnonzero(as_hit)).size:
        struck = hits.pixels_of_hits(tested.take(wins), shoulders)
        is_struck = struck.any(axis=(1, 2))
        masked[sharp[wins[is_struck]]], as_hit[wins[~is_struck]] = struck[is_struck], 0.0
    # Even if it is a hit, or its brightest pixels alone would be masked, and the rest be stars.
    evidence, lines = track_evidence(tested, profile.widths[1], odds)
    excess[some[sharp]] = np.maximum(as_hit, evidence)
    stamp, row, column = np.unravel_index(np.flatnonzero(masked), masked.shape)
    places = middles[stamp] + (column - half) + 1j * (row - half)
    if (tracks := evidence > 0).any():
        along = pixels_of_tracks(fit.residual + fit.light, middles[sharp[tracks]], lines[tracks])
        places = np.r_[places, along]
    pixels = (np.floor(axis + 0.5).astype(np.intp) for axis in (places.imag, places.real))
    return Cosmics(excess, np.ravel_multi_index(tuple(pixels), fit.bad.shape, mode="clip"))


def odds_of(n_stars: int, n_hits: int) -> float:
    """Return the cost by which cosmic rays are rarer than stars."""
    ratio = (n_stars + _PRIOR_STARS) / (_FALSE_ROW * n_hits + 1)
    return min(max(2 * np.log(ratio), _LEAST_ODDS), _MOST_ODDS)


def _leave_odd_pixels(fit: Fit, peaks: NDArray, noise: NDArray, half: int) -> NDArray:
    """Say which fitted peaks leave an outlier in the residual."""
    left = np.abs(cut_stamps(fit.residual, peaks[:, 1], peaks[:, 2], half)).max(axis=(1, 2))
    return left > hits.OUTLIER * np.maximum(noise, hits.PEAK_ERROR * np.abs(peaks[:, 0]))


def _whole(fit: Fit, peaks: NDArray, half: int) -> NDArray:
    """Cut out the image with all its sources. Under a cosmic ray lies what they put there."""
    out, gaps = _stamps(len(peaks), half), fit.frame.bad.ravel()
    _cut_whole(*_flat_images(fit), gaps, *_boxes(fit, peaks, half), peaks[:, 0] < 0, out)
    return out.reshape(len(peaks), 2 * half + 1, -1)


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


def _cut_out(fit: Fit, peaks: NDArray, is_fitted: NDArray, half: int) -> Cutouts:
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
    stamps = own.reshape(star.shape), error.reshape(star.shape), star, _whole(fit, peaks, half + 1)
    return Cutouts(*stamps, np.abs(peaks[:, 0]), offset)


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
