"""The spectrum of the sources that are sought: their flux in each band."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from astropy.constants import h, k_B
from numpy.typing import NDArray

from astropeaks.bands.indices import PowerLaw

SZ = "sz"
_CMB_TEMPERATURE = 2.7255 * u.K
# K_CMB for a Compton parameter of 1, averaged over the bands of Planck's HFI (Planck 2015
# results XXII, table 1).
PLANCK_SZ = {100: -4.031, 143: -2.785, 217: 0.187, 353: 6.205, 545: 14.455, 857: 26.335}
# From this index on, the fluxes of two bands an octave apart differ by more than a float can hold.
_STEEPEST = 1000.0

Sed = float | str | tuple[float, ...]


@dataclass(frozen=True)
class Passband:
    """What a band's fluxes mean.

    Attributes
    ----------
    unit : Unit or None
        Of its fluxes.
    sz : Quantity, optional
        The brightness of a Compton parameter of 1, if its average over the band is known.
    """

    name: str
    frequency: u.Quantity | None
    unit: u.UnitBase | None
    sz: u.Quantity | None = None

    @property
    def ghz(self) -> float | None:
        """`frequency` as a plain number."""
        return None if self.frequency is None else float(self.frequency.to_value(u.GHz))


def as_seds(sed: Any, seds: Any) -> tuple[Sed, ...]:
    """Check the arguments ``sed`` and ``seds``, and return all the spectra to try."""
    if seds is None:
        return (_checked(0 if sed is None else sed),)
    if sed is not None:
        raise ValueError("give sed or seds, not both")
    if not (isinstance(seds, list | tuple | np.ndarray) and np.iterable(seds) and len(seds)):
        raise TypeError(f"seds must be a list of one or more spectra, not {seds!r}")
    return tuple(_checked(one) for one in seds)


def _checked(sed: Any) -> Sed:
    expected = f"sed must be a spectral index, 'sz' or one relative flux for each band, not {sed!r}"
    if isinstance(sed, str):
        if sed.lower() != SZ:
            raise ValueError(expected)
        return SZ
    try:
        values = np.asarray(u.Quantity(sed, dtype=float).value)
    except (TypeError, ValueError):
        raise TypeError(expected) from None
    if isinstance(sed, bool) or values.ndim > 1 or not (values.ndim or isinstance(sed, Real)):
        raise TypeError(expected)
    if not np.isfinite(values).all() or (values.ndim and not values.any()):
        raise ValueError(f"sed must be finite, and not zero in every band, but is {sed!r}")
    if not values.ndim and abs(values) >= _STEEPEST:
        raise ValueError(f"sed must be a spectral index within ±{_STEEPEST:g}, not {sed!r}")
    return tuple(values.tolist()) if values.ndim else float(values)


def fluxes_of(sed: Sed, bands: Sequence[Passband]) -> NDArray:
    """Return a source's flux in each band's own unit. For ``"sz"`` it has a Y of 1 arcmin²."""
    if isinstance(sed, str):
        return np.array([_sz_flux(band) for band in bands])
    scales = [_scale(bands[0], band) for band in bands]
    if isinstance(sed, tuple):
        if len(sed) != len(bands):
            raise ValueError(f"sed has {len(sed)} relative fluxes, for {len(bands)} bands")
        return np.array(sed) * [scale or 1.0 for scale in scales]
    for band, scale in zip(bands, scales, strict=True):
        is_temperature = band.unit is not None and band.unit.is_equivalent((u.K, u.K * u.sr))
        if band.frequency is None and (sed or is_temperature) and len(bands) > 1:
            raise ValueError(f"band {band.name} needs a frequency for the spectral index {sed:g}")
        if scale is None:
            raise u.UnitsError(
                f"the fluxes of band {bands[0].name} ({bands[0].unit or 'no unit'}) and of band "
                f"{band.name} ({band.unit or 'no unit'}) cannot be compared; give the bands their "
                "units and frequencies, or give sed as one flux for each band"
            )
    frequencies = np.array([band.ghz or 1.0 for band in bands])
    with np.errstate(over="ignore"):
        fluxes = np.array(scales) * (frequencies / frequencies[0]) ** sed
    if not np.isfinite(fluxes).all():
        raise ValueError(
            f"sed gives no finite flux: the index {sed:g} is too steep for bands from "
            f"{frequencies.min():g} to {frequencies.max():g} GHz"
        )
    return fluxes


def power_law_of(bands: Sequence[Passband]) -> PowerLaw | None:
    """Return what the fit of a spectral index needs; None if the bands do not allow one."""
    frequencies, scales = [band.ghz for band in bands], [_scale(bands[0], band) for band in bands]
    if None in frequencies or None in scales or len(set(frequencies)) < 2:
        return None
    return PowerLaw(np.array(scales, float), np.log(np.array(frequencies, float)))


def _scale(first: Passband, band: Passband) -> float | None:
    """Return the first band's unit of flux in another's; None if they cannot be compared."""
    if first.unit is None or band.unit is None or first.unit == band.unit:
        return 1.0 if first.unit is band.unit or first.unit == band.unit else None
    return float(first.unit.to(band.unit)) if first.unit.is_equivalent(band.unit) else None


def _sz_flux(band: Passband) -> float:
    if band.frequency is None:
        raise ValueError(f"band {band.name} needs a frequency for sed='sz'")
    if band.unit is None or not band.unit.is_equivalent(u.Jy):
        raise u.UnitsError(
            f"sed='sz' needs fluxes in Jy, but those of band {band.name} are in "
            f"{band.unit or 'no unit'}; give its data a unit and, if it is an image, a WCS"
        )
    brightness = band.sz
    if brightness is None:
        x = float((h * band.frequency / k_B / _CMB_TEMPERATURE).to_value(u.one))
        if x > 100:
            return 0.0
        equivalence = u.thermodynamic_temperature(band.frequency, _CMB_TEMPERATURE)
        brightness = (_CMB_TEMPERATURE * (x / np.tanh(x / 2) - 4)).to(u.Jy / u.sr, equivalence)
    return float((brightness * u.arcmin**2).to_value(band.unit))
