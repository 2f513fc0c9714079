"""Settle the source's shape in pixels: from the settings, the header's beam or the stars."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import NDArray
from photutils.psf import GriddedPSFModel

from astropeaks.detection.observation import Observation
from astropeaks.detection.psf_models import from_grid
from astropeaks.detection.settings import Settings
from astropeaks.engine import Model, measure_fwhm
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.io.gain import header_gain


@dataclass(frozen=True)
class Beam:
    """The engine's model, the Gaussian for DAOFIND's columns, and where their width came from."""

    model: Model
    gaussian: GaussianProfile
    origin: str


def resolve_beam(settings: Settings, observation: Observation) -> Beam:
    """Return the beam for one image."""
    psf, kept = settings.profile, settings.calibration
    if kept is not None:
        gaussian, origin = kept.gaussian, "calibration"
    elif settings.fwhm is not None:
        gaussian, origin = _gaussian(settings.fwhm, settings, observation), "given"
    elif psf is not None:
        gaussian, origin = GaussianProfile(psf.fwhm), "psf"
    elif hasattr(settings.kernel, "fourier"):
        gaussian, origin = _gaussian(settings.kernel.fwhm, settings, observation), "kernel"
    elif (from_header := _header_beam(observation)) is not None:
        gaussian, origin = from_header, "header"
    else:
        major = measure_fwhm(observation.image) / np.sqrt(settings.ratio)
        gaussian, origin = GaussianProfile(float(major), settings.ratio, settings.theta), "measured"
    kernel, variation = settings.kernel, None
    if kept is None and isinstance(getattr(kernel, "fwhm", None), u.Quantity):
        kernel = kernel.rescaled(_gaussian(kernel.fwhm, settings, observation).major)
    if kept is None and isinstance(settings.psf, GriddedPSFModel):
        psf, variation = from_grid(settings.psf, observation.image.data.shape)
    is_believed = settings.psf is not None or origin == "header"
    model = Model(
        psf or gaussian,
        kernel if kept is None else None,
        settings.power,
        relative_error=observation.relative_error,
        variation=variation,
        gain=settings.gain or _default_gain(observation),
        rivals=bool(settings.rivals),
        sign=settings.sign,
        learning="errors" if is_believed else "profile",
    )
    return Beam(model, gaussian, origin)


def _default_gain(observation: Observation) -> float | None:
    """Return the header's electrons per unit; infinity if the errors hold the photons already."""
    if observation.image.error is not None and not observation.relative_error:
        return np.inf
    return header_gain(observation.header, observation.unit)


def _gaussian(fwhm: Any, settings: Settings, observation: Observation) -> GaussianProfile:
    if not isinstance(fwhm, u.Quantity):
        return GaussianProfile(float(fwhm), settings.ratio, settings.theta)
    if observation.wcs is None:
        raise ValueError(f"fwhm is an angle ({fwhm}), but the image has no celestial WCS")
    width = fwhm.to_value(u.deg)
    circle = _in_pixels(width, width, 0.0, observation)
    if settings.ratio == 1:
        return circle
    return GaussianProfile(circle.fwhm, settings.ratio, settings.theta)


def _header_beam(observation: Observation) -> GaussianProfile | None:
    header = observation.header
    try:
        major = float(header["BMAJ"])
        minor, angle = float(header.get("BMIN") or major), float(header.get("BPA") or 0.0)
    except (KeyError, TypeError, ValueError):
        return None
    if observation.wcs is None or not (0 < major < 180 and 0 < minor < 180 and np.isfinite(angle)):
        return None
    return _in_pixels(major, minor, angle, observation)


def _in_pixels(
    major: float, minor: float, angle: float, observation: Observation
) -> GaussianProfile:
    """Project an ellipse on the sky, in degrees with its angle east of north, on to the pixels."""
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    axes = np.linalg.solve(
        _pixel_steps(observation), [[major * sin, minor * cos], [major * cos, -minor * sin]]
    )
    directions, widths, _ = np.linalg.svd(axes)
    if widths[1] > 0.999 * widths[0]:
        return GaussianProfile(float(widths.mean()))
    theta = np.degrees(np.arctan2(directions[1, 0], directions[0, 0])) % 180
    return GaussianProfile(float(widths[0]), float(widths[1] / widths[0]), float(theta))


def _pixel_steps(observation: Observation) -> NDArray:
    """Return the degrees east (first row) and north of a step in x and in y, at the centre."""
    y, x = (np.array(observation.image.data.shape) - 1) / 2
    sky = observation.wcs.pixel_to_world(x + np.array([0, 1, 0]), y + np.array([0, 0, 1]))
    if not hasattr(sky, "separation"):
        raise ValueError("the image's WCS gives no positions on the sky, so give fwhm in pixels")
    length, angle = sky[0].separation(sky[1:]).deg, sky[0].position_angle(sky[1:]).rad
    steps = np.array([length * np.sin(angle), length * np.cos(angle)])
    if not abs(np.linalg.det(np.nan_to_num(steps))) > 0:
        raise ValueError("the WCS has no pixel scale at the image's centre, so give fwhm in pixels")
    return steps
