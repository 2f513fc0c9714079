"""Find the cosmic rays and hot pixels among a fit's peaks. Only here are pixels masked."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import central_stamp
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.cutouts import cut_out, whole_stamps
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.model import DEFAULT_PSF_ERROR
from astropeaks.engine.rivals import hits
from astropeaks.engine.rivals.dipoles import are_lobes
from astropeaks.engine.rivals.tracks import pixels_of_tracks, track_evidence
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.stamps import cut_stamps

# Limits to the cost by which cosmic rays are rarer than stars. It is counted as if so many more
# stars had been seen.
_LEAST_ODDS, _MOST_ODDS, _PRIOR_STARS = -4.0, 10.0, 20.0

# One that passes for a star is as bad as so many stars that are missed.
_FALSE_ROW = 6.0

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
    near = whole_stamps(fit, peaks, 2 + int(profile.fwhm / 4))
    is_sharp = hits.are_sharp(near, np.abs(peaks[:, 0]), noise, shoulders) & ~is_lobe
    is_suspect, fitted = is_sharp.copy(), np.flatnonzero(is_fitted & ~is_sharp)
    if len(fitted):
        is_suspect[fitted] = _leave_odd_pixels(fit, peaks[fitted], noise[fitted], half)
    if not (some := np.flatnonzero(is_suspect)).size:
        return Cosmics(excess, np.zeros(0, np.intp))
    cutouts, odds = cut_out(fit, peaks[some], is_fitted[some], half), fit.odds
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
