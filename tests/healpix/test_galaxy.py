"""Catalogues of dusty skies, and of the sky beside the Galactic plane."""

import astropy.units as u
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import HealpixFinder
from astropeaks.simulation import check_reliability, simulate_sky
from tests.healpix import skies
from tests.healpix.skies import hp


def test_strong_dust_gives_few_false_rows_and_a_doubt():
    sky = simulate_sky(30, nside=256, n_sources=300, dust=150 * u.uK, dust_contrast=0.8, rng=1)
    inspection = HealpixFinder(sky.fwhm, n_spurious=1).inspect(sky.map, galactic_cut=30 * u.deg)
    table, truth = inspection.catalog(n_spurious=10), sky.sources["position"]
    # The dust has hundreds of knots that would pass in a Gaussian sky.
    assert np.sum(table["sky_centroid"].match_to_catalog_sky(truth)[1] > sky.fwhm) <= 25
    bright = truth[(abs(truth.b.deg) > 31) & (sky.sources["flux"] > 1 * u.Jy)]
    assert np.mean(bright.match_to_catalog_sky(table["sky_centroid"])[1] < sky.fwhm / 2) > 0.95
    assert table["roughness"].max() > 1.3
    with pytest.warns(AstropyUserWarning, match="too far from Gaussian"):
        assert not check_reliability(inspection).holds


def test_a_bright_plane_costs_no_depth_beside_it():
    nside, rng = 128, np.random.default_rng(2)
    fwhm = 3 * hp.nside2resol(nside) * u.rad
    background, error = skies.red_sky(nside, fwhm, seed=2)
    places = skies.galactic(np.arange(0, 360, 6), np.tile([12, -13, 15, -11], 15))
    sky = background + skies.gaussians(nside, places, 10 * error, fwhm)
    knots = skies.galactic(rng.uniform(0, 360, 1500), rng.normal(0, 1, 1500))
    plane = skies.gaussians(nside, knots, 300 * error * rng.lognormal(size=1500), 1.3 * fwhm)
    snr = []
    for values in (sky, sky + plane):
        table = HealpixFinder(fwhm, pixel_window=False)(values, mask=skies.beyond(nside, 30))
        row, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
        assert offset.max() < fwhm / 2
        snr.append(table["snr"][row].mean())
    assert snr[1] > 0.95 * snr[0]


def test_wmap_with_orion_just_under_the_cut(real_data):
    table = skies.search_wmap(real_data / "sky", galactic_cut=20 * u.deg)
    assert table["psf_flux"].max() < 45 * u.Jy  # the brightest is 30 Doradus, with 39 Jy


def test_wmap_without_a_cut(real_data):
    table = skies.search_wmap(real_data / "sky")
    rows, confirmed = skies.confirmed_beyond(table, real_data / "sky", 10)
    assert confirmed >= 450
    assert confirmed >= 0.985 * rows
    assert skies.found_beside_plane(table, real_data / "sky").sum() >= 50
