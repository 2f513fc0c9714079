"""The engine's result: measured peaks, in the image's own pixels and unit."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.background.confusion import filtered_area
from astropeaks.engine.extraction.photometry import photometry
from astropeaks.engine.extraction.readings import read_pixels, read_residual, read_sources
from astropeaks.engine.extraction.rounds import Extraction
from astropeaks.engine.filtering.partial import footprint_radius, touch_gap
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.flags import Flag
from astropeaks.engine.ideal import ideal_source, local_scales
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.blends import are_shoulders, lack_crests, last_of_their_hills
from astropeaks.engine.rivals.names import BLEND, HALO, NONE
from astropeaks.engine.scene import FLAT_TOP, LOST
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.moments import axes_of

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

# With a smaller share of the light under it, a peak stands on a neighbour's wing.
_OWN_LIGHT = 0.8

# Closer than this many FWHM, sources overlap in the filtered image.
_BLEND = 2.5


def fitted_peaks(extraction: Extraction) -> NDArray:
    """Describe the fitted sources, and the peaks that lost to a rival, whose S/N is -∞."""
    fit = extraction.fit
    responses = local_scales(fit, fit.entries)[0]
    readings, costs = read_sources(fit, responses)
    peaks = _describe(extraction, readings, costs, fit.entries)
    places = np.column_stack([peaks["x"], peaks["y"]])
    kept = np.flatnonzero(readings["kind"] != LOST)
    tree = cKDTree(places[kept], balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_BLEND * fit.template.fwhm, output_type="ndarray")
    peaks["flags"][kept[pairs.ravel()]] |= Flag.BLENDED
    seen = (costs["seen"] >= _LEAST_COVERAGE) | (readings["kind"] == FLAT_TOP)
    return peaks.compress(seen & _is_inside(peaks, fit.frame))


def lose_shoulders(peaks: NDArray, sources: NDArray, extraction: Extraction) -> None:
    """Mark the peaks that cannot be told from the light of `sources` as lost."""
    fit = extraction.fit
    model, frame = fit.model, fit.frame
    if model.rivals:
        lost = are_shoulders(peaks, sources.compress(sources["snr"] > 0), fit.filter, model.doubt)
        beside = (peaks["flags"] & Flag.BLENDED > 0) | (peaks["own_share"] < _OWN_LIGHT)
        beside &= peaks["snr"] > 0
        # Only some pixels are quiet enough to show a summit without the filter.
        is_quiet = model.artefacts and not fit.filter.is_steep
        beside = np.flatnonzero(beside & (peaks["flags"] & Flag.SATURATED == 0) & is_quiet)
        places = peaks["x"][beside] + 1j * peaks["y"][beside] + frame.pad * (1 + 1j)
        heights = peaks["amplitude"][beside] / frame.scale, peaks["snr"][beside]
        lost[beside] |= lack_crests(fit.scene.data, places, *heights, model.profile, model.doubt)
        lost &= peaks["snr"] > -np.inf
        lost[last_of_their_hills(peaks, lost, _BLEND * model.profile.fwhm)] = False
        # It is not counted as lost if it would have been too faint anyway.
        peaks["bare_snr"][lost] = peaks["snr"][lost]
        peaks["snr"][lost], peaks["rival"][lost] = -np.inf, BLEND


def residual_peaks(extraction: Extraction, floor: float, sign: float = 1.0) -> NDArray:
    """Describe the residual's peaks, or with `sign` -1 its holes, that may reach `floor`."""
    readings, costs = read_residual(extraction.fit, floor, sign)
    peaks = _describe(extraction, _made_good(extraction, readings, costs), costs, readings)
    return peaks.compress(
        (costs["seen"] >= _LEAST_COVERAGE) & _is_inside(peaks, extraction.fit.frame)
    )


def forced_peaks(extraction: Extraction, pixels: NDArray) -> NDArray:
    """Describe whatever the fit left at some pixels (x, y)."""
    readings, costs = read_pixels(extraction.fit, *(pixels + extraction.fit.frame.pad).T)
    peaks = _describe(extraction, _made_good(extraction, readings, costs), costs, readings)
    peaks["x"], peaks["y"] = pixels.T
    peaks["flags"] = peaks["flags"] & (Flag.MASKED | Flag.EDGE | Flag.NEAR_BRIGHT) | Flag.FORCED
    return peaks


def _made_good(extraction: Extraction, readings: NDArray, costs: NDArray) -> NDArray:
    """Give peaks of the filtered image the amplitude that gaps have taken from them."""
    kept = np.maximum(costs["seen"], 0.1)
    # A gap filled with background takes less than an empty one. Making good the root leaves a peak
    # the S/N that it would have far from the gap, where the filtered noise is no smaller.
    kept = kept if extraction.fit.filter.spectrum.is_white else np.sqrt(kept)
    for name in ("detector", "height", "curvature"):
        readings[name] /= kept
    return readings


@np.errstate(over="ignore")  # an amplitude may exceed the largest number where no pixel does
def _describe(
    extraction: Extraction, readings: NDArray, costs: NDArray, models: NDArray
) -> NDArray:
    fit = extraction.fit
    frame, filter_, response = fit.frame, fit.filter, fit.filter.response
    x, y = np.ascontiguousarray(readings["x"]), np.ascontiguousarray(readings["y"])
    pixel = (y + 0.5).astype(np.int64), (x + 0.5).astype(np.int64)
    noise = fit.scene.noise[pixel].astype(float)
    filtered, peak = local_scales(fit, readings)
    gain = np.where(readings["gain"] > 0, readings["gain"], 1.0)
    rival_variance = (readings["model_error"] / response.height_noise) ** 2
    plain = noise / np.sqrt(np.maximum(costs["seen"], 1e-6))
    error = np.sqrt(noise**2 * np.minimum(costs["detection"], 1e6) + rival_variance)
    height = readings["detector"] - readings["pedestal"] / gain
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
    peaks["snr"] = np.where(readings["kind"] == LOST, -np.inf, height * gain / error)
    peaks["nu"] = (readings["height"] - readings["pedestal"]) / error / response.height_noise
    peaks["kappa"] = readings["curvature"] / (error * filter_.curvature_noise)
    peaks["epsilon"] = readings["shear"] / (error * filter_.curvature_noise)

    # Stars too faint to fit do not make a peak false, but they do move it.
    background = np.maximum(fit.scene.clutter[pixel], noise) ** 2
    ideal, photons = ideal_source(fit), fit.model.stated_photons / frame.scale
    light = photons * np.maximum(readings["sign"] * height, 0)
    merged = filtered_area(filter_) * frame.mesh.at(extraction.faint_stars.merged, x, y)
    variance = np.minimum(costs["amplitude"], 1e6) * (background + merged) + rival_variance
    peaks["amplitude_err"] = np.sqrt(variance + light * ideal.photons) / gain * to_data
    for axis, name in enumerate("xy"):
        variance = np.minimum(costs[name], 1e6) * background + rival_variance
        spread = filter_.position_noise[axis] ** 2 * variance + light * ideal.photon_shift[axis]
        peaks[f"{name}_err"] = np.sqrt(spread) / np.maximum(height * gain, np.sqrt(variance))
    if fit.model.photometry:
        _add_photometry(peaks, extraction, models, readings, np.sqrt(background))

    flags = _shape_flags(readings, plain, filter_)
    weakened = (peaks["snr"] < 0.9 * peaks["bare_snr"]) & (readings["detector"] > 0)
    flags[weakened] |= Flag.NEAR_BRIGHT
    if extraction.saturated is not None:
        top = touch_gap(extraction.saturated, *pixel, 1) | (readings["kind"] == FLAT_TOP)
        # The shape of what is left of it says nothing of the star.
        flags[top] = Flag.SATURATED
    _flag_gaps(flags, peaks, frame, fit.model.profile, extraction.saturated)
    peaks["flags"] = flags
    # The doubt of a neighbour's model is the halo that it may have.
    doubted = weakened & (fit.scene.doubt[pixel] > noise**2) & (models["amplitude"] == 0)
    peaks["rival"] = np.where((readings["rival"] == NONE) & doubted, HALO, readings["rival"])
    return peaks


def _add_photometry(
    peaks: NDArray, extraction: Extraction, models: NDArray, readings: NDArray, noise: NDArray
) -> None:
    fit = extraction.fit
    sums, ideal, scale = photometry(fit, models, readings), ideal_source(fit), fit.frame.scale
    peaks["chi2"], peaks["own_share"] = sums["chi2"], sums["own_share"]
    photons = sums["aperture_light"] * fit.model.stated_photons / scale
    peaks["aperture_flux"] = sums["aperture"] * scale
    peaks["aperture_flux_err"] = np.sqrt((ideal.aperture_noise * noise) ** 2 + photons) * scale
    major, minor, peaks["angle"] = axes_of(sums["xx"], sums["xy"], sums["yy"])
    peaks["fwhm"] = np.sqrt(major * minor) * ideal.fwhm_per_sigma
    peaks["ellipticity"] = 1 - minor / major


def _is_inside(peaks: NDArray, frame: Frame) -> NDArray:
    return _depth(peaks, frame) >= -0.5


def _depth(peaks: NDArray, frame: Frame) -> NDArray:
    x, y = peaks["x"], peaks["y"]
    return np.minimum.reduce([x, y, frame.shape[1] - 1 - x, frame.shape[0] - 1 - y])


def _shape_flags(sources: NDArray, noise: NDArray, filter_: Filter) -> NDArray:
    response, statistics = filter_.response, filter_.statistics
    expected = filter_.source_curvature * sources["height"]
    from_height = filter_.source_curvature * response.height_noise
    variance = filter_.curvature_noise**2 + from_height**2
    variance -= 2 * statistics.rho * filter_.curvature_noise * from_height
    allowed = np.hypot(_SHAPE_SIGMA * noise * np.sqrt(variance), _SHAPE_SHARE * expected)
    shear = np.hypot(_SHAPE_SIGMA * noise * response.shear_noise, _SHAPE_SHARE * expected / 2)
    flags = np.zeros(len(sources), np.int32)
    flags[sources["curvature"] > expected + allowed] |= Flag.SHARP
    flags[sources["curvature"] < expected - allowed] |= Flag.EXTENDED
    flags[sources["shear"] > shear] |= Flag.ELONGATED
    return flags


def _flag_gaps(
    flags: NDArray, peaks: NDArray, frame: Frame, profile: Profile, saturated: NDArray | None
) -> None:
    """Flag peaks near masked pixels and edges."""
    radius, bad = (
        footprint_radius(profile),
        frame.bad if saturated is None else frame.bad & ~saturated,
    )
    flags[_depth(peaks, frame) < radius - 0.5] |= Flag.EDGE
    if bad[frame.inner].any():
        rows, columns = (np.floor(peaks[axis] + 0.5).astype(np.int64) for axis in "yx")
        flags[touch_gap(np.ascontiguousarray(bad[frame.inner]), rows, columns, radius)] |= (
            Flag.MASKED
        )
