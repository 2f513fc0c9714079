"""Settle the source's shape in pixels: from the settings, the header's beam or the stars."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy import units as u
from photutils.psf import GriddedPSFModel

from astropeaks.detection.observation import Observation
from astropeaks.detection.psf_models import from_grid
from astropeaks.detection.settings import Settings
from astropeaks.detection.stretch import SkyBeam
from astropeaks.engine import Model, measure_fwhm
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.io.gain import header_gain, header_saturation

# A beam follows the WCS if its widths change by this share over the image: the first where the beam
# is known, and the second where the stars would otherwise tell it, as in a wide camera.
_STRETCH_IF_KNOWN, _STRETCH_IF_GUESSED = 0.002, 0.05


@dataclass(frozen=True)
class Beam:
    """The engine's model, the Gaussian for DAOFIND's columns, and where their width came from.

    With `on_sky` the beam changes over the image, and they are those of its middle.
    """

    model: Model
    gaussian: GaussianProfile
    origin: str
    on_sky: SkyBeam | None = None


def resolve_beam(settings: Settings, observation: Observation) -> Beam:
    """Return the beam for one image."""
    psf, kept = settings.psf_profile, settings.calibration
    on_sky, stretch = _on_sky(settings, observation), 0.0
    if kept is not None:
        gaussian, origin = kept.gaussian, "calibration"
    elif on_sky is not None:
        gaussian, stretch = on_sky.typical(observation.image.data.shape)
        origin = "header" if settings.fwhm is None else "given"
    elif settings.fwhm is not None:
        gaussian, origin = _gaussian(settings.fwhm, settings, observation), "given"
    elif psf is not None:
        gaussian, origin = GaussianProfile(psf.fwhm), "psf"
    elif hasattr(settings.kernel, "fourier"):
        gaussian, origin = _gaussian(settings.kernel.fwhm, settings, observation), "kernel"
    else:
        major = measure_fwhm(observation.image) / np.sqrt(settings.ratio)
        gaussian, origin = GaussianProfile(float(major), settings.ratio, settings.theta), "measured"
    kernel, variation = settings.kernel, None
    if kept is None and isinstance(getattr(kernel, "fwhm", None), u.Quantity):
        kernel = kernel.rescaled(_gaussian(kernel.fwhm, settings, observation).major)
    if kept is None and isinstance(settings.psf, GriddedPSFModel):
        psf, variation = from_grid(settings.psf, observation.image.data.shape)
    is_believed = settings.psf is not None or origin == "header"
    is_believed |= on_sky is not None and _is_radio(settings, observation)
    follows = stretch > (_STRETCH_IF_KNOWN if is_believed else _STRETCH_IF_GUESSED)
    model = Model(
        psf or gaussian,
        kernel if kept is None else None,
        settings.power,
        relative_error=observation.relative_error,
        variation=variation,
        gain=settings.gain or _default_gain(observation),
        rivals=bool(settings.rivals),
        sign=settings.sign,
        learning="errors" if is_believed or follows else "profile",
        aperture_radii=settings.aperture_radii or (),
        saturation=_saturation(settings, observation),
        checks_saturation=settings.saturation is None,
        detector=_header_beam(observation) is None,
    )
    return Beam(model, gaussian, origin, on_sky if follows else None)


def _is_radio(settings: Settings, observation: Observation) -> bool:
    """Say whether an image is a map, whose beam is measured far better than its sources can."""
    unit = observation.unit
    return settings.frequency is not None or (unit is not None and unit.is_equivalent(u.K))


def _on_sky(settings: Settings, observation: Observation) -> SkyBeam | None:
    """Return the beam, if `fwhm` as an angle or else the header gives it on the sky."""
    if (
        observation.wcs is None
        or settings.psf_profile is not None
        or settings.calibration is not None
    ):
        return None
    if isinstance(settings.fwhm, u.Quantity) and settings.ratio == 1:
        return _circle(settings.fwhm, observation)
    if settings.fwhm is None and not hasattr(settings.kernel, "fourier"):
        return _header_beam(observation)
    return None


def _circle(fwhm: u.Quantity, observation: Observation) -> SkyBeam:
    if observation.wcs is None:
        raise ValueError(f"fwhm is an angle ({fwhm}), but the image has no celestial WCS")
    return SkyBeam(observation.wcs, fwhm.to_value(u.deg), fwhm.to_value(u.deg), 0.0)


def _saturation(settings: Settings, observation: Observation) -> float | None:
    if settings.saturation is None:
        return header_saturation(observation.header)
    factor = observation.factor_of(settings.saturation, "saturation")
    return float(np.asarray(settings.saturation)) * factor


def _default_gain(observation: Observation) -> float | None:
    """Return the header's electrons per unit; infinity if the errors hold the photons already."""
    if observation.image.error is not None and not observation.relative_error:
        return np.inf
    return header_gain(observation.header, observation.unit) if observation.trusts_gain else None


def _gaussian(fwhm: Any, settings: Settings, observation: Observation) -> GaussianProfile:
    if not isinstance(fwhm, u.Quantity):
        return GaussianProfile(float(fwhm), settings.ratio, settings.theta)
    circle, _ = _circle(fwhm, observation).typical(observation.image.data.shape)
    if settings.ratio == 1:
        return circle
    return GaussianProfile(circle.fwhm, settings.ratio, settings.theta)


def _header_beam(observation: Observation) -> SkyBeam | None:
    header = observation.header
    try:
        major = float(header["BMAJ"])
        minor, angle = float(header.get("BMIN") or major), float(header.get("BPA") or 0.0)
    except (KeyError, TypeError, ValueError):
        return None
    is_sound = 0 < major < 180 and 0 < minor < 180 and np.isfinite(angle)
    return SkyBeam(observation.wcs, major, minor, angle) if is_sound else None
