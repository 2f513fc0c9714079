"""From a map's unit to janskys."""

from dataclasses import dataclass

import astropy.units as u

# Fixsen (2009, ApJ 707, 916). Naming it spares astropy loading a whole cosmology.
_CMB_TEMPERATURE = 2.7255 * u.K
# The CMB has no brightness left here, and a higher frequency is one in Hz that was taken for GHz.
_HIGHEST_CMB_FREQUENCY = 10 * u.THz


@dataclass(frozen=True)
class FluxScale:
    """The flux density of one map unit over one steradian, and what was assumed to get it."""

    per_steradian: u.Quantity
    notes: tuple[str, ...] = ()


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
