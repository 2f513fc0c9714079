"""From a map's unit to janskys."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.detection.observation import Observation
from astropeaks.detection.stretch import pixel_areas, pixel_side
from astropeaks.io.units import parse_unit

# Fixsen (2009, ApJ 707, 916). Naming it spares astropy loading a whole cosmology.
_CMB_TEMPERATURE = 2.7255 * u.K
# The CMB has no brightness left here, and a higher frequency is one in Hz that was taken for GHz.
_HIGHEST_CMB_FREQUENCY = 10 * u.THz


@dataclass(frozen=True)
class FluxScale:
    """The flux density of one map unit over one steradian, and what was assumed to get it."""

    per_steradian: u.Quantity
    notes: tuple[str, ...] = ()


def gigahertz(value: Any) -> u.Quantity:
    """A frequency or a wavelength, as a frequency in GHz."""
    if not isinstance(value, u.Quantity) or not value.unit.is_equivalent((u.Hz, u.m)):
        raise TypeError(f"frequency must have a unit, such as 143 * u.GHz, not {value!r}")
    if not (value.isscalar and np.isfinite(value) and value > 0):
        raise ValueError(f"frequency must be one positive, finite value, not {value}")
    return value.to(u.GHz, u.spectral())


def flux_scale(
    unit: u.UnitBase | None,
    temperature: str | None,
    frequency: u.Quantity | None,
    beam_area: float,
    band_average: u.Quantity | None = None,
) -> FluxScale:
    """The scale of fluxes: in Jy where it can be known, else in the map's unit times steradians.

    Parameters
    ----------
    unit : Unit or None
        The unit of the map.
    temperature : {"cmb", "rj", None}
        The kind of temperature, if the map is one.
    frequency : Quantity or None
        The frequency of the map.
    beam_area : float
        The beam's solid angle in steradians, for maps in Jy/beam.
    band_average : Quantity, optional
        Surface brightness per K_CMB over the instrument's band, used in place of the frequency.
    """
    if unit is None:
        return FluxScale(1 * u.sr, ("The map has no unit, so fluxes are in its values times sr.",))
    if unit.is_equivalent(u.Jy / u.sr):
        return FluxScale((1 * unit * u.sr).to(u.Jy))
    if unit.is_equivalent(u.Jy / u.beam):
        return FluxScale((1 * unit * u.beam).to(u.Jy) / beam_area)
    if not unit.is_equivalent(u.K):
        return FluxScale(1 * unit * u.sr)
    if frequency is None:
        note = f"The frequency is unknown, so fluxes are in {unit} sr; give it to get Jy."
        return FluxScale(1 * unit * u.sr, (note,))
    if temperature == "rj":
        brightness = (1 * unit).to(u.Jy / u.sr, u.brightness_temperature(frequency))
    elif band_average is not None:
        brightness = 1 * unit * band_average
    elif frequency > _HIGHEST_CMB_FREQUENCY:
        raise ValueError(
            f"frequency must be under {_HIGHEST_CMB_FREQUENCY:g} for a map in K_CMB, "
            f"not {frequency:g}"
        )
    else:
        equivalence = u.thermodynamic_temperature(frequency, _CMB_TEMPERATURE)
        brightness = (1 * unit).to(u.Jy / u.sr, equivalence)
    assumed = () if temperature else ("Temperatures were taken to be thermodynamic (K_CMB).",)
    return FluxScale((brightness * u.sr).to(u.Jy), assumed)


@dataclass(frozen=True)
class Fluxes:
    """How a flat image's amplitudes become fluxes: sums of its pixels, or janskys.

    Attributes
    ----------
    factor, unit : float, Unit or None
        The flux of one unit of the image: at a source's peak if `per_beam`, in a steradian if
        there is a `wcs`, and else in a pixel.
    in_janskys : Fluxes, optional
        For a surface brightness whose fluxes are sums of pixels, the scale of ``flux_density``.
    """

    factor: float
    unit: u.UnitBase | None
    per_beam: bool = False
    wcs: Any = None
    notes: tuple[str, ...] = ()
    in_janskys: "Fluxes | None" = None

    @classmethod
    def of(cls, observation: Observation, frequency: Any) -> "Fluxes":
        """Settle the scale, or say what janskys would need."""
        unit = observation.unit
        per_beam = unit is not None and u.beam in getattr(unit, "bases", ())
        own = unit * u.beam if unit is not None and per_beam else unit
        if frequency is None:
            return cls(1.0, own, per_beam, in_janskys=cls._of_brightness(observation))
        for summed in () if own is None else (own, own * u.pix):
            if summed.is_equivalent(u.Jy):
                return cls(float(summed.to(u.Jy)), u.Jy, per_beam)
        if unit is None or not unit.is_equivalent((u.K, u.Jy / u.sr)):
            has = "no unit" if unit is None else f"the unit {unit}"
            raise ValueError(
                f"frequency gives janskys for a map in kelvins or a surface brightness, but this "
                f"one has {has}; give it one, such as uK"
            )
        if observation.wcs is None:
            raise ValueError("frequency gives janskys only with a celestial WCS, and there is none")
        temperature = parse_unit(observation.header.get("BUNIT"))[1]
        scale = flux_scale(unit, temperature, gigahertz(frequency), np.nan)
        return cls(float(scale.per_steradian.value), u.Jy, False, observation.wcs, scale.notes)

    @classmethod
    def _of_brightness(cls, observation: Observation) -> "Fluxes | None":
        unit = observation.unit
        if unit is None or not unit.is_equivalent(u.Jy / u.sr):
            return None
        try:
            side = pixel_side(observation.wcs, observation.image.data.shape)
        except (ValueError, RuntimeError):  # the column of sky positions warns of a WCS that fails
            return None
        return cls(float(unit.to(u.Jy / u.sr)), u.Jy, wcs=observation.wcs) if side else None

    def density_columns(self, peaks: NDArray) -> dict[str, u.Quantity]:
        """Return the fluxes in janskys, if they can be known and ``psf_flux`` is a plain sum."""
        if self.in_janskys is None:
            return {}
        flux = self.in_janskys.per_amplitude(peaks)[0] * u.Jy
        return {f"flux_density{end}": peaks[f"amplitude{end}"] * flux for end in ("", "_err")}

    def per_amplitude(self, peaks: Any) -> tuple[NDArray | float, u.UnitBase | None]:
        """Return the flux of a source of unit amplitude at each peak, and its unit."""
        if self.per_beam:  # the peak of a point source, per beam, is its flux
            return self.factor, self.unit
        pixel = 1.0 if self.wcs is None else pixel_areas(self.wcs, peaks["x"], peaks["y"])
        return self.factor * pixel * peaks["area"], self.unit
