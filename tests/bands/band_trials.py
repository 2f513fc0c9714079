"""Experiments on the sphere, which the tests run small and the benchmark large."""

import astropy.units as u
import numpy as np

from astropeaks import Band, BetaProfile, GNFWProfile, HealpixFinder, MultiBandFinder
from tests.bands import band_skies as skies

WMAP = {"K": 22.8, "Q": 40.7, "W": 93.5}
CORES = np.array([4, 12, 30])


def wmap_bands(folder):
    paths = (folder / "sky" / f"wmap_band_smth_imap_r7_9yr_{name}_v5.fits" for name in WMAP)
    return [
        Band(path, 1 * u.deg, frequency=ghz * u.GHz, name=name)
        for path, (name, ghz) in zip(paths, WMAP.items(), strict=True)
    ]


def lost_to_bands(alone, combined):
    """Which of one band's rows above S/N 10, beyond 10°, have no row of several within 30′."""
    strong = alone["sky_centroid"][(alone["snr"] > 10) & (abs(alone["sky_centroid"].b.deg) > 10)]
    return strong.match_to_catalog_sky(combined["sky_centroid"])[1] > 30 * u.arcmin


def cap(latitude):
    """The mask that leaves the sky north of a latitude, if that is above 0."""
    return skies.south_of(latitude) if latitude else None


def against_exact(channels, nsides, count, latitude=0, index=-0.5, seed=0):
    """The S/N over the exact filter's, the fluxes over the truth, and the rows to spare."""
    totals = skies.power_law(channels, index)
    flux = 20 * skies.exact_error(channels, totals)
    places, maps = skies.spread_out(count, latitude and latitude + 5), []
    for channel, sky, total in zip(
        channels, skies.empty_maps(channels, nsides, seed), totals, strict=True
    ):
        skies.add_sources(sky, channel, places, flux * total)
        maps.append(channel.band(sky))
    table = MultiBandFinder(sed=index)(maps, cap(latitude))
    rows, found = skies.matches(table, places, channels[0].arcmin / 2 * u.arcmin)
    return {
        "missed": int(np.sum(~found)),
        "spare": len(table) - int(found.sum()),
        "snr": np.mean(rows["snr"]) / 20,
        "flux": np.mean(rows["psf_flux"].to_value(u.Jy)) / flux,
        "first band": np.mean(rows["flux_1"].to_value(u.Jy)) / flux,
    }


def false_rows(channels, nside, asked, latitude=0, seed=0, **options):
    maps = skies.empty_maps(channels, nside, seed)
    bands = [channel.band(sky) for channel, sky in zip(channels, maps, strict=True)]
    return len(MultiBandFinder(n_spurious=asked, **options)(bands, cap(latitude)))


def holes(count, latitude=0, seed=0):
    """β models of S/N 15 and three sizes, in one band."""
    channel = skies.Channel(28.4, 32, 2.5)
    (sky,), ell = skies.empty_maps([channel], 256, seed), skies.multipoles(channel)
    places, own = skies.spread_out(count, latitude and latitude + 6), np.arange(count) % 3
    totals = np.zeros(3)
    for n, core in enumerate(CORES):
        shape = skies.beta_transform(core, ell)
        totals[n] = -15 * skies.exact_error([channel], 1.0, lambda _, shape=shape: shape)
        skies.add_sources(sky, channel, places[own == n], totals[n], shape, 10 * core)
    finder = HealpixFinder(
        fwhm=32 * u.arcmin,
        frequency=channel.ghz * u.GHz,
        pixel_window=False,
        sign=-1,
        snr=6,
        profile=[BetaProfile(core * u.arcmin) for core in CORES],
    )
    table = finder(sky << u.uK, mask=cap(latitude))
    rows, found = skies.matches(table, places, 30 * u.arcmin)
    ratio = rows["psf_flux"].to_value(u.Jy) / (totals[own] * channel.jy_per_uk_sr)
    return {
        "found": int(found.sum()),
        "rows": len(table),
        "size right": np.mean(rows["size"] == CORES[own] * u.arcmin),
        "flux": np.median(ratio),
    }


def sz_clusters(channels, nside, count, latitude, radii, seed=0):
    """Clusters of S/N 15, and as many radio sources of up to S/N 1000 between them."""
    maps = skies.empty_maps(channels, nside, seed)
    places = skies.spread_out(2 * count, latitude + 4)
    clusters, radio, own = places[::2], places[1::2], np.arange(count) % len(radii)
    per_y, per_jy = skies.compton(channels), skies.power_law(channels, -0.5)
    ys = [
        15 * skies.exact_error(channels, per_y, lambda ell, r=r: skies.arnaud_transform(r, ell))
        for r in radii
    ]
    jy = np.geomspace(5, 1000, count) * skies.exact_error(channels, per_jy)
    for channel, sky, one_y, one_jy in zip(channels, maps, per_y, per_jy, strict=True):
        skies.add_sources(sky, channel, radio, jy * one_jy)
        for n, radius in enumerate(radii):
            shape = skies.arnaud_transform(radius, skies.multipoles(channel))
            skies.add_sources(sky, channel, clusters[own == n], ys[n] * one_y, shape, 5 * radius)
    profiles = [GNFWProfile(radius * u.arcmin) for radius in radii]
    bands = [channel.band(sky) for channel, sky in zip(channels, maps, strict=True)]
    table = MultiBandFinder("sz", profile=profiles, n_spurious=0.1)(bands, cap(latitude))
    near = channels[0].arcmin * u.arcmin
    rows, found = skies.matches(table, clusters, near)
    return {
        "found": int(found.sum()),
        "rows": len(table),
        "Y": np.median(rows["compton_y"].to_value(u.arcmin**2) / np.take(ys, own)),
        "at radio sources": int(skies.matches(table, radio, 2 * near)[1].sum()),
    }
