"""What is kept of each peak of the sphere, freed of the patch on which it was measured."""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import PEAK, Flag
from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.healpix.geometry.plane import Plane, compass
from astropeaks.healpix.layout import Layout

_COPIED = ("amplitude", "amplitude_err", "snr", "flags", "nu", "kappa", "epsilon", "roughness")

# NaN unless they were measured. Fluxes are amplitudes over `amplitude_err`, and angles radians.
_OPTIONAL = (
    *("aperture", "aperture_err", "fit", "fit_err"),
    *("major", "minor", "fwhm_err", "angle"),  # the fit's FWHM, and its angle east of north
    "ratio_err",  # of the logarithm of `major` over `minor`
    *("q", "q_err", "u", "u_err", "turn"),  # along an axis that lies `turn` east of north
)

SKY_PEAK = np.dtype(
    [
        *((name, PEAK[name]) for name in _COPIED[:4]),
        *((name, "f4") for name in (*_COPIED[4:], *_OPTIONAL)),
        ("position_err", "f4"),  # radians, along each axis
        ("depth", "f4"),  # radians inside the cell
        ("flux_scatter", "f4"),  # the share of the flux by which the phase of the pixels moves it
        ("part", "i4"),  # the index of the patch
        ("template", "i4"),  # and of the profile
        ("vector", "f8", 3),  # Galactic
    ]
)

# A fit that is narrower than the pixels leaves nothing for the beam, and gets this share of it.
_NARROWEST = 0.1


def unmeasured(count: int) -> NDArray:
    """Records for positions at which the map is masked."""
    result = np.zeros(count, SKY_PEAK)
    for name in {*_COPIED, *_OPTIONAL, "position_err"} - {"flags"}:
        result[name] = np.nan
    result["flags"] = Flag.FORCED | Flag.MASKED
    return result


def on_sky(peaks: NDArray, plane: Plane, flux_scatter: float) -> NDArray:
    """The engine's peaks of a Galactic plane, as records of dtype SKY_PEAK."""
    result = np.zeros(len(peaks), SKY_PEAK)
    for name in _COPIED:
        result[name] = peaks[name]
    for name in _OPTIONAL:
        result[name] = np.nan
    result["flux_scatter"] = flux_scatter
    pixels = np.hypot(peaks["x_err"], peaks["y_err"]) / math.sqrt(2)
    result["position_err"] = pixels * plane.step / plane.secant(peaks["x"], peaks["y"]) ** 1.5
    result["vector"] = plane.to_sky(peaks["x"], peaks["y"])
    return result


def light_on_sky(
    light: NDArray, peaks: NDArray, plane: Plane, layout: Layout, kernel: NDArray
) -> dict[str, NDArray]:
    """The fields for what `measure_light` found; ``plane`` is in the catalogue's frame."""
    x, y = peaks["x"], peaks["y"]
    secant = plane.secant(x, y)
    # The patch was scaled to suit the filter, and its pixels shrink towards the corners.
    gain = layout.response(kernel, secant) / layout.peak_gain * layout.magnification**2 / secant**3
    # The aperture does not grow with the source, and so misses about as much as it would gain.
    gains = {"aperture": gain * np.sqrt(secant**3) / layout.magnification, "fit": gain}
    fields = {
        name + end: light[name + end] * factor / peaks["amplitude_err"]
        for name, factor in gains.items()
        for end in ("", "_err")
    }
    steps = [
        plane.to_sky(x + dx, y + dy) - plane.to_sky(x - dx, y - dy) for dx, dy in np.eye(2) / 2
    ]
    jacobian = np.einsum("inv,jnv->nij", compass(plane.to_sky(x, y)), steps)
    variances, axes = np.linalg.eigh(jacobian @ light["covariance"] @ jacobian.mT)
    beam, gridded = (np.array([layout.beam_fwhm, layout.fwhm]) / FWHM_PER_SIGMA) ** 2
    variances -= gridded / layout.magnification**2 - beam
    minor, major = np.sqrt(np.maximum(variances, _NARROWEST**2 * beam)).T
    per_variance = plane.step**2 / secant**3 / (major * minor)
    return fields | {
        "major": FWHM_PER_SIGMA * major,
        "minor": FWHM_PER_SIGMA * minor,
        "fwhm_err": FWHM_PER_SIGMA * np.sqrt(major * minor) * light["size_err"] * per_variance / 2,
        "ratio_err": light["shear_err"] * per_variance,
        "angle": np.arctan2(axes[:, 0, 1], axes[:, 1, 1]) % np.pi,
    }
