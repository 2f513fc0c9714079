"""Skies with known sources, made without the package's own simulator, and scores of real ones."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from astropeaks.healpix.geometry.tiling import Tiling

hp = pytest.importorskip("healpy")

RADIO_SOURCES = {
    "3C 273": SkyCoord(187.2779, 2.0524, unit="deg"),
    "3C 279": SkyCoord(194.0465, -5.7893, unit="deg"),
    "Centaurus A": SkyCoord(201.3651, -43.0191, unit="deg"),
}


def galactic(lon, lat):
    return SkyCoord(np.atleast_1d(lon), np.atleast_1d(lat), unit="deg", frame="galactic")


def spiral(count):
    """Positions spread evenly over the sphere."""
    turn = np.arange(count) + 0.5
    return galactic(turn * 137.50776 % 360, np.degrees(np.arcsin(1 - 2 * turn / count)))


def awkward_places(fwhm):
    """The poles, and the corners, seams and centres of the finder's patches."""
    cells = [cell for cell in Tiling(fwhm.to_value(u.rad)).cells if not cell.is_cap]
    lon, lat, half, south = np.degrees([(c.lon, c.lat, c.half_width, c.south) for c in cells]).T
    return {
        "poles": galactic([0, 0], [90, -90]),
        "corners": galactic(lon + half, south),
        "seams": galactic(lon + half, lat),
        "centres": galactic(lon, lat),
    }


def gaussians(nside, positions, peak, fwhm):
    """A RING map, in the positions' frame, of Gaussians read at the pixels' centres."""
    sky, width = np.zeros(12 * nside**2), fwhm.to_value(u.rad)
    vectors = positions.cartesian.xyz.value.T.reshape(-1, 3)
    for vector, height in zip(vectors, np.broadcast_to(peak, len(vectors)), strict=True):
        pixels = hp.query_disc(nside, vector, 3 * width)
        angles = np.arccos(np.minimum(vector @ hp.pix2vec(nside, pixels), 1))
        sky[pixels] += height * np.exp(-4 * np.log(2) * (angles / width) ** 2)
    return sky


def white_sky(nside, seed=0):
    return np.random.default_rng(seed).standard_normal(12 * nside**2)


def outside(nside, positions, radius):
    """A RING mask of all but discs: a search takes as long as the area that it has to cover."""
    mask = np.ones(12 * nside**2, bool)
    for vector in positions.cartesian.xyz.value.T.reshape(-1, 3):
        mask[hp.query_disc(nside, vector, radius.to_value(u.rad))] = False
    return mask


def red_sky(nside, fwhm, seed, slope=2.5, knee=1.0, rms=1.0):
    """White noise plus a power law that equals it at l = knee / σ, and is seen through the beam.

    Also returns the error of a source's peak under the exact spherical matched filter.
    """
    rng, lmax = np.random.default_rng(seed), 3 * nside - 1
    ell, sigma = np.arange(lmax + 1.0), fwhm.to_value(u.rad) / np.sqrt(8 * np.log(2))
    beam, white = hp.gauss_beam(fwhm.to_value(u.rad), lmax), hp.nside2pixarea(nside)
    red = white * (knee / sigma / np.maximum(ell, 2)) ** slope * beam**2 * np.exp(knee**2)
    alm = rng.standard_normal((hp.Alm.getsize(lmax), 2)) @ [1, 1j] / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    sky = hp.alm2map(hp.almxfl(alm, np.sqrt(red)), nside) + rms * rng.standard_normal(12 * nside**2)
    modes = (2 * ell + 1) / (4 * np.pi)
    return sky, (modes * beam).sum() / np.sqrt((modes * beam**2 / (red + white)).sum())


def search_wmap(folder, **options):
    from astropeaks import HealpixFinder

    finder = HealpixFinder(fwhm=1 * u.deg, frequency=22.8 * u.GHz, snr=5)
    return finder(folder / "wmap_band_smth_imap_r7_9yr_K_v5.fits", **options)


def score_wmap(table, folder):
    """At |b| > 30°: our rows, those confirmed, which 2 Jy sources we have, and the flux ratios."""
    wmap = np.loadtxt(folder / "wmap9_sources.csv", delimiter=",", skiprows=1, usecols=(0, 1, 2))
    planck = fits.getdata(folder / "COM_PCCS_030_R2.04.fits")
    known = galactic(np.r_[wmap[:, 0], planck["GLON"]], np.r_[wmap[:, 1], planck["GLAT"]])
    ours = table["sky_centroid"][abs(table["sky_centroid"].b.deg) > 30]
    confirmed = ours.match_to_catalog_sky(known)[1] < 30 * u.arcmin
    lon, lat, flux = wmap[(abs(wmap[:, 1]) > 30) & (wmap[:, 2] > 2)].T
    row, offset, _ = galactic(lon, lat).match_to_catalog_sky(table["sky_centroid"])
    found = offset < 30 * u.arcmin
    return len(ours), confirmed.sum(), found, (table["psf_flux"][row].to_value(u.Jy) / flux)[found]


def mask_and_depth(nside):
    """A Galactic cut with 200 holes, and a noise that varies threefold."""
    x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    holes = ~outside(nside, spiral(200), 1 * u.deg)
    return (abs(z) < 0.25) | holes, 1 / (1 + 2 * x**4)


def beyond(nside, latitude):
    """A RING mask of the sky beyond a latitude in degrees."""
    return abs(hp.pix2vec(nside, np.arange(12 * nside**2))[2]) > np.sin(np.radians(latitude))


def confirmed_beyond(table, folder, latitude):
    """Our rows beyond a latitude, and those in any of three catalogues less those by chance."""
    wmap = np.loadtxt(folder / "wmap9_sources.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    planck = fits.getdata(folder / "COM_PCCS_030_R2.04.fits")
    radio = np.loadtxt(folder / "radio_catalog.dat", usecols=(0, 1, 2))
    lists = wmap, np.c_[planck["GLON"], planck["GLAT"]], radio[radio[:, 2] > 100, :2]
    known = galactic(*np.concatenate(lists).T)
    ours = table["sky_centroid"][abs(table["sky_centroid"].b.deg) > latitude]
    matched, *shifted = (
        np.mean(galactic(ours.l.deg + shift, ours.b.deg).match_to_catalog_sky(known)[1].arcmin < 30)
        for shift in (0, -9, -5, 5, 9)
    )
    return len(ours), len(ours) * (matched - np.mean(shifted)) / (1 - np.mean(shifted))


def found_beside_plane(table, folder):
    """Which of Planck's 30 GHz sources above 1 Jy, 10° to 20° from the plane, have a row."""
    planck = fits.getdata(folder / "COM_PCCS_030_R2.04.fits")
    planck = planck[(abs(abs(planck["GLAT"]) - 15) < 5) & (planck["DETFLUX"] > 1000)]
    known = galactic(planck["GLON"], planck["GLAT"])
    return known.match_to_catalog_sky(table["sky_centroid"])[1].arcmin < 30


def polarized(nside, positions, peak, share, angles, fwhm):
    """RING maps of I, Q and HEALPix's U, with sources at the pixels nearest to the positions.

    `angles` are the IAU's. Also returns where the sources are.
    """
    pixels = hp.ang2pix(nside, positions.l.deg, positions.b.deg, lonlat=True)
    width, maps = fwhm.to_value(u.rad), np.zeros((3, 12 * nside**2))
    flux = peak * 1.1331 * width**2 / hp.nside2pixarea(nside)
    maps[0, pixels] = flux
    maps[1:, pixels] = share * flux * np.array([np.cos(2 * angles), -np.sin(2 * angles)])
    maps = hp.smoothing(maps, fwhm=width, pol=True, iter=0)
    return maps, galactic(*hp.pix2ang(nside, pixels, lonlat=True))


def ellipses(nside, positions, peak, major, minor, angles):
    """A RING map of elliptical Gaussians, with their major axes at angles east of north."""
    sky = np.zeros(12 * nside**2)
    for place, height, angle in zip(positions, *np.broadcast_arrays(peak, angles), strict=True):
        lon, lat = place.l.rad, place.b.rad
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        centre = hp.ang2vec(np.pi / 2 - lat, lon)
        pixels = hp.query_disc(nside, centre, 3 * major.to_value(u.rad))
        x, y = np.array([east, np.cross(centre, east)]) @ hp.pix2vec(nside, pixels)
        sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        along = (x * sin + y * cos) / major.to_value(u.rad)
        across = (x * cos - y * sin) / minor.to_value(u.rad)
        sky[pixels] += height * np.exp(-4 * np.log(2) * (along**2 + across**2))
    return sky
