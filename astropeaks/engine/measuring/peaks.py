"""Gather a fit's sources and the peaks that it leaves, and put each to its rivals."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.partial import touch_gap
from astropeaks.engine.fitting.cosmics import find_cosmics
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.rounds import SOURCE_LEVEL
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.describing import depth_of, describe, detection_error
from astropeaks.engine.measuring.joining import NO_PIECES, Pieces, lose_pieces
from astropeaks.engine.measuring.measurements import (
    as_sources,
    measure_fitted,
    measure_pixels,
    measure_residual,
    measure_structure,
    measure_unfitted,
    measured_places,
)
from astropeaks.engine.measuring.record import blank
from astropeaks.engine.rivals.contest import misfit_of
from astropeaks.engine.rivals.dipoles import are_lobes
from astropeaks.engine.rivals.names import HIT, STRUCTURE, TRAIL
from astropeaks.engine.rivals.trails import trail
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.neighbours import pairs_within

# With less of its squared profile on good pixels, a source is more guessed than seen.
_LEAST_COVERAGE = 0.3

# With less than this, not even a given position has a flux.
_LEAST_SEEN = 1e-4

# Closer than this many FWHM, sources overlap in the filtered image.
_BLEND = 2.5

# Below this S/N no rival can be told from the noise.
_LEAST_JUDGED = 3.0


def all_peaks(fit: Fit, floor: float) -> NDArray:
    """Describe the sources, and the fainter peaks that may reach an S/N.

    The peaks that lost to a rival are among them, with an S/N of -∞.
    """
    frame, signs = fit.frame, (1.0, -1.0) if fit.model.both_signs else (1.0,)
    white = fit.whitened(fit.sources)
    fitted, saturated = measure_fitted(fit, white), measure_unfitted(fit, fit.saturated)
    saturated["subtracted"], hits = fit.saturated[:, 0], measure_unfitted(fit, fit.hits)
    saturated["height"] = fit.tops.ceiling if fit.tops else 0.0
    hits["lost"], hits["rival"], hits["evidence"] = 1, HIT, fit.hit_evidence
    has_noise = frame.noisy or frame.error is not None
    left = [
        _without_cosmics(fit, measure_residual(fit, floor, sign)) for sign in signs if has_noise
    ]
    structure = [_structure(fit, floor, sign) for sign in signs if fit.background.weights]
    measurements = np.concatenate([fitted, saturated, hits, *left, *structure])
    is_saturated = np.zeros(len(measurements), bool)
    is_saturated[len(fitted) : len(fitted) + len(saturated)] = True
    _lose_struck(fit, measurements[: len(fitted)])
    _contest(fit, measurements, np.flatnonzero(~is_saturated & (measurements["lost"] == 0)))
    snr = _snr(fit, measurements)
    pieces = lose_pieces(fit, measurements, snr)
    wanted = (measurements["seen"] >= _LEAST_COVERAGE) & (
        fit.model.both_signs | (measurements["sign"] > 0)
    )
    rows = np.flatnonzero(wanted & (depth_of(measurements, frame) >= -0.5))
    peaks = describe(fit, white, measurements, rows, pieces)
    # A piece is not counted as lost if it would have been too faint anyway.
    is_piece = (measurements["lost"] > 0) & (snr > 0)
    peaks["bare_snr"] = np.where(is_piece[rows], snr[rows], peaks["bare_snr"])
    if structure:
        own = rows >= len(measurements) - sum(map(len, structure))
        factor = fit.background.factor_at(measured_places(measurements)[rows[own]])
        peaks["bare_snr"][own], peaks["noise"][own] = (
            peaks["bare_snr"][own] * factor,
            peaks["noise"][own] / factor,
        )
    explained = peaks["bare_snr"] ** 2 - np.maximum(peaks["snr"], 0) ** 2
    peaks["evidence"] = np.minimum(
        np.where(measurements["evidence"][rows] > 0, measurements["evidence"][rows], explained),
        1e30,
    )
    peaks["flags"] |= _are_blended(fit, measurements, pieces)[rows] * Flag.BLENDED
    if fit.model.both_signs:
        peaks["flags"] |= _are_dipoles(fit, measurements)[rows] * Flag.DIPOLE
    _flag_saturated(peaks, fit, is_saturated[rows])
    return peaks


def troughs_of(fit: Fit, floor: float) -> NDArray:
    """Describe the residual's minima as if they were peaks."""
    measurements = _without_cosmics(fit, measure_residual(fit, floor, -1.0))
    _contest(fit, measurements, np.flatnonzero(measurements["lost"] == 0))
    rows = np.flatnonzero(
        (measurements["seen"] >= _LEAST_COVERAGE) & (depth_of(measurements, fit.frame) >= -0.5)
    )
    troughs = describe(fit, fit.residual, measurements, rows, NO_PIECES)
    troughs["amplitude"] *= -1
    return troughs


def pieces_of(fit: Fit) -> tuple[NDArray, NDArray]:
    """Return the fitted sources that are pieces of others, and those others."""
    measurements = measure_fitted(fit, fit.whitened(fit.sources))
    _contest(fit, measurements, np.arange(len(measurements)))
    pieces = lose_pieces(fit, measurements, _snr(fit, measurements))
    return pieces.piece, pieces.source


def held_peaks(fit: Fit, count: int) -> NDArray:
    """Describe the first sources of a fit, which were held. Their S/N has their sign."""
    white, rows = fit.whitened(fit.sources), np.arange(count)
    measurements = measure_fitted(fit, white, count)
    around = fit.surroundings(fit.sources[:count], fit.neighbours())
    measurements["misfit"][:count] = misfit_of(around)
    peaks = describe(fit, white, measurements, rows, NO_PIECES)
    peaks["flags"] |= (
        _are_blended(fit, measurements, NO_PIECES)[:count] * Flag.BLENDED | Flag.FORCED
    )
    peaks["x_err"] = peaks["y_err"] = 0.0
    for name in ("snr", "bare_snr", "nu", "kappa") if not fit.model.both_signs else ():
        peaks[name] *= measurements["sign"][:count]
    blank(peaks, measurements["seen"][:count] < _LEAST_SEEN)
    return peaks


def forced_peaks(fit: Fit, pixels: NDArray) -> NDArray:
    """Describe whatever the fit left at some pixels (x, y)."""
    measurements, rows = measure_pixels(fit, *(pixels + fit.frame.pad).T), np.arange(len(pixels))
    _contest(fit, measurements, rows)
    peaks = describe(fit, fit.residual, measurements, rows, NO_PIECES)
    peaks["flags"] = peaks["flags"] & (Flag.MASKED | Flag.EDGE | Flag.NEAR_BRIGHT) | Flag.FORCED
    return peaks


def _structure(fit: Fit, floor: float, sign: float) -> NDArray:
    """Return the peaks that the local weights have taken away. Those on a ridge are a trail's."""
    measurements = measure_structure(fit, max(floor, SOURCE_LEVEL), sign)
    around = fit.surroundings(as_sources(measurements), fit.neighbours().take(np.zeros(0, int)))
    quiet = around.noise / fit.background.factor_at(around.place)
    ridge = trail(replace(around, filtered=around.plain, noise=quiet)).height
    measurements["lost"], measurements["rival"] = (
        1,
        np.where(ridge > around.height / 2, TRAIL, STRUCTURE),
    )
    return measurements


def _lose_struck(fit: Fit, measurements: NDArray) -> None:
    """Give up to the cosmic rays the fitted sources whose pixels they have taken."""
    some = np.flatnonzero(measurements["seen"] < _LEAST_COVERAGE)
    struck = some[
        ~nearest(fit.frame.bad, measured_places(measurements)[some])
        & nearest(fit.bad, measured_places(measurements)[some])
    ]
    measurements["lost"][struck], measurements["rival"][struck], measurements["seen"][struck] = (
        1,
        HIT,
        1.0,
    )


def _without_cosmics(fit: Fit, measurements: NDArray) -> NDArray:
    """Mark the faint cosmic rays among unfitted peaks, which are not worth masking."""
    noise = nearest(fit.background.noise, measured_places(measurements))
    some = np.flatnonzero(measurements["detector"] > _LEAST_JUDGED * noise)
    measurements["evidence"][some] = find_cosmics(
        fit, as_sources(measurements)[some], np.zeros(len(some), bool)
    )[0]
    hits = measurements["evidence"] > 0
    measurements["lost"][hits], measurements["rival"][hits] = 1, HIT
    return measurements


def _contest(fit: Fit, measurements: NDArray, rows: NDArray) -> None:
    """Enter the rivals' verdict on some rows, in which the fitted sources come first."""
    peaks = as_sources(measurements)
    # A source is told from its neighbours by the very place at which it is subtracted.
    fitted = np.flatnonzero(measurements["subtracted"][: len(fit.sources)])
    peaks[fitted, 1:] = fit.sources[fitted, 1:]
    if not len(rows):
        return
    around = fit.surroundings(peaks[rows], fit.neighbours())
    measurements["misfit"][rows] = misfit_of(around)
    if fit.model.rivals:
        is_judged = around.height > _LEAST_JUDGED * nearest(fit.background.noise, around.place)
        verdict = fit.judge(around.among(is_judged))
        for name, values in zip(("rival_height", "rival_variance", "rival"), verdict, strict=True):
            measurements[name][rows[is_judged]] = values


def _snr(fit: Fit, measurements: NDArray) -> NDArray:
    height = measurements["detector"] - measurements["rival_height"]
    return np.where(
        measurements["lost"] > 0,
        -np.inf,
        height * measurements["gain"] / detection_error(fit, measurements),
    )


def _are_blended(fit: Fit, measurements: NDArray, pieces: Pieces) -> NDArray:
    """Say which sources overlap with another that is no part of themselves."""
    is_source = measurements["subtracted"] != 0
    is_source[pieces.piece[pieces.share > 0]] = False
    sources, blended = np.flatnonzero(is_source), np.zeros(len(measurements), bool)
    places = measured_places(measurements)[sources]
    blended[sources[pairs_within(places, _BLEND * fit.filter.fwhm, places).centre]] = True
    return blended


def _are_dipoles(fit: Fit, measurements: NDArray) -> NDArray:
    """Say which sources have a like one of the other sign beside them."""
    sources, is_lobe = np.flatnonzero(measurements["subtracted"]), np.zeros(len(measurements), bool)
    rows = np.column_stack([measurements[name][sources] for name in ("subtracted", "x", "y")])
    is_lobe[sources] = are_lobes(rows, rows, fit.filter.fwhm)
    return is_lobe


def _flag_saturated(peaks: NDArray, fit: Fit, is_saturated: NDArray) -> None:
    if fit.tops is not None:
        x, y = peaks["x"] + fit.frame.pad, peaks["y"] + fit.frame.pad
        top = touch_gap(fit.tops.mask, x, y, 1) | is_saturated
        # The shape of what is left of it says nothing of the star.
        peaks["flags"][top] &= Flag.MASKED | Flag.EDGE | Flag.BLENDED
        peaks["flags"][top] |= Flag.SATURATED
        for name in ("kappa", "epsilon", "chi2"):
            peaks[name][is_saturated] = np.nan
        # What the pixels show of it is the ceiling.
        peaks["bare_snr"][is_saturated] = peaks["nu"][is_saturated]
