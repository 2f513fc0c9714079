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


def above_plane(values, position):
    """A RING map within 1.2° of a position, less a plane that is fitted to the ring out to 2°."""
    nside, centre = hp.npix2nside(values.size), position.galactic.cartesian.xyz.value
    pixels = hp.query_disc(nside, centre, np.radians(2))
    vectors = np.transpose(hp.pix2vec(nside, pixels))
    inner = vectors @ centre > np.cos(np.radians(1.2))
    plane = vectors @ np.linalg.lstsq(vectors[~inner], values[pixels[~inner]])[0]
    return (values[pixels] - plane)[inner]


def left_on_wmap(inspection, position):
    """What is left of a real peak, with the sky under it; and the same of the sky beside it."""
    place, steps = position.galactic, np.r_[0, 4:17:2, -4:-17:-2]
    places = skies.galactic(place.l.deg + steps / np.cos(place.b.rad), 0 * steps + place.b.deg)
    left = np.array([abs(above_plane(inspection.subtracted, one)).max() for one in places])
    left /= above_plane(inspection.data, position).max()
    return left[0], left[1:]


def coarse_sources(channel, count, latitude):
    """What is left of the peaks of sources of 20 Jy, in a Planck channel at nside 256."""
    empty = simulate_sky(channel, nside=256, n_sources=0, rng=1)
    told, places = {"beam": empty.beam, "frequency": empty.frequency}, skies.spiral(600)[:count]
    sky = add_sources_to_map(empty.map, places, 20 * u.Jy, **told)
    inspection = HealpixFinder(**told).inspect(sky, galactic_cut=latitude * u.deg)
    return left_of_peaks(inspection.subtracted, sky, empty.map, places, 1 * u.deg)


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


def errors_of_plain_fit(inspection, latitude, count=3000):
    """The errors in Jy, at random places, of a beam and a plane fitted to the unfiltered map.

    WMAP's catalogue is made so. Within 1.2° this fit gives its fluxes to 0.07 Jy.
    """
    places, errors = at_random(count, np.random.default_rng(0)), []
    fwhm = inspection.catalog().meta["recorded_fwhm_arcmin"] * u.arcmin.to(u.rad)
    for centre in places[abs(places.b.deg) > latitude + 2].cartesian.xyz.value.T:
        pixels = hp.query_disc(inspection.nside, centre, np.radians(1.2))
        vectors = np.transpose(hp.pix2vec(inspection.nside, pixels))
        beam = 0.5 ** (4 * np.sum((vectors - centre) ** 2, axis=1) / fwhm**2) / (1.1331 * fwhm**2)
        errors.append(np.linalg.lstsq(np.c_[beam, vectors], inspection.subtracted[pixels])[0][0])
    per_mk = u.mK.to(u.Jy / u.sr, 1, u.thermodynamic_temperature(K_BAND["frequency"]))
    return per_mk * np.array(errors)


def counts_over_wmap(inspection, folder, latitude):
    """From 1.1 to 2.5 Jy beyond a latitude: our counts over those of WMAP's catalogue.

    The second ratio is for our counts once they are scattered by the errors of WMAP's fluxes.
    """
    lat, flux = np.loadtxt(
        folder / "sky/wmap9_sources.csv", delimiter=",", skiprows=1, usecols=(1, 2)
    ).T
    rows = np.sum((abs(lat) > latitude) & (flux >= 1.1) & (flux < 2.5))
    theirs = rows / (4 * np.pi * (1 - np.sin(np.radians(latitude))))
    ours = 1.4 * inspection.number_counts([1.1, 2.5] * u.Jy)["dn_ds"].value[0]
    edges, errors = np.arange(0.6, 4, 0.05), errors_of_plain_fit(inspection, latitude)
    seen = edges[:-1, None] + 0.025 + errors - errors.mean()
    share = np.mean((seen >= 1.1) & (seen < 2.5), axis=1)
    scattered = 0.05 * inspection.number_counts(edges * u.Jy)["dn_ds"].value @ share
    return ours / theirs, scattered / theirs, errors.std()


def coarse_sky(nside, pixels_per_beam, knee, seed):
    """White noise, and a red sky that is averaged over the true pixels; and the beam's FWHM."""
    rng, fwhm = np.random.default_rng(seed), pixels_per_beam * hp.nside2resol(nside)
    ell, sigma = np.maximum(np.arange(4 * nside + 1.0), 2), fwhm / 2.3548
    red = (knee / sigma / ell) ** 2.7 * np.exp(knee**2 - (ell * sigma) ** 2)
    fine = hp.alm2map(random_alm(hp.nside2pixarea(nside) * red, rng), 2 * nside)
    return hp.ud_grade(fine, nside) + rng.standard_normal(12 * nside**2), fwhm * u.rad
