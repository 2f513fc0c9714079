"""Planck's frequency channels, and how to tell that a file holds one as it was released."""

import re
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from astropeaks.healpix.instrument.beams import Beam
from astropeaks.healpix.maps.sky import Sky
from astropeaks.io.maps import SkyMap


@dataclass(frozen=True)
class Channel:
    """A Planck frequency channel, after the 2018 instrument models.

    Attributes
    ----------
    name : int
        The nominal frequency in GHz.
    ghz : float
        The frequency at which fluxes are quoted.
    nsides : tuple of int
        The resolutions of the released maps.
    arcmin : float
        The FWHM of the effective beam, which includes the pixels of the first of `nsides`.
    megajanskys : float
        MJy/sr per K_CMB; from 100 GHz up, an average over the band.
    """

    name: int
    ghz: float
    nsides: tuple[int, ...]
    arcmin: float
    megajanskys: float

    @property
    def brightness_per_kelvin(self) -> u.Quantity:
        """The surface brightness of one K_CMB."""
        return self.megajanskys * u.MJy / u.sr / u.K


CHANNELS = {
    channel.name: channel
    for channel in (
        Channel(30, 28.4, (1024,), 32.29, 24.27),
        Channel(44, 44.1, (1024,), 27.00, 56.84),
        Channel(70, 70.4, (1024, 2048), 13.22, 134.2),
        Channel(100, 100.0, (2048,), 9.68, 244.1),
        Channel(143, 143.0, (2048,), 7.30, 371.74),
        Channel(217, 217.0, (2048,), 5.02, 483.69),
        Channel(353, 353.0, (2048,), 4.94, 287.45),
        Channel(545, 545.0, (2048,), 4.83, 58.04),
        Channel(857, 857.0, (2048,), 4.64, 2.27),
    )
}

# Where we know it: the channel's published B_l over the Gaussian of its solid angle, at every 500th
# multipole. Against the CMB a filter weighs the high ones, and the Gaussian alone is 2.5% off.
_DEPARTURES = {143: (1.0, 0.997, 1.003, 1.021, 1.035, 1.004, 0.864, 0.543, 0.124)}
_DEPARTURE_STEP = 500

_FILE_NAME = re.compile(r"[LH]FI_SkyMap_(\d{3})(?!\d)", re.I)
_SMOOTHED = re.compile(r"(?<!un)smooth|smth|fwhm|\d[_ ]?(arcmin|deg)(?![a-z])", re.I)
_SMOOTHING_CARDS = ("SMOOTH", "SMOOTHED", "SMTHFWHM")
_BEAM_CARDS = ("FWHM", "BEAMSIZE", "BMAJ")
# Bounds on `_roughness`, which is 11.7 for white noise. A released map has pixel noise under a
# beam of 2.7 pixels or more; a degraded one has sky right down to its pixels.
_NATIVE_ROUGHNESS = 4.0
_DEGRADED_ROUGHNESS = 7.0


def channel_beam(channel: Channel, pixel_window: bool) -> Beam:
    """A channel's beam, without the pixels of the released map if a `pixel_window` is to follow."""
    effective = (channel.arcmin * u.arcmin).to_value(u.rad)
    beam = Beam.within(effective, channel.nsides[0]) if pixel_window else Beam.gaussian(effective)
    if channel.name not in _DEPARTURES:
        return beam
    ratios = _DEPARTURES[channel.name]
    known = _DEPARTURE_STEP * np.arange(len(ratios))
    ell = np.arange(known[-1] + 1.0)
    return Beam.from_window(beam.window(ell) * np.interp(ell, known, ratios))


def channel_of(file: SkyMap | None) -> Channel | None:
    """The channel that a file's header or standard name says it was observed in."""
    if file is None:
        return None
    header = file.header
    makers = f"{header.get('TELESCOP', '')} {header.get('INSTRUME', '')}".upper()
    if re.search("PLANCK|[LH]FI", makers) or (
        not makers.strip() and str(header.get("EXTNAME", "")).strip().upper() == "FREQ-MAP"
    ):
        stated = re.match(r"\s*(\d+(\.\d*)?)", str(header.get("FREQ", "")))
        if stated and (channel := channel_at(float(stated[1]))):
            return channel
    named = _FILE_NAME.search(file.path.name) or _FILE_NAME.search(str(header.get("FILENAME", "")))
    return CHANNELS.get(int(named[1])) if named else None


def channel_at(ghz: float) -> Channel | None:
    """The channel that is called by this frequency, or quotes its fluxes at it."""
    return next(
        (c for c in CHANNELS.values() if min(abs(ghz - c.name), abs(ghz - c.ghz)) < 0.1), None
    )


def sign_of_smoothing(sky: Sky, file: SkyMap, channel: Channel) -> str | None:
    """Why the map seems to have lost its channel's beam; None if nothing says so."""
    if _SMOOTHED.search(file.path.name):
        return "its name says that it was smoothed"
    header = file.header
    history = " ".join(map(str, header.get("HISTORY", ())))
    if any(header.get(card) for card in _SMOOTHING_CARDS) or _SMOOTHED.search(history):
        return "its header says that it was smoothed"
    for card in _BEAM_CARDS:
        width = header.get(card)
        # Such cards are in arcminutes or in degrees.
        if isinstance(width, int | float) and width > 0:
            ratios = np.array([1, 60]) * width / channel.arcmin
            if not np.any(abs(ratios - 1) < 0.1):
                return f"its header has {card} = {width:g}"
    least = _NATIVE_ROUGHNESS if sky.nside >= min(channel.nsides) else _DEGRADED_ROUGHNESS
    if _roughness(sky) < least:
        return "it is too smooth from one pixel to the next"
    return None


def _roughness(sky: Sky) -> float:
    """The typical square of fourth differences along rings, over that of second differences."""
    values = sky.along_rings(sky.nside, 3 * sky.nside).reshape(-1, 4 * sky.nside)
    second, fourth = (abs(np.diff(values, order)) for order in (2, 4))
    second, fourth = second[second > 0], fourth[fourth > 0]
    if not (second.size and fourth.size):
        return np.inf
    return float(np.median(fourth) / np.median(second)) ** 2
