"""Planck-like skies, and point sources added to any HEALPix map."""

import math
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from scipy.interpolate import PchipInterpolator

from astropeaks.healpix.arguments import checked_nside
from astropeaks.healpix.drawing import draw_sources
from astropeaks.healpix.geometry.frames import ECLIPTIC, rotation, to_coordinates, to_vectors
from astropeaks.healpix.geometry.pixels import healpy, pixel_vectors, pixel_window
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.instrument.beams import SIGMA_PER_FWHM, Beam
from astropeaks.healpix.instrument.identify import Instrument, identify
from astropeaks.healpix.instrument.planck import CHANNELS, channel_beam
from astropeaks.healpix.maps.sky import Sky, as_sky
from astropeaks.io.limits import MAX_SOURCES

# White noise in µK_CMB·deg, roughly as in the 2018 maps of the channels that the CMB dominates.
_NOISE = {30: 2.5, 44: 2.7, 70: 3.5, 100: 1.29, 143: 0.55, 217: 0.78, 353: 2.56}
# l(l + 1)C_l / 2π in µK², rounded, at the turning points of the Planck 2018 best-fit spectrum.
_CMB_OUTLINE = {
    2: 1020, 10: 820, 30: 1060, 60: 1630, 100: 2700, 150: 4380, 220: 5730, 300: 4080, 410: 1720,
    537: 2590, 675: 1800, 810: 2540, 1010: 1050, 1130: 1240, 1310: 720, 1430: 820, 1620: 400,
    1730: 400, 1900: 250, 2000: 230, 2250: 120, 2500: 80, 3000: 27, 4000: 4, 8000: 0.1,
}  # fmt: skip
# No beam of Planck's passes much of the sky beyond this.
_HIGHEST_MULTIPOLE = 4000
# healpy draws no finer map.
_FINEST_NSIDE = 8192
# The logarithm of dust has the spectrum of cirrus, which levels off at the scale of its complexes.
_DUST_SLOPE, _DUST_KNEE = -2.7, 8.0
# With more, one cloud would outshine the sky by more than single precision can hold.
_HIGHEST_CONTRAST = 3.0
# With uneven noise, the ecliptic poles are observed this many times as long as the ecliptic.
_POLE_DEPTH = 9.0
# Against the CMB a filter weighs most the multipoles about this one, over the beam's sigma.
_WEIGHTIEST = 1.85


@dataclass(frozen=True, eq=False)
class SimulatedSky:
    """A simulated map, and the truth about it.

    Attributes
    ----------
    map : `~astropy.units.Quantity`
        Thermodynamic temperature, in RING ordering and Galactic coordinates.
    sources : `~astropy.table.QTable`
        The ``position`` and ``flux`` of each source.
    variance : `~astropy.units.Quantity`
        The variance of each pixel's noise.
    fwhm, frequency : `~astropy.units.Quantity`
        What to tell `~astropeaks.HealpixFinder`.
    beam : `~numpy.ndarray`
        The window B_l from l = 0, without that of the pixels. Where it is not quite a Gaussian,
        as at 143 GHz, `fwhm` is that of the Gaussian which gives the same fluxes.
    """

    map: u.Quantity
    sources: QTable
    variance: u.Quantity
    fwhm: u.Quantity
    frequency: u.Quantity
    beam: np.ndarray | None = None


def simulate_sky(
    channel: int = 30,
    *,
    rng: np.random.Generator | int,
    nside: int | None = None,
    n_sources: int = 500,
    flux_range: u.Quantity = (0.2, 20) * u.Jy,
    uneven_noise: bool = False,
    dust: u.Quantity | None = None,
    dust_contrast: float = 0.5,
) -> SimulatedSky:
    """Simulate a Planck channel: the CMB, white noise, point sources and, if asked for, dust.

    Parameters
    ----------
    channel : {30, 44, 70, 100, 143, 217, 353}
        The channel, in GHz, whose beam and noise level are used.
    rng : `numpy.random.Generator` or int
        The source of random numbers, or its seed.
    nside : int, optional
        By default that of the released map. Coarser maps are quicker and just as deep.
    n_sources : int
        The number of sources, placed at random.
    flux_range : `~astropy.units.Quantity`
        The least and the greatest flux density; between them, fluxes are even in the logarithm.
    uneven_noise : bool
        Whether the noise falls towards the ecliptic poles, by a factor of three.
    dust : `~astropy.units.Quantity`, optional
        The temperature A of Galactic dust, which is A / (``|sin b|`` + 0.1) on average. At 30 GHz,
        60 µK is a mildly dusty sky. The rest of the sky is the same with and without it.
    dust_contrast : float
        The rms of the logarithm of the dust about that average, before the beam.
    """
    if channel not in _NOISE:
        raise ValueError(f"channel must be one of {', '.join(map(str, _NOISE))}, not {channel!r}")
    band, rng = CHANNELS[channel], np.random.default_rng(rng)
    nside = band.nsides[0] if nside is None else checked_nside(nside)
    if nside > _FINEST_NSIDE:
        raise ValueError(f"nside must be at most {_FINEST_NSIDE} for a simulated sky, not {nside}")
    sources = _random_sources(n_sources, flux_range, rng)
    beam, frequency = channel_beam(band, pixel_window=True), band.ghz * u.GHz
    window = beam.window(np.arange(beam.lmax + 1))
    values = _cmb(nside, beam, rng)
    variance = np.full(values.size, (_NOISE[channel] / math.degrees(pixel_size(nside))) ** 2, "f4")
    if uneven_noise:
        variance /= _relative_depth(nside)
    values += np.sqrt(variance) * rng.standard_normal(values.size, np.float32)
    if dust is not None:
        values += _dust(nside, beam, dust, dust_contrast, rng)
    sky = add_sources_to_map(
        values << u.uK, sources["position"], sources["flux"], beam=window, frequency=frequency
    )
    return SimulatedSky(sky, sources, variance << u.uK**2, _equivalent(beam), frequency, window)


def _equivalent(beam: Beam) -> u.Quantity:
    """The FWHM of the Gaussian that agrees with a beam where a filter looks."""
    ell = round(_WEIGHTIEST / SIGMA_PER_FWHM / beam.shape.fwhm)
    sigma = math.sqrt(-2 * math.log(beam.window(np.array(ell))) / (ell * (ell + 1)))
    return (sigma / SIGMA_PER_FWHM * u.rad).to(u.arcmin)


def add_sources_to_map(
    sky: Any,
    positions: SkyCoord,
    flux: Any,
    *,
    fwhm: u.Quantity | None = None,
    beam: Any = None,
    frequency: u.Quantity | None = None,
    pixel_window: bool = True,
    nest: bool | None = None,
    frame: Any = None,
    temperature: str | None = None,
) -> Any:
    """Add point sources to a copy of a HEALPix map.

    Parameters
    ----------
    sky : array-like, `~astropy.units.Quantity`, path-like or `~astropeaks.io.SkyMap`
        The map, or its file.
    positions : `~astropy.coordinates.SkyCoord`
        Where the sources are, in any frame.
    flux : `~astropy.units.Quantity` or array-like
        One flux density for all, or one each, in any unit equivalent to that of the finder's
        ``psf_flux`` for this map. Bare numbers are taken to be in that unit.
    fwhm, beam, frequency, pixel_window
        As for `~astropeaks.HealpixFinder`.
    nest, frame, temperature
        As for `~astropeaks.HealpixFinder.find_sources`.

    Returns
    -------
    `~numpy.ndarray`, `~astropy.units.Quantity` or `~astropeaks.io.SkyMap`
        A `~astropeaks.io.SkyMap` for a file or one of those; else an array, with the map's unit
        if it has one. Pixels that were masked are NaN, and UNSEEN ones stay so.
    """
    data = as_sky(sky, nest=nest, frame=frame, temperature=temperature)
    instrument = identify(data, fwhm, beam, frequency, pixel_window)
    centres = to_vectors(positions, data.frame).reshape(-1, 3)
    scale = instrument.per_steradian
    fluxes = (u.Quantity(flux, scale.unit) / scale).to_value(u.one).ravel()
    if fluxes.size not in (1, len(centres)) or not np.isfinite(fluxes).all():
        raise ValueError(
            f"flux must be one finite value, or one for each of {len(centres)} sources"
        )
    return with_sources(data, instrument, centres, fluxes)


def with_sources(data: Sky, instrument: Instrument, centres: Floats, fluxes: Floats) -> Any:
    """A copy of a map as `add_sources_to_map` returns it; fluxes are in its unit times sr."""
    values = data.values.astype(np.result_type(data.values.dtype, np.float32))
    if data.missing is not None:
        values[data.missing] = np.nan
    if data.fill is not None:
        values[values == data.fill] = np.nan
    draw_sources(values, data, instrument, centres, np.broadcast_to(fluxes, len(centres)))
    if data.file is not None:
        return replace(data.file, values=values)
    return values if data.unit is None else values << data.unit


def _random_sources(count: int, flux_range: u.Quantity, rng: np.random.Generator) -> QTable:
    if not (isinstance(count, int | np.integer) and count >= 0):
        raise ValueError(f"n_sources must be a whole number, 0 or more, not {count!r}")
    if count > MAX_SOURCES:
        raise ValueError(f"n_sources must be at most {MAX_SOURCES:,}, not {count}")
    limits = u.Quantity(flux_range, u.Jy).value
    if limits.shape != (2,) or not 0 < limits[0] <= limits[1] < np.inf:
        raise ValueError(f"flux_range must be two rising, positive fluxes, not {flux_range}")
    positions = to_coordinates(rng.standard_normal((count, 3)), "galactic")
    return QTable(
        {
            "position": positions,
            "flux": np.exp(rng.uniform(math.log(limits[0]), math.log(limits[1]), count)) * u.Jy,
        }
    )


def cmb_spectrum(ell: Floats) -> Floats:
    """An outline of the CMB's C_l in µK², good to about a tenth up to l = 2500."""
    knots, heights = np.array(list(_CMB_OUTLINE.items())).T
    within = np.clip(ell, knots[0], knots[-1])
    flat = np.exp(PchipInterpolator(knots, np.log(heights))(within))
    return np.where(ell < 2, 0.0, 2 * np.pi * flat / np.maximum(ell * (ell + 1), 1))


def _cmb(nside: int, beam: Beam, rng: np.random.Generator) -> np.ndarray:
    """The CMB through the beam and the pixels."""
    ell = np.arange(min(3 * nside - 1, int(beam.lmax), _HIGHEST_MULTIPOLE) + 1.0)
    return _field(
        nside, np.sqrt(cmb_spectrum(ell)) * beam.window(ell) * pixel_window(nside, ell), rng
    )


def _dust(
    nside: int, beam: Beam, level: u.Quantity, contrast: float, rng: np.random.Generator
) -> np.ndarray:
    """Lognormal clouds in a plane-parallel Galaxy, through the beam, in µK."""
    if not (isinstance(level, u.Quantity) and level.unit.is_equivalent(u.K)):
        raise TypeError(f"dust must be a temperature, such as 60 * u.uK, not {level!r}")
    if not (level.isscalar and 0 <= level.value < np.inf and 0 <= contrast <= _HIGHEST_CONTRAST):
        raise ValueError(
            f"dust must be finite and not negative, and dust_contrast from 0 to "
            f"{_HIGHEST_CONTRAST:g}, not {level} and {contrast}"
        )
    ell = np.arange(min(3 * nside - 1, _HIGHEST_MULTIPOLE) + 1.0)
    clouds = _field(nside, (ell + _DUST_KNEE) ** (_DUST_SLOPE / 2), rng)
    clouds = np.exp(contrast * (clouds - clouds.mean()) / clouds.std() - contrast**2 / 2)
    height = healpy().pix2vec(nside, np.arange(clouds.size))[2]
    clouds *= level.to_value(u.uK) / (abs(height) + 0.1)
    alm = healpy().map2alm(clouds, lmax=ell.size - 1, iter=1)
    return healpy().alm2map(healpy().almxfl(alm, beam.window(ell)), nside).astype(np.float32)


def _field(nside: int, scale: Floats, rng: np.random.Generator) -> np.ndarray:
    """A Gaussian map whose C_l is ``scale`` squared. healpy's draws would use the global seed."""
    lmax = scale.size - 1
    alm = rng.standard_normal((lmax + 1) * (lmax + 2)).view(complex) / math.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * math.sqrt(2)
    return healpy().alm2map(healpy().almxfl(alm, scale, inplace=True), nside).astype(np.float32)


def _relative_depth(nside: int) -> np.ndarray:
    """Observing time, of mean 1, for scans along circles through the ecliptic poles."""
    pole = rotation(ECLIPTIC, "galactic")[:, 2]
    parts = np.array_split(np.arange(12 * nside**2), nside)
    height = np.concatenate([(pixel_vectors(nside, p, False) @ pole).astype("f4") for p in parts])
    depth = 1 / np.sqrt(1 - (1 - _POLE_DEPTH**-2) * height**2)
    return depth / depth.mean()
