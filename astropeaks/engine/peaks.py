"""The engine's result: measured peaks, in the image's own pixels and unit."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.extraction.rounds import Extraction
from astropeaks.engine.filtering.partial import coverage, footprint_radius, touch_gap
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.flags import Flag
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.scene import FLAT_TOP, WIDE
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.stamps import source_stamps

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
        ("flags", "i4"),
    ]
)

# With less of its squared profile on good pixels, a source is more guessed than seen.
_LEAST_COVERAGE = 0.3

# A shape is flagged when it is off by this many sigma, and by more than real PSFs vary.
_SHAPE_SIGMA, _SHAPE_SHARE = 4.0, 0.2


@np.errstate(over="ignore")  # an amplitude may exceed the largest number where no pixel does
def describe(sources: NDArray, extraction: Extraction) -> tuple[NDArray, NDArray]:
    """Turn the engine's sources into peaks; also say which of them lie on enough good pixels."""
    scene, frame, filter_ = extraction.scene, extraction.frame, extraction.filter
    profile = extraction.model.profile
    x, y = np.ascontiguousarray(sources["x"]), np.ascontiguousarray(sources["y"])
    rows, columns = (y + 0.5).astype(np.int64), (x + 0.5).astype(np.int64)
    noise = scene.noise[rows, columns].astype(float)
    response = filter_.response
    peaks = np.zeros(len(sources), PEAK)
    peaks["x"], peaks["y"] = x - frame.pad, y - frame.pad

    partial = touch_gap(frame.bad, rows, columns, footprint_radius(profile))
    share, kept = np.ones((2, len(sources)))
    if partial.any():
        share[partial], kept[partial] = _shares(x[partial], y[partial], extraction)
    plain = noise / np.sqrt(np.maximum(share, 1e-6))
    error = np.hypot(plain, sources["model_error"] / response.height_noise)
    amplitude = sources["amplitude"] / kept - sources["pedestal"] / sources["gain"]
    peaks["amplitude"] = amplitude * frame.scale
    peaks["amplitude_err"] = error / sources["gain"] * frame.scale
    peaks["noise"] = plain / sources["gain"] * frame.scale
    peaks["pixel_noise"] = frame.mesh.at(frame.local_noise, x, y) * frame.scale
    peaks["snr"] = amplitude * sources["gain"] / error
    peaks["nu"] = (sources["height"] / kept - sources["pedestal"]) / error / response.height_noise
    peaks["kappa"] = sources["curvature"] / kept / (error * filter_.curvature_noise)
    peaks["epsilon"] = sources["shear"] / (error * filter_.curvature_noise)
    strength = np.maximum(peaks["snr"], 1.0)
    peaks["x_err"], peaks["y_err"] = filter_.position_noise[:, None] / strength

    flags = _shape_flags(sources, plain, filter_)
    weakened = peaks["snr"] < 0.9 * sources["amplitude"] * sources["gain"] / plain
    flags[weakened & (sources["amplitude"] > 0)] |= Flag.NEAR_BRIGHT
    inside = _flag_gaps(flags, peaks, partial, frame, profile)
    peaks["flags"] = flags
    return peaks, inside & (share >= _LEAST_COVERAGE)


def _shares(x: NDArray, y: NDArray, extraction: Extraction) -> tuple[NDArray, NDArray]:
    """Return the share of each source on good pixels, and that of its amplitude which is kept."""
    bad, profile = extraction.frame.bad, extraction.model.profile
    where = source_stamps(profile), x, y
    share = coverage(bad, *where)
    if extraction.filter.spectrum.is_white:  # gaps left empty have taken their part
        return share, np.maximum(coverage(bad & (extraction.scene.data == 0), *where), 0.1)
    # A gap filled with background takes less. Making good the root leaves a peak the S/N that it
    # would have far from the gap, which is safe, since the filtered noise is no larger beside it.
    distance = cKDTree(extraction.completed).query(np.column_stack([x, y]))[0]
    return share, np.where(distance < profile.fwhm, 1.0, np.sqrt(np.maximum(share, 0.1)))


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
    flags[(sources["curvature"] < expected - allowed) | (sources["kind"] == WIDE)] |= Flag.EXTENDED
    flags[sources["shear"] > shear] |= Flag.ELONGATED
    # A flat top was measured on its rim, whose shape says nothing of the star.
    flags[sources["kind"] == FLAT_TOP] = Flag.SATURATED
    return flags


def _flag_gaps(
    flags: NDArray, peaks: NDArray, partial: NDArray, frame: Frame, profile: Profile
) -> NDArray:
    """Flag peaks near masked pixels and edges; return which lie inside the image."""
    radius = footprint_radius(profile)
    x, y = peaks["x"], peaks["y"]
    depth = np.minimum.reduce([x, y, frame.shape[1] - 1 - x, frame.shape[0] - 1 - y])
    flags[depth < radius - 0.5] |= Flag.EDGE
    if partial.any():
        rows, columns = (np.floor(axis[partial] + 0.5).astype(np.int64) for axis in (y, x))
        masked = touch_gap(np.ascontiguousarray(frame.bad[frame.inner]), rows, columns, radius)
        flags[np.flatnonzero(partial)[masked]] |= Flag.MASKED
    return depth >= -0.5
