"""Experiments on the selection function, which the tests run small and the benchmark large."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from astropeaks import HealpixFinder
from astropeaks.io import read_map
from astropeaks.simulation import add_sources_to_map, simulate_sky
from tests.bands.band_skies import random_alm
from tests.healpix import skies
from tests.healpix.skies import hp

K_BAND = {"fwhm": 1 * u.deg, "frequency": 22.8 * u.GHz}
BRIGHT_SOURCES = skies.RADIO_SOURCES | {
    "Tau A": SkyCoord(83.633, 22.015, unit="deg"),
    "Cas A": SkyCoord(350.858, 58.814, unit="deg"),
}


def wmap_k(folder):
    return read_map(folder / "sky" / "wmap_band_smth_imap_r7_9yr_K_v5.fits")


def at_random(count, rng):
    return skies.galactic(
        rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    )


def euclidean_sky(seed, channel=30, nside=256, count=4000, faintest=0.15):
    """A finder, a map whose sources have N(>S) ∝ S^-1.5, the map without them, and the truth."""
    empty, rng = (
        simulate_sky(channel, nside=nside, n_sources=0, rng=seed),
        np.random.default_rng(seed),
    )
    places, flux = at_random(count, rng), faintest * rng.uniform(size=count) ** (-1 / 1.5) * u.Jy
    told = {"beam": empty.beam, "frequency": empty.frequency}
    sky = add_sources_to_map(empty.map, places, flux, **told)
    return HealpixFinder(**told), sky, empty.map, (places, flux)


def boosting(table, truth, radius):
    """The means of the plain and the deboosted flux over the truth at S/N 5 to 7, and the pulls."""
    rows = table[table["snr"] < 7]
    source, offset, _ = rows["sky_centroid"].match_to_catalog_sky(truth[0])
    rows, true = rows[offset < radius], truth[1][source[offset < radius]]
    plain, mended = ((rows[name] / true).to_value(u.one) for name in ("psf_flux", "deboosted_flux"))
    pulls = ((rows["deboosted_flux"] - true) / rows["deboosted_flux_err"]).to_value(u.one)
    return {
        "rows": len(rows),
        "plain": plain.mean(),
        "deboosted": mended.mean(),
        "pulls": pulls.std(),
    }


def counts_over_truth(inspection, flux, edges):
    """The counts over those of some fluxes that lie in the searched area, and the errors."""
    counts = inspection.number_counts(edges)
    true = np.histogram(flux, edges)[0] / np.diff(edges) / inspection.area
    return tuple((counts[name] / true).to_value(u.one) for name in ("dn_ds", "dn_ds_err"))


def left_of_peaks(subtracted, sky, background, places, radius):
    """The most that is left about each place, as a share of the source's peak."""
    nside, vectors = hp.npix2nside(sky.size), places.cartesian.xyz.value.T
    discs = [hp.query_disc(nside, vector, radius.to_value(u.rad)) for vector in vectors]
    left, light = subtracted - np.asarray(background), np.asarray(sky - background)
    return np.array([abs(left[disc]).max() / light[disc].max() for disc in discs])


def left_on_wmap(inspection, position):
    """The same on a real map, whose background is a plane fitted to a ring."""
    centre = position.galactic.cartesian.xyz.value
    pixels = hp.query_disc(inspection.nside, centre, np.radians(2), nest=inspection.nest)
    vectors = np.transpose(hp.pix2vec(inspection.nside, pixels, nest=inspection.nest))
    inner, left = vectors @ centre > np.cos(np.radians(1.2)), inspection.subtracted[pixels]
    plane = vectors @ np.linalg.lstsq(vectors[~inner], left[~inner])[0]
    return abs(left - plane)[inner].max() / (inspection.data[pixels] - plane).max()


def found_beside_plane(sky, searches, mask=None, seed=0):
    """Which sources of three times the stated limit are found, 3° to 5° from the inner plane."""
    finder, rng, found = HealpixFinder(**K_BAND), np.random.default_rng(seed), []
    limit = finder.inspect(sky, mask).detection_limit()
    for _ in range(searches):
        lon = (np.arange(-88, 86, 4.0) + rng.uniform(0, 4)) % 360
        lat = rng.uniform(3, 5, lon.size) * (-1) ** np.arange(lon.size)
        flux = 3 * limit[hp.ang2pix(sky.nside, lon, lat, nest=sky.nest, lonlat=True)]
        places, flux = skies.galactic(lon, lat)[np.isfinite(flux)], flux[np.isfinite(flux)]
        table = finder(add_sources_to_map(sky, places, flux, **K_BAND), mask)
        found.extend(places.match_to_catalog_sky(table["sky_centroid"])[1] < 0.5 * u.deg)
    return np.array(found)


def counts_over_wmap(inspection, folder, latitude):
    """From 1.1 to 2.5 Jy beyond a latitude: our counts over those of WMAP's catalogue."""
    lat, flux = np.loadtxt(
        folder / "sky/wmap9_sources.csv", delimiter=",", skiprows=1, usecols=(1, 2)
    ).T
    rows = np.sum((abs(lat) > latitude) & (flux >= 1.1) & (flux < 2.5))
    theirs = rows / (1.4 * u.Jy * 4 * np.pi * (1 - np.sin(np.radians(latitude))) * u.sr)
    return float(inspection.number_counts([1.1, 2.5] * u.Jy)["dn_ds"][0] / theirs)


def coarse_sky(nside, pixels_per_beam, knee, seed):
    """White noise, and a red sky that is averaged over the true pixels; and the beam's FWHM."""
    rng, fwhm = np.random.default_rng(seed), pixels_per_beam * hp.nside2resol(nside)
    ell, sigma = np.maximum(np.arange(4 * nside + 1.0), 2), fwhm / 2.3548
    red = (knee / sigma / ell) ** 2.7 * np.exp(knee**2 - (ell * sigma) ** 2)
    fine = hp.alm2map(random_alm(hp.nside2pixarea(nside) * red, rng), 2 * nside)
    return hp.ud_grade(fine, nside) + rng.standard_normal(12 * nside**2), fwhm * u.rad
