"""Find the cosmic rays and hot pixels among a fit's peaks. Only here are pixels masked."""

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
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import cut_stamps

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
    image, is_lobe = fit.residual + fit.light, np.zeros(len(peaks), bool)
    if model.both_signs:  # a hole beside a peak makes both sharper than any stars can be
        is_lobe = are_lobes(peaks, np.concatenate([peaks, fit.sources]), fit.filter.fwhm)

    def test(part: slice) -> Cosmics:
        return _tested(fit, image, peaks[part], is_fitted[part], is_lobe[part], shoulders)

    # The cost is understated, because every range repeats many small calls.
    return Cosmics(*map(np.concatenate, zip(*in_ranges(test, len(peaks), 150), strict=True)))


def _tested(
    fit: Fit,
    image: NDArray,
    peaks: NDArray,
    is_fitted: NDArray,
    is_lobe: NDArray,
    shoulders: NDArray,
) -> Cosmics:
    """Test some of the peaks; `image` is the residual with all the sources."""
    excess, profile = np.zeros(len(peaks)), fit.model.profile
    half = int(min(max(1.3 * profile.widths[0] + 1, 3), 12))
    noise = nearest(fit.background.noise, places_of(peaks)) / fit.filter.gain
    near = _whole(fit, image, peaks, 2 + int(profile.fwhm / 4))
    is_sharp = hits.are_sharp(near, np.abs(peaks[:, 0]), noise, shoulders) & ~is_lobe
    is_suspect, fitted = is_sharp.copy(), np.flatnonzero(is_fitted & ~is_sharp)
    is_suspect[fitted] = _leave_odd_pixels(fit, peaks[fitted], noise[fitted], half)
    if not (some := np.flatnonzero(is_suspect)).size:
        return Cosmics(excess, np.zeros(0, np.intp))
    cutouts, odds = _cut_out(fit, image, peaks[some], is_fitted[some], half), fit.odds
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
        along = pixels_of_tracks(image, middles[sharp[tracks]], lines[tracks])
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


def _whole(fit: Fit, image: NDArray, peaks: NDArray, half: int) -> NDArray:
    """Cut out the image with all its sources. Under a cosmic ray lies what they put there."""
    _, x, y = peaks.T
    whole, bad = cut_stamps(image, x, y, half), cut_stamps(fit.bad, x, y, half)
    if (some := np.flatnonzero(bad.any(axis=(1, 2)))).size:
        light, gap = (cut_stamps(i, x[some], y[some], half) for i in (fit.light, fit.frame.bad))
        whole[some] = np.where(gap, np.float32(np.nan), np.where(bad[some], light, whole[some]))
    whole *= np.sign(peaks[:, :1, None], dtype=np.float32)
    return whole


def _cut_out(fit: Fit, image: NDArray, peaks: NDArray, is_fitted: NDArray, half: int) -> Cutouts:
    place, size = places_of(peaks), np.abs(peaks[:, 0])
    sign, height = (part[:, None, None].astype(np.float32) for part in (np.sign(peaks[:, 0]), size))
    residual, light, bad = (
        cut_stamps(i, peaks[:, 1], peaks[:, 2], half) for i in (fit.residual, fit.light, fit.bad)
    )
    star = fit.template.stamps(np.column_stack([np.ones(len(peaks)), peaks[:, 1:]]), half)
    model = star * height * is_fitted[:, None, None]
    own, others = sign * residual + model, np.abs(light - sign * model)
    noise, confused = (nearest(i, place) for i in (fit.background.noise, fit.background.confused))
    rms = (noise / np.float32(fit.filter.gain))[:, None, None]
    # Stars that are not fitted give the pixels about the scatter that they give amplitudes.
    variance = rms**2 + np.maximum(confused**2 - noise**2, 0)[:, None, None]
    variance = variance + (np.float32(hits.PEAK_ERROR) * height) ** 2
    variance = variance + others * np.float32(fit.model.photon_variance / fit.frame.scale)
    variance += (np.float32(max(2 * fit.model.psf_error, _NOT_POINTS)) * others) ** 2
    # Among few photons, a high pixel brings noise of its own.
    skewness = np.float32(fit.model.skewness * fit.model.polarity)
    per_unit = skewness * rms
    if fit.model.photon_variance:  # what else skews the pixels is the warm ones themselves
        per_unit = np.minimum(per_unit, np.float32(fit.model.photon_variance / fit.frame.scale))
    # Half of it is the star's, or the empty pixels of a faint one would make a track of the rest.
    variance += np.maximum(sign * per_unit, 0) * (np.maximum(own, 0) + star * height) / 2
    error = np.where(bad, np.float32(np.inf), np.sqrt(variance))
    own = np.where(bad, np.float32(0), own - _local_sky(own - star * height, error))
    offset = place - (np.floor(place.real + 0.5) + 1j * np.floor(place.imag + 0.5))
    return Cutouts(own, error, star, _whole(fit, image, peaks, half + 1), size, offset)


def _local_sky(left: NDArray, error: NDArray) -> NDArray:
    """Return the level on the rim of each stamp, as far as the sky is clearly off there."""
    rim = np.flatnonzero(hits.rim_of(left.shape[1]))
    left, error = (part.reshape(len(part), -1).take(rim, axis=1) for part in (left, error))
    good, rows = np.isfinite(error), np.arange(len(left))
    # Neighbours that are not yet fitted raise some of the rim.
    rank = 2 * good.sum(axis=1) // 5
    level = np.sort(np.where(good, left, np.inf))[rows, rank]
    is_off = (np.abs(level) > np.sort(error)[rows, rank]) & (rank >= 2)
    return np.where(is_off, level, np.float32(0))[:, None, None]
