"""From the measurements of peaks to their records: amplitudes, errors, photometry and flags."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.partial import footprint_radius, touch_gap
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.fluxes import flux_corrections
from astropeaks.engine.measuring.ideal import APERTURE, aperture_noise, ideal_source, local_scales
from astropeaks.engine.measuring.joining import Pieces
from astropeaks.engine.measuring.measurements import measured_places
from astropeaks.engine.measuring.photometry import photometry
from astropeaks.engine.measuring.record import peak_dtype
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.names import BLEND, HALO, NONE
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.moments import axes_of

# A shape is flagged when it is off by this many sigma, and by more than real PSFs vary.
_SHAPE_SIGMA, _SHAPE_SHARE = 4.0, 0.2

# A size is flagged when it is this many sigma, and this share, above the PSF's.
_SIZE_SIGMA, _SIZE_SHARE = 3.0, 0.1


def _variances(fit: Fit, measurements: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance of a lone amplitude in some noise, and that which the rivals add."""
    disturbed = noise**2 + measurements["misfit"] + measurements["photons"]
    return disturbed, measurements["rival_variance"] / fit.filter.height_noise**2


def detection_error(fit: Fit, measurements: NDArray) -> NDArray:
    """Return the rms by which each peak is detected."""
    own, rivals = _variances(
        fit,
        measurements,
        nearest(fit.background.noise, measured_places(measurements)).astype(float),
    )
    return np.sqrt(own * np.minimum(measurements["detection_cost"], 1e6) + rivals)


@np.errstate(over="ignore")  # an amplitude may exceed the largest number where no pixel does
def describe(fit: Fit, white: NDArray, every: NDArray, rows: NDArray, pieces: Pieces) -> NDArray:
    """Return the records of some rising `rows` of `every`, in which the fitted come first."""
    frame, filter_, measurements = fit.frame, fit.filter, every.take(rows)
    x, y, gain = measurements["x"], measurements["y"], measurements["gain"]
    noise, confused = (
        nearest(image, measured_places(measurements)).astype(float)
        for image in (fit.background.noise, fit.background.confused)
    )
    plain, error = (
        noise / np.sqrt(np.maximum(measurements["seen"], 1e-6)),
        detection_error(fit, measurements) / gain,
    )
    height, (filtered, peak) = (
        measurements["detector"] - measurements["rival_height"],
        local_scales(fit, x, y),
    )
    to_data = peak / filtered * frame.scale

    peaks = np.zeros(len(measurements), peak_dtype(fit.model))
    peaks["x"], peaks["y"] = x - frame.pad, y - frame.pad
    peaks["amplitude"], peaks["area"] = (
        measurements["sign"] * height * to_data,
        fit.model.profile.area / peak,
    )
    peaks["noise"] = plain / gain * to_data
    peaks["pixel_noise"] = (
        fit.background.pixel_noise_at(fit.residual, fit.light, x + 1j * y) * frame.scale
    )
    peaks["confusion"] = np.maximum(confused / noise, 1)
    peaks["bare_snr"] = measurements["detector"] * gain / plain
    peaks["snr"] = np.where(measurements["lost"] > 0, -np.inf, height / error)
    is_limited = peaks["snr"] > measurements["most_snr"]
    peaks["snr"][is_limited] = measurements["most_snr"][is_limited]
    peaks["nu"] = (
        (measurements["height"] - measurements["rival_height"]) / error / filter_.height_noise
    )
    peaks["kappa"] = measurements["curvature"] / (error * filter_.curvature_noise)
    peaks["epsilon"] = measurements["shear"] / (error * filter_.curvature_noise)
    # Stars too faint to fit do not make a peak false, but they do move it.
    _add_errors(peaks, fit, measurements, np.maximum(confused, noise), to_data)
    flags = _shape_flags(measurements, plain, filter_)
    if fit.model.photometry:
        measured = np.flatnonzero(measurements["lost"] == 0)
        sums = photometry(fit, white, every, rows[measured], pieces)
        _add_photometry(peaks, measured, fit, sums, np.maximum(confused, noise)[measured])
        flags[_add_sizes(peaks, fit, peak)] |= Flag.EXTENDED
        _correct_fluxes(peaks, fit, every, rows, pieces)

    weakened = (peaks["snr"] < 0.9 * peaks["bare_snr"]) & (measurements["detector"] > 0)
    flags[weakened] |= Flag.NEAR_BRIGHT
    peaks["flags"] = flags | _gap_flags(measurements, fit)
    # The error of a neighbour's model is the halo that it may have.
    doubted = weakened & (measurements["misfit"] > noise**2) & (measurements["subtracted"] == 0)
    peaks["rival"] = np.where(
        (measurements["rival"] == NONE) & doubted, HALO, measurements["rival"]
    )
    peaks["rival"][is_limited] = BLEND
    return peaks


def _add_errors(
    peaks: NDArray, fit: Fit, measurements: NDArray, noise: NDArray, to_data: NDArray
) -> None:
    frame, filter_, ideal, gain = fit.frame, fit.filter, ideal_source(fit), measurements["gain"]
    height, (own, rivals) = (
        measurements["detector"] - measurements["rival_height"],
        _variances(fit, measurements, noise),
    )
    light = fit.model.stated_photons / frame.scale * np.maximum(measurements["sign"] * height, 0)
    merged = frame.mesh.at(fit.background.faint_stars.merged, measurements["x"], measurements["y"])
    variance = np.minimum(measurements["amplitude_cost"], 1e6) * (
        own + filter_.source_power * merged
    )
    peaks["amplitude_err"] = np.sqrt(variance + rivals + light * ideal.photons) / gain * to_data
    for axis, name in enumerate("xy"):
        variance = np.minimum(measurements[f"{name}_cost"], 1e6) * own + rivals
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
        "aperture_flux_err": np.sqrt(
            (aperture_noise(fit, APERTURE * fit.filter.fwhm) * noise) ** 2 + photons
        )
        * scale,
        "fwhm": np.sqrt(major * minor) * ideal.fwhm_per_sigma,
        "ellipticity": 1 - minor / major,
        "angle": angle,
    }
    for name, values in columns.items():
        peaks[name] = np.nan
        peaks[name][rows] = values
    for n, radius in enumerate(fit.model.aperture_radii):
        flux = sums["apertures"][:, n]
        photons = np.maximum(flux, 0) * fit.model.stated_photons / scale
        error = np.sqrt((aperture_noise(fit, radius) * noise) ** 2 + photons)
        peaks["apertures"][rows, n] = np.column_stack([flux, error]) * scale


def _correct_fluxes(
    peaks: NDArray, fit: Fit, every: NDArray, rows: NDArray, pieces: Pieces
) -> None:
    fitted = np.flatnonzero(every["subtracted"][rows[rows < len(fit.sources)]])
    if len(fitted):
        own = every[: len(fit.sources)]
        amplitudes = own["detector"] / local_scales(fit, own["x"], own["y"])[0]
        factor, variance = flux_corrections(fit, amplitudes, pieces)
        peaks["area"][fitted] *= factor[rows[fitted]]
        peaks["flux_scatter"][fitted] = np.sqrt(variance[rows[fitted]])


def _add_sizes(peaks: NDArray, fit: Fit, sharpness: NDArray) -> NDArray:
    """Enter each peak's size over that of the PSF where it stands; say which are extended."""
    size = peaks["relative_size"] = peaks["fwhm"] / fit.filter.fwhm * np.sqrt(sharpness)
    with np.errstate(all="ignore"):
        # The moments are a plain fit, and that knows the logarithm of a width to 1 / (S/N).
        chance = fit.filter.plain_noise * peaks["amplitude_err"] / np.abs(peaks["amplitude"])
    error = np.hypot(chance, fit.model.psf_error / 4)
    peaks["relative_size_err"] = size * error
    return size > 1 + np.hypot(_SIZE_SIGMA * error, _SIZE_SHARE)


def depth_of(measurements: NDArray, frame: Frame) -> NDArray:
    """Return how far each measurement lies inside the image's outermost pixels."""
    x, y = measurements["x"] - frame.pad, measurements["y"] - frame.pad
    return np.minimum(np.minimum(x, y), np.minimum(frame.shape[1] - 1 - x, frame.shape[0] - 1 - y))


def _shape_flags(measurements: NDArray, noise: NDArray, filter_: Filter) -> NDArray:
    expected = filter_.source_curvature * measurements["height"]
    from_height = filter_.source_curvature * filter_.height_noise
    variance = filter_.curvature_noise**2 + from_height**2
    variance -= 2 * filter_.statistics.rho * filter_.curvature_noise * from_height
    allowed = np.hypot(_SHAPE_SIGMA * noise * np.sqrt(variance), _SHAPE_SHARE * expected)
    # Each component of the shear has an eighth of the curvature's variance.
    shear_noise = noise * filter_.curvature_noise / np.sqrt(8)
    flags = np.zeros(len(measurements), np.int32)
    flags[measurements["curvature"] > expected + allowed] |= Flag.SHARP
    flags[measurements["curvature"] < expected - allowed] |= Flag.EXTENDED
    is_sheared = measurements["shear"] > np.hypot(
        _SHAPE_SIGMA * shear_noise, _SHAPE_SHARE * expected / 2
    )
    flags[is_sheared] |= Flag.ELONGATED
    return flags


def _gap_flags(measurements: NDArray, fit: Fit) -> NDArray:
    """Flag peaks near masked pixels and edges."""
    frame, radius = fit.frame, footprint_radius(fit.model.profile)
    flags = (depth_of(measurements, frame) < radius - 0.5) * np.int32(Flag.EDGE)
    if fit.bad[frame.inner].any():
        bad = np.zeros(fit.bad.shape, bool)
        bad[frame.inner] = (fit.bad if fit.tops is None else fit.bad & ~fit.tops.mask)[frame.inner]
        flags[touch_gap(bad, measurements["x"], measurements["y"], radius)] |= Flag.MASKED
    return flags
