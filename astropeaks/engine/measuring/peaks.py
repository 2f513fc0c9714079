"""The engine's result: measured peaks, in the image's own pixels and unit."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.partial import footprint_radius, touch_gap
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.fitting.cosmics import find_cosmics
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.ideal import ideal_source, local_scales
from astropeaks.engine.measuring.joining import NO_PIECES, Pieces, lose_pieces
from astropeaks.engine.measuring.photometry import photometry
from astropeaks.engine.measuring.readings import (
    as_sources,
    read_fitted,
    read_pixels,
    read_residual,
    read_unfitted,
)
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.contest import judge, misfit_of
from astropeaks.engine.rivals.names import HALO, HIT, NONE
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.moments import axes_of
from astropeaks.numerics.neighbours import pairs_within

PEAK = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("x_err", "f8"),
        ("y_err", "f8"),
        ("amplitude", "f8"),
        ("amplitude_err", "f8"),
        ("snr", "f8"),
        ("nu", "f8"),
        ("kappa", "f8"),
        ("epsilon", "f8"),
        ("noise", "f8"),  # amplitude_err without the error of any neighbour's model
        ("pixel_noise", "f8"),  # the local rms of a pixel
        ("roughness", "f8"),  # the factor in `noise` for a variance that varies from beam to beam
        ("bare_snr", "f8"),  # without what rivals and the neighbours' models take
        ("area", "f8"),  # the flux over the amplitude, in pixels
        *((name, "f8") for name in ("aperture_flux", "aperture_flux_err")),
        *((name, "f4") for name in ("chi2", "own_share", "fwhm", "ellipticity", "angle")),
        ("flags", "i4"),
        ("rival", "i4"),  # the index, in `RIVALS`, of the one that takes most
    ]
)

# With less of its squared profile on good pixels, a source is more guessed than seen.
_LEAST_COVERAGE = 0.3

# A shape is flagged when it is off by this many sigma, and by more than real PSFs vary.
_SHAPE_SIGMA, _SHAPE_SHARE = 4.0, 0.2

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
    hits["lost"], hits["rival"] = 1, HIT
    has_noise = frame.noisy or frame.error is not None
    left = [_without_cosmics(fit, read_residual(fit, floor, sign)) for sign in signs if has_noise]
    readings = np.concatenate([fitted, saturated, hits, *left])
    is_saturated = np.zeros(len(readings), bool)
    is_saturated[len(fitted) : len(fitted) + len(saturated)] = True
    _contest(fit, readings, np.flatnonzero(~is_saturated & (readings["lost"] == 0)))
    snr = _snr(fit, readings)
    pieces = lose_pieces(fit, readings, snr)
    wanted = (readings["seen"] >= _LEAST_COVERAGE) & (fit.model.both_signs | (readings["sign"] > 0))
    rows = np.flatnonzero(wanted & (_depth(readings, frame) >= -0.5))
    peaks = _describe(fit, white, readings, rows, pieces)
    # A piece is not counted as lost if it would have been too faint anyway.
    is_piece = (readings["lost"] > 0) & (readings["rival"] != HIT)
    peaks["bare_snr"] = np.where(is_piece[rows], snr[rows], peaks["bare_snr"])
    peaks["flags"] |= _are_blended(fit, readings, pieces)[rows] * Flag.BLENDED
    _flag_saturated(peaks, fit, is_saturated[rows])
    return peaks


def troughs_of(fit: Fit, floor: float) -> NDArray:
    """Describe the residual's minima as if they were peaks."""
    readings = _without_cosmics(fit, read_residual(fit, floor, -1.0))
    _contest(fit, readings, np.flatnonzero(readings["lost"] == 0))
    rows = np.flatnonzero(
        (readings["seen"] >= _LEAST_COVERAGE) & (_depth(readings, fit.frame) >= -0.5)
    )
    troughs = _describe(fit, fit.residual, readings, rows, NO_PIECES)
    troughs["amplitude"] *= -1
    return troughs


def forced_peaks(fit: Fit, pixels: NDArray) -> NDArray:
    """Describe whatever the fit left at some pixels (x, y)."""
    readings, rows = read_pixels(fit, *(pixels + fit.frame.pad).T), np.arange(len(pixels))
    _contest(fit, readings, rows)
    peaks = _describe(fit, fit.residual, readings, rows, NO_PIECES)
    peaks["flags"] = peaks["flags"] & (Flag.MASKED | Flag.EDGE | Flag.NEAR_BRIGHT) | Flag.FORCED
    return peaks


def _places(readings: NDArray) -> NDArray:
    return readings["x"] + 1j * readings["y"]


def _without_cosmics(fit: Fit, readings: NDArray) -> NDArray:
    """Mark the faint cosmic rays among unfitted peaks, which are not worth masking."""
    noise = nearest(fit.background.noise, _places(readings))
    some = np.flatnonzero(readings["detector"] > _LEAST_JUDGED * noise)
    hits = some[find_cosmics(fit, as_sources(readings)[some], np.zeros(len(some), bool)).is_hit]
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


def _variances(fit: Fit, readings: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance of a lone amplitude in some noise, and that which the rivals add."""
    disturbed = noise**2 + readings["misfit"] + readings["photons"]
    return disturbed, readings["rival_variance"] / fit.filter.height_noise**2


def _error(fit: Fit, readings: NDArray) -> NDArray:
    """Return the rms by which each peak is detected."""
    own, rivals = _variances(
        fit, readings, nearest(fit.background.noise, _places(readings)).astype(float)
    )
    return np.sqrt(own * np.minimum(readings["detection_cost"], 1e6) + rivals)


def _snr(fit: Fit, readings: NDArray) -> NDArray:
    height = readings["detector"] - readings["rival_height"]
    return np.where(
        readings["lost"] > 0, -np.inf, height * readings["gain"] / _error(fit, readings)
    )


def _are_blended(fit: Fit, readings: NDArray, pieces: Pieces) -> NDArray:
    """Say which sources overlap with another that is no part of themselves."""
    is_source = readings["subtracted"] != 0
    is_source[pieces.piece[pieces.share > 0.5]] = False
    sources, blended = np.flatnonzero(is_source), np.zeros(len(readings), bool)
    places = _places(readings)[sources]
    blended[sources[pairs_within(places, _BLEND * fit.filter.fwhm, places).centre]] = True
    return blended


@np.errstate(over="ignore")  # an amplitude may exceed the largest number where no pixel does
def _describe(fit: Fit, white: NDArray, every: NDArray, rows: NDArray, pieces: Pieces) -> NDArray:
    frame, filter_, readings = fit.frame, fit.filter, every.take(rows)
    x, y, gain = readings["x"], readings["y"], readings["gain"]
    noise, confused = (
        nearest(image, _places(readings)).astype(float)
        for image in (fit.background.noise, fit.background.confused)
    )
    plain, error = noise / np.sqrt(np.maximum(readings["seen"], 1e-6)), _error(fit, readings) / gain
    height, (filtered, peak) = (
        readings["detector"] - readings["rival_height"],
        local_scales(fit, x, y),
    )
    to_data = peak / filtered * frame.scale

    peaks = np.zeros(len(readings), PEAK)
    peaks["x"], peaks["y"] = x - frame.pad, y - frame.pad
    peaks["amplitude"], peaks["area"] = (
        readings["sign"] * height * to_data,
        fit.model.profile.area / peak,
    )
    peaks["noise"] = plain / gain * to_data
    peaks["pixel_noise"] = frame.mesh.at(frame.local_noise, x, y) * frame.scale
    peaks["bare_snr"] = readings["detector"] * gain / plain
    peaks["snr"] = np.where(readings["lost"] > 0, -np.inf, height / error)
    peaks["nu"] = (readings["height"] - readings["rival_height"]) / error / filter_.height_noise
    peaks["kappa"] = readings["curvature"] / (error * filter_.curvature_noise)
    peaks["epsilon"] = readings["shear"] / (error * filter_.curvature_noise)
    # Stars too faint to fit do not make a peak false, but they do move it.
    _add_errors(peaks, fit, readings, np.maximum(confused, noise), to_data)
    if fit.model.photometry:
        measured = np.flatnonzero(readings["lost"] == 0)
        sums = photometry(fit, white, every, rows[measured], pieces)
        _add_photometry(peaks, measured, fit, sums, np.maximum(confused, noise)[measured])

    flags = _shape_flags(readings, plain, filter_)
    weakened = (peaks["snr"] < 0.9 * peaks["bare_snr"]) & (readings["detector"] > 0)
    flags[weakened] |= Flag.NEAR_BRIGHT
    peaks["flags"] = flags | _gap_flags(readings, fit)
    # The error of a neighbour's model is the halo that it may have.
    doubted = weakened & (readings["misfit"] > noise**2) & (readings["subtracted"] == 0)
    peaks["rival"] = np.where((readings["rival"] == NONE) & doubted, HALO, readings["rival"])
    return peaks


def _add_errors(
    peaks: NDArray, fit: Fit, readings: NDArray, noise: NDArray, to_data: NDArray
) -> None:
    frame, filter_, ideal, gain = fit.frame, fit.filter, ideal_source(fit), readings["gain"]
    height, (own, rivals) = (
        readings["detector"] - readings["rival_height"],
        _variances(fit, readings, noise),
    )
    light = fit.model.stated_photons / frame.scale * np.maximum(readings["sign"] * height, 0)
    merged = frame.mesh.at(fit.background.faint_stars.merged, readings["x"], readings["y"])
    variance = np.minimum(readings["amplitude_cost"], 1e6) * (own + filter_.source_power * merged)
    peaks["amplitude_err"] = np.sqrt(variance + rivals + light * ideal.photons) / gain * to_data
    for axis, name in enumerate("xy"):
        variance = np.minimum(readings[f"{name}_cost"], 1e6) * own + rivals
        spread = filter_.position_noise[axis] ** 2 * variance + light * ideal.photon_shift[axis]
        peaks[f"{name}_err"] = np.sqrt(spread) / np.maximum(height * gain, np.sqrt(variance))


def _add_photometry(peaks: NDArray, rows: NDArray, fit: Fit, sums: NDArray, noise: NDArray) -> None:
    ideal, scale = ideal_source(fit), fit.frame.scale
    photons = sums["aperture_light"] * fit.model.stated_photons / scale
    major, minor, angle = axes_of(sums["xx"], sums["xy"], sums["yy"])
    columns = {
        "chi2": sums["chi2"],
        "own_share": sums["own_share"],
        "aperture_flux": sums["aperture"] * scale,
        "aperture_flux_err": np.sqrt((ideal.aperture_noise * noise) ** 2 + photons) * scale,
        "fwhm": np.sqrt(major * minor) * ideal.fwhm_per_sigma,
        "ellipticity": 1 - minor / major,
        "angle": angle,
    }
    for name, values in columns.items():
        peaks[name] = np.nan
        peaks[name][rows] = values


def _flag_saturated(peaks: NDArray, fit: Fit, is_saturated: NDArray) -> None:
    if fit.tops is not None:
        x, y = peaks["x"] + fit.frame.pad, peaks["y"] + fit.frame.pad
        top = touch_gap(fit.tops.mask, x, y, 1) | is_saturated
        # The shape of what is left of it says nothing of the star.
        peaks["flags"][top] &= Flag.MASKED | Flag.EDGE | Flag.BLENDED
        peaks["flags"][top] |= Flag.SATURATED


def _depth(readings: NDArray, frame: Frame) -> NDArray:
    """Return how far each reading lies inside the image's outermost pixels."""
    x, y = readings["x"] - frame.pad, readings["y"] - frame.pad
    return np.minimum(np.minimum(x, y), np.minimum(frame.shape[1] - 1 - x, frame.shape[0] - 1 - y))


def _shape_flags(readings: NDArray, noise: NDArray, filter_: Filter) -> NDArray:
    expected = filter_.source_curvature * readings["height"]
    from_height = filter_.source_curvature * filter_.height_noise
    variance = filter_.curvature_noise**2 + from_height**2
    variance -= 2 * filter_.statistics.rho * filter_.curvature_noise * from_height
    allowed = np.hypot(_SHAPE_SIGMA * noise * np.sqrt(variance), _SHAPE_SHARE * expected)
    # Each component of the shear has an eighth of the curvature's variance.
    shear_noise = noise * filter_.curvature_noise / np.sqrt(8)
    flags = np.zeros(len(readings), np.int32)
    flags[readings["curvature"] > expected + allowed] |= Flag.SHARP
    flags[readings["curvature"] < expected - allowed] |= Flag.EXTENDED
    is_sheared = readings["shear"] > np.hypot(
        _SHAPE_SIGMA * shear_noise, _SHAPE_SHARE * expected / 2
    )
    flags[is_sheared] |= Flag.ELONGATED
    return flags


def _gap_flags(readings: NDArray, fit: Fit) -> NDArray:
    """Flag peaks near masked pixels and edges."""
    frame, radius = fit.frame, footprint_radius(fit.model.profile)
    flags = (_depth(readings, frame) < radius - 0.5) * np.int32(Flag.EDGE)
    if fit.bad[frame.inner].any():
        bad = np.zeros(fit.bad.shape, bool)
        bad[frame.inner] = (fit.bad if fit.tops is None else fit.bad & ~fit.tops.mask)[frame.inner]
        flags[touch_gap(bad, readings["x"], readings["y"], radius)] |= Flag.MASKED
    return flags
