"""Settle the beam, the frequency and the flux scale of a map."""

from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np

from astropeaks.detection.flux import flux_scale, gigahertz
from astropeaks.filters.extended import ExtendedProfile
from astropeaks.healpix.instrument.beams import Beam, Shape, make_beam
from astropeaks.healpix.instrument.planck import (
    Channel,
    channel_at,
    channel_beam,
    channel_of,
    sign_of_smoothing,
)
from astropeaks.healpix.maps.sky import Sky
from astropeaks.io.limits import MAX_MULTIPOLE


@dataclass(frozen=True, eq=False)
class Instrument:
    """How a point source appears in one map.

    Attributes
    ----------
    beam : Beam
        The beam alone.
    recorded : Shape
        A source of unit flux in the map: the beam, and the pixel window if the map has one.
    frequency : Quantity or None
        The frequency of the map.
    per_steradian : Quantity
        The flux density of one map unit over a steradian.
    notes : tuple of str
        What was recognised or assumed.
    pixel_window : bool
        Whether the map's pixels are averages of the sky.
    """

    beam: Beam
    recorded: Shape
    frequency: u.Quantity | None
    per_steradian: u.Quantity
    notes: tuple[str, ...]
    pixel_window: bool

    @property
    def flux_per_amplitude(self) -> u.Quantity:
        """The flux density of a source whose peak in the beam is one unit of the map."""
        return self.per_steradian * self.beam.shape.solid_angle

    def seeing(self, profile: ExtendedProfile, nside: int) -> "Instrument":
        """The instrument in which a point looks as an extended source does in this one."""
        ell = np.arange(min(np.ceil(self.beam.lmax), MAX_MULTIPOLE) + 1)
        shape = profile.transform(np.sqrt(ell * (ell + 1)) * profile.radians())
        beam = Beam(self.beam.window(ell) * shape, self.beam.sigma)
        return replace(
            self, beam=beam, recorded=beam.recorded(nside if self.pixel_window else None)
        )


def identify(sky: Sky, fwhm: Any, window: Any, frequency: Any, pixel_window: bool) -> Instrument:
    """Complete what the user said of a map with what its file says."""
    notes = []
    channel = channel_of(sky.file)
    frequency = None if frequency is None else gigahertz(frequency)
    band_average = None
    if channel and (frequency is None or channel_at(frequency.value) == channel):
        frequency, band_average = channel.ghz * u.GHz, channel.brightness_per_kelvin
        notes.append(f"Fluxes are for Planck's {channel.name} GHz band, at {frequency:g}.")
    beam = make_beam(fwhm, window, frequency)
    if beam is None:
        beam, note = _channel_beam(sky, channel, pixel_window)
        notes.insert(0, note)
    elif channel and fwhm is not None and pixel_window and _is_effective(beam, channel):
        notes.append(
            f"The channel's {channel.arcmin}' includes the pixel window, and fwhm should not; "
            "leave fwhm out, or the fluxes are a little high."
        )
    scale = flux_scale(sky.unit, sky.temperature, frequency, beam.shape.solid_angle, band_average)
    recorded = beam.recorded(sky.nside if pixel_window else None)
    notes.extend(scale.notes)
    return Instrument(beam, recorded, frequency, scale.per_steradian, tuple(notes), pixel_window)


def _is_effective(beam: Beam, channel: Channel) -> bool:
    return abs((beam.shape.fwhm * u.rad).to_value(u.arcmin) / channel.arcmin - 1) < 0.002


def _channel_beam(sky: Sky, channel: Channel | None, pixel_window: bool) -> tuple[Beam, str]:
    if channel is None or sky.file is None:
        source = f"{sky.file.path}: not a Planck frequency map, so " if sky.file else ""
        raise ValueError(f"{source}the beam is unknown; give its width (fwhm) or its window (beam)")
    if reason := sign_of_smoothing(sky, sky.file, channel):
        raise ValueError(
            f"{sky.file.path}: a Planck {channel.name} GHz map, but {reason}, so the beam is "
            "unknown; give its width (fwhm) or its window (beam)"
        )
    beam = channel_beam(channel, pixel_window)
    if sky.nside in channel.nsides:
        return beam, f"This is Planck's {channel.name} GHz map, with a {channel.arcmin}' beam."
    return beam, (
        f"This Planck {channel.name} GHz map was resampled from nside {channel.nsides[0]} to "
        f"{sky.nside}; it shows no smoothing, so the {channel.arcmin}' beam was kept."
    )
