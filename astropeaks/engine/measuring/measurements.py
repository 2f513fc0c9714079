"""Each peak's height and shape in the filtered image, and what the joint fit adds to its errors."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.normal import normal_equations
from astropeaks.engine.fitting.rounds import coverage
from astropeaks.engine.measuring.ideal import local_scales
from astropeaks.numerics.blocks import variances
from astropeaks.numerics.interpolation import find_extrema, nearest, summits
from astropeaks.numerics.neighbours import pairs_within
from astropeaks.numerics.stamps import paint_discs

# Positions are pixels of the padded arrays. Heights and shapes are times `sign`.
MEASUREMENT = np.dtype(
    [
        (name, "f8")
        for name in (
            *("x", "y", "sign"),
            "subtracted",  # the amplitude of its model, or 0
            "detector",  # the amplitude that height and curvature give
            *("height", "curvature", "shear"),
            "gain",  # its S/N over that of a source on the middle of a pixel
            "seen",  # the share of its squared profile that is on good pixels
            # Variances over those of a lone source on good pixels. The first is that of the
            # amplitude where it stands, with the neighbours free; for the rest all is free.
            *("detection_cost", "amplitude_cost", "x_cost", "y_cost"),
            "photons",  # the variance from its neighbours' light
            *("rival_height", "rival_variance", "misfit", "rival"),  # see `Verdict`
            "most_snr",  # that which the odds against its being a piece of a neighbour allow
            "lost",  # 1 if it is nothing but its rival
            "evidence",  # the χ² by which that has won, if it is known
        )
    ]
)

# A peak of the residual within this many FWHM of a fitted source is a part of that.
_OWN_GROUND = 0.9

# The summit of a fitted source lies within this many FWHM of it, or one pixel.
_LEASH = 0.3


def measured_places(measurements: NDArray) -> NDArray:
    """Return the positions of measurements as x + iy."""
    return measurements["x"] + 1j * measurements["y"]


def as_sources(measurements: NDArray) -> NDArray:
    """Return measurements as a list of signed amplitudes, x and y."""
    return np.column_stack(
        [measurements["sign"] * measurements["detector"], measurements["x"], measurements["y"]]
    )


def measure_fitted(fit: Fit, white: NDArray, n_held: int = 0) -> NDArray:
    """Measure each fitted point in the filtered residual, with itself put back.

    The first `n_held` are measured where they stand, and the rest at their summits.
    """
    sources, measurements = fit.sources, _new(fit.sources)
    measurements["subtracted"] = sources[:, 0]
    if not len(sources):
        return measurements
    held = np.arange(len(sources)) < n_held
    normal = normal_equations(fit.pixels(white), fit.template, sources, held)
    information = normal.blocks.information(normal.correlation, 3)
    own, seen = np.einsum("npp->np", normal.blocks.diagonal), np.maximum(normal.coverage, 1e-6)
    costs = np.maximum(variances(information) * own / seen, 1.0)
    measurements["amplitude_cost"], measurements["x_cost"], measurements["y_cost"] = costs.T
    measurements["detection_cost"] = np.maximum(own[:, 0] / information[:, 0, 0], 1) / seen[:, 0]
    measurements["seen"], response = seen[:, 0], local_scales(fit, sources[:, 1], sources[:, 2])[0]
    drawn = fit.template.drawn_height(sources)
    if fit.model.variation is None:
        measurements["gain"] = np.sqrt(np.clip(normal.power / drawn**2, 0.25, 1))
    own_light = fit.template.stamps(sources, 0)[:, 0, 0]
    _add_photons(fit, measurements, own_light)
    # The filter is exact for the background, and the fit for neighbours, gaps and photons. Each has
    # the weight of the share of the variance that it knows best.
    quiet = nearest(fit.background.noise, places_of(sources)).astype(float) ** 2
    share = quiet / (quiet + fit.photons * np.maximum(own_light, 0) / 2) / costs[:, 0]
    left = (
        summits(fit.filtered, sources[:, 1], sources[:, 2], 0.0)[:, 2:]
        * measurements["sign"][:, None]
    )
    left[held, 1:3] = 0
    _climb(measurements, np.abs(sources[:, 0]) * response * drawn, left, share, fit.filter)
    return measurements


def _climb(
    measurements: NDArray, height: NDArray, left: NDArray, share: NDArray, filter_: Filter
) -> None:
    """Move sources towards their summits; `left` is the residual's value and five derivatives."""
    (f, fx, fy, fxx, fxy, fyy), ((xx, xy), (_, yy)) = left.T, filter_.source_hessian
    # Whatever the residual does, a peak is taken to be at least half as sharp as a source.
    softening = np.hypot((fxx - fyy) / 2, fxy) + (fxx + fyy) / 2
    limit = 0.5 * np.linalg.eigvalsh(filter_.source_hessian)[0] * height
    used = limit / np.maximum(softening, limit)
    xx, xy, yy = height * xx - used * fxx, height * xy - used * fxy, height * yy - used * fyy
    shift = ((yy * fx - xy * fy) + 1j * (xx * fy - xy * fx)) / (xx * yy - xy**2)
    leash = max(1.0, _LEASH * filter_.fwhm)
    shift *= share * leash / np.maximum(np.abs(shift), leash)
    measurements["x"] += shift.real
    measurements["y"] += shift.imag
    curvature, measurements["shear"] = filter_.curvature_and_shear(fxx, fxy, fyy)
    rise = share * f + (fx * shift.real + fy * shift.imag) / 2
    measurements["height"], measurements["curvature"] = (
        height + rise,
        height * filter_.source_curvature + curvature,
    )
    measurements["detector"] = (
        height + filter_.height_weight * rise + filter_.curvature_weight * share * curvature
    )


def measure_unfitted(fit: Fit, peaks: NDArray) -> NDArray:
    """Describe saturated stars or cosmic rays, of which only the amplitude is known."""
    measurements = _new(peaks)
    measurements["height"] = measurements["detector"] = np.abs(peaks[:, 0])
    measurements["curvature"] = measurements["height"] * fit.filter.source_curvature
    return measurements


def measure_residual(fit: Fit, floor: float, sign: float) -> NDArray:
    """Measure the residual's maxima, or with `sign` -1 its minima, that may reach an S/N."""
    filtered = fit.filtered if sign > 0 else -fit.filtered
    seeds = find_extrema(filtered, fit.background.noise, fit.filter.seed_level(floor), -np.inf)
    if len(seeds) and len((neighbours := fit.neighbours()).place):
        taken, own = np.zeros(filtered.shape, bool), max(_OWN_GROUND * fit.filter.fwhm, 1.0)
        radii = np.maximum(0.6 * neighbours.size * neighbours.is_saturated, own)
        paint_discs(taken, neighbours.place.real, neighbours.place.imag, radii)
        seeds = seeds[~taken.flat[seeds]]
    shapes = summits(filtered, *np.divmod(seeds, filtered.shape[1])[::-1], 1.5)
    # Two pixels on a ridge may lead to one summit.
    pixels = np.rint(shapes[:, 1]) * filtered.shape[1] + np.rint(shapes[:, 0])
    measurements = _read(fit, shapes[np.unique(pixels, return_index=True)[1]], sign)
    noise = nearest(fit.background.noise, measurements["x"] + 1j * measurements["y"])
    return measurements.compress(
        measurements["detector"] * np.sqrt(measurements["seen"]) >= min(floor, 1e30) * noise
    )


def measure_structure(fit: Fit, floor: float, sign: float) -> NDArray:
    """Measure the peaks that the filter alone would find, and that the local weights take away."""
    plain = fit.plain if sign > 0 else -fit.plain
    seeds = find_extrema(plain, fit.background.quiet, floor, -np.inf)
    (y, x), least = np.divmod(seeds, fit.bad.shape[1]), floor * fit.background.noise.take(seeds)
    is_gone = sign * fit.filtered.take(seeds) < least
    is_gone &= plain.take(seeds) * fit.background.factor_at(x + 1j * y) > least
    is_gone[pairs_within(x + 1j * y, fit.filter.fwhm, places_of(fit.sources)).centre] = False
    return _read(fit, summits(plain, x[is_gone], y[is_gone], 1.0), sign)


def measure_pixels(fit: Fit, columns: NDArray, rows: NDArray) -> NDArray:
    """Measure the residual at pixels of the padded arrays, peaks or not."""
    return _read(fit, summits(fit.filtered, columns, rows, 0.0), 1.0)


def _read(fit: Fit, shapes: NDArray, sign: float) -> NDArray:
    filter_, peaks = fit.filter, np.column_stack([np.full(len(shapes), sign), shapes[:, :2]])
    measurements, seen = _new(peaks), coverage(fit, peaks)
    measurements["seen"] = seen
    for name in ("detection_cost", "amplitude_cost", "x_cost", "y_cost"):
        measurements[name] = 1 / np.maximum(seen, 1e-6)
    curvature, measurements["shear"] = filter_.curvature_and_shear(*shapes[:, 5:].T)
    # A gap takes some of the amplitude, and less if it is filled with background. Making good the
    # root leaves a peak the S/N that it would have far from it, where the noise is no smaller.
    kept = np.maximum(seen, 0.1) ** (1.0 if filter_.spectrum.is_white else 0.5)
    measurements["height"], measurements["curvature"] = shapes[:, 2] / kept, curvature / kept
    measurements["detector"] = (
        filter_.height_weight * measurements["height"]
        + filter_.curvature_weight * measurements["curvature"]
    )
    _add_photons(fit, measurements, 0.0)
    return measurements


def _add_photons(fit: Fit, measurements: NDArray, own: NDArray | float) -> None:
    if fit.photons:
        from_all = nearest(fit.light, measurements["x"] + 1j * measurements["y"])
        measurements["photons"] = fit.photons * np.maximum(from_all - own, 0)


def _new(peaks: NDArray) -> NDArray:
    measurements = np.zeros(len(peaks), MEASUREMENT)
    measurements["sign"], measurements["x"], measurements["y"] = (
        np.sign(peaks[:, 0]),
        peaks[:, 1],
        peaks[:, 2],
    )
    for name in ("gain", "seen", "detection_cost", "amplitude_cost", "x_cost", "y_cost"):
        measurements[name] = 1.0
    measurements["most_snr"] = np.inf
    return measurements
