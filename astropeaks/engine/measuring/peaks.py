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
from astropeaks.engine.measuring.readings import (
    as_sources,
    places_read,
    read_fitted,
    read_pixels,
    read_residual,
    read_structure,
    read_unfitted,
)
from astropeaks.engine.measuring.record import blank
from astropeaks.engine.rivals.contest import judge, misfit_of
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
    white = fit.template.whitened(fit.residual) if len(fit.sources) else fit.residual
    fitted, saturated = read_fitted(fit, white), read_unfitted(fit, fit.saturated)
    saturated["subtracted"], hits = fit.saturated[:, 0], read_unfitted(fit, fit.hits)
    saturated["height"] = fit.tops.ceiling if fit.tops else 0.0
    hits["lost"], hits["rival"], hits["evidence"] = 1, HIT, fit.hit_evidence
    has_noise = frame.noisy or frame.error is not None
    left = [_without_cosmics(fit, read_residual(fit, floor, sign)) for sign in signs if has_noise]
    structure = [_structure(fit, floor, sign) for sign in signs if fit.background.weights]
    readings = np.concatenate([fitted, saturated, hits, *left, *structure])
    is_saturated = np.zeros(len(readings), bool)
    is_saturated[len(fitted) : len(fitted) + len(saturated)] = True
    _lose_struck(fit, readings[: len(fitted)])
    _contest(fit, readings, np.flatnonzero(~is_saturated & (readings["lost"] == 0)))
    snr = _snr(fit, readings)
    pieces = lose_pieces(fit, readings, snr)
    wanted = (readings["seen"] >= _LEAST_COVERAGE) & (fit.model.both_signs | (readings["sign"] > 0))
    rows = np.flatnonzero(wanted & (depth_of(readings, frame) >= -0.5))
    peaks = describe(fit, white, readings, rows, pieces)
    # A piece is not counted as lost if it would have been too faint anyway.
    is_piece = (readings["lost"] > 0) & (snr > 0)
    peaks["bare_snr"] = np.where(is_piece[rows], snr[rows], peaks["bare_snr"])
    if structure:
        own = rows >= len(readings) - sum(map(len, structure))
        factor = nearest(fit.background.factor, places_read(readings)[rows[own]])
        peaks["bare_snr"][own], peaks["noise"][own] = (
            peaks["bare_snr"][own] * factor,
            peaks["noise"][own] / factor,
        )
    explained = peaks["bare_snr"] ** 2 - np.maximum(peaks["snr"], 0) ** 2
    peaks["evidence"] = np.minimum(
        np.where(readings["evidence"][rows] > 0, readings["evidence"][rows], explained), 1e30
    )
    peaks["flags"] |= _are_blended(fit, readings, pieces)[rows] * Flag.BLENDED
    if fit.model.both_signs:
        peaks["flags"] |= _are_dipoles(fit, readings)[rows] * Flag.DIPOLE
    _flag_saturated(peaks, fit, is_saturated[rows])
    return peaks


def troughs_of(fit: Fit, floor: float) -> NDArray:
    """Describe the residual's minima as if they were peaks."""
    readings = _without_cosmics(fit, read_residual(fit, floor, -1.0))
    _contest(fit, readings, np.flatnonzero(readings["lost"] == 0))
    rows = np.flatnonzero(
        (readings["seen"] >= _LEAST_COVERAGE) & (depth_of(readings, fit.frame) >= -0.5)
    )
    troughs = describe(fit, fit.residual, readings, rows, NO_PIECES)
    troughs["amplitude"] *= -1
    return troughs


def pieces_of(fit: Fit) -> tuple[NDArray, NDArray]:
    """Return the fitted sources that are pieces of others, and those others."""
    readings = read_fitted(fit, fit.template.whitened(fit.residual))
    _contest(fit, readings, np.arange(len(readings)))
    pieces = lose_pieces(fit, readings, _snr(fit, readings))
    return pieces.piece, pieces.source


def held_peaks(fit: Fit, count: int) -> NDArray:
    """Describe the first sources of a fit, which were held. Their S/N has their sign."""
    white, rows = fit.template.whitened(fit.residual), np.arange(count)
    readings = read_fitted(fit, white, count)
    around = fit.surroundings(fit.sources[:count], fit.neighbours())
    readings["misfit"][:count] = misfit_of(around)
    peaks = describe(fit, white, readings, rows, NO_PIECES)
    peaks["flags"] |= _are_blended(fit, readings, NO_PIECES)[:count] * Flag.BLENDED | Flag.FORCED
    peaks["x_err"] = peaks["y_err"] = 0.0
    for name in ("snr", "bare_snr", "nu", "kappa") if not fit.model.both_signs else ():
        peaks[name] *= readings["sign"][:count]
    blank(peaks, readings["seen"][:count] < _LEAST_SEEN)
    return peaks


def forced_peaks(fit: Fit, pixels: NDArray) -> NDArray:
    """Describe whatever the fit left at some pixels (x, y)."""
    readings, rows = read_pixels(fit, *(pixels + fit.frame.pad).T), np.arange(len(pixels))
    _contest(fit, readings, rows)
    peaks = describe(fit, fit.residual, readings, rows, NO_PIECES)
    peaks["flags"] = peaks["flags"] & (Flag.MASKED | Flag.EDGE | Flag.NEAR_BRIGHT) | Flag.FORCED
    return peaks


def _structure(fit: Fit, floor: float, sign: float) -> NDArray:
    """Return the peaks that the local weights have taken away. Those on a ridge are a trail's."""
    readings = read_structure(fit, max(floor, SOURCE_LEVEL), sign)
    around = fit.surroundings(as_sources(readings), fit.neighbours().take(np.zeros(0, int)))
    quiet = around.noise / nearest(fit.background.factor, around.place)
    ridge = trail(replace(around, filtered=around.plain, noise=quiet)).height
    readings["lost"], readings["rival"] = 1, np.where(ridge > around.height / 2, TRAIL, STRUCTURE)
    return readings


def _lose_struck(fit: Fit, readings: NDArray) -> None:
    """Give up to the cosmic rays the fitted sources whose pixels they have taken."""
    some = np.flatnonzero(readings["seen"] < _LEAST_COVERAGE)
    struck = some[
        ~nearest(fit.frame.bad, places_read(readings)[some])
        & nearest(fit.bad, places_read(readings)[some])
    ]
    readings["lost"][struck], readings["rival"][struck], readings["seen"][struck] = 1, HIT, 1.0


def _without_cosmics(fit: Fit, readings: NDArray) -> NDArray:
    """Mark the faint cosmic rays among unfitted peaks, which are not worth masking."""
    noise = nearest(fit.background.noise, places_read(readings))
    some = np.flatnonzero(readings["detector"] > _LEAST_JUDGED * noise)
    readings["evidence"][some] = find_cosmics(
        fit, as_sources(readings)[some], np.zeros(len(some), bool)
    )[0]
    hits = readings["evidence"] > 0
    readings["lost"][hits], readings["rival"][hits] = 1, HIT
    return readings


def _contest(fit: Fit, readings: NDArray, rows: NDArray) -> None:
    """Enter the rivals' verdict on some rows, in which the fitted sources come first."""
    peaks = as_sources(readings)
    # A source is told from its neighbours by the very place at which it is subtracted.
    fitted = np.flatnonzero(readings["subtracted"][: len(fit.sources)])
    peaks[fitted, 1:] = fit.sources[fitted, 1:]
    if not len(rows):
        return
    around = fit.surroundings(peaks[rows], fit.neighbours())
    readings["misfit"][rows] = misfit_of(around)
    if fit.model.rivals:
        is_judged = around.height > _LEAST_JUDGED * nearest(fit.background.noise, around.place)
        verdict = judge(around.among(is_judged))
        for name, values in zip(("rival_height", "rival_variance", "rival"), verdict, strict=True):
            readings[name][rows[is_judged]] = values


def _snr(fit: Fit, readings: NDArray) -> NDArray:
    height = readings["detector"] - readings["rival_height"]
    return np.where(
        readings["lost"] > 0, -np.inf, height * readings["gain"] / detection_error(fit, readings)
    )


def _are_blended(fit: Fit, readings: NDArray, pieces: Pieces) -> NDArray:
    """Say which sources overlap with another that is no part of themselves."""
    is_source = readings["subtracted"] != 0
    is_source[pieces.piece[pieces.share > 0.5]] = False
    sources, blended = np.flatnonzero(is_source), np.zeros(len(readings), bool)
    places = places_read(readings)[sources]
    blended[sources[pairs_within(places, _BLEND * fit.filter.fwhm, places).centre]] = True
    return blended


def _are_dipoles(fit: Fit, readings: NDArray) -> NDArray:
    """Say which sources have a like one of the other sign beside them."""
    sources, is_lobe = np.flatnonzero(readings["subtracted"]), np.zeros(len(readings), bool)
    rows = np.column_stack([readings[name][sources] for name in ("subtracted", "x", "y")])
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
