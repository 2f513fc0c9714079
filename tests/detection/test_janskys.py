"""Fluxes of a flat image in janskys."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import measure_completeness
from tests.detection.starfields import field, noise, tangent_wcs

IMAGE = field()[0]
FINDER = NeymanPearsonFinder(fwhm=3)


def test_a_surface_brightness_needs_no_frequency():
    table = FINDER(IMAGE * u.MJy / u.sr, wcs=tangent_wcs(scale=(0.5, 0.6)))
    assert table["psf_flux"].unit == u.MJy / u.sr
    assert table.colnames[-2:] == ["flux_density", "flux_density_err"]
    for end in ("", "_err"):
        expected = (table[f"psf_flux{end}"] * 0.3 * u.arcsec**2).to(u.Jy)
        assert table[f"flux_density{end}"].unit == u.Jy
        assert_allclose(table[f"flux_density{end}"], expected, rtol=1e-5)


@pytest.mark.parametrize(("unit", "wcs"), [(u.MJy / u.sr, None), (u.K, tangent_wcs())])
def test_no_janskys_are_made_up(unit, wcs):
    assert "flux_density" not in FINDER(IMAGE * unit, wcs=wcs).colnames


@pytest.mark.filterwarnings("ignore:The completeness is")
@pytest.mark.parametrize("unit", [u.uK, u.MJy / u.sr, u.mJy / u.beam, u.mJy / u.pix])
def test_completeness_is_in_the_unit_of_psf_flux(unit):
    finder, wcs = NeymanPearsonFinder(fwhm=3, frequency=150 * u.GHz), tangent_wcs(scale=(30, 30))
    error = np.median(finder(IMAGE * unit, wcs=wcs)["psf_flux_err"])
    sky = noise((192, 192), np.random.default_rng(0)) * unit
    for flux in ((30 * error).to(u.mJy), (30 * error).value):
        table = measure_completeness(finder, sky, flux, rng=0, n_per_flux=30, wcs=wcs).table
        assert table["flux"].unit == u.Jy
        assert table["completeness"][0] == 1
        assert abs(table["flux_bias"][0]) < 0.03
    result = measure_completeness(finder, sky, rng=0, n_per_flux=10, wcs=wcs)
    assert 4 < result.flux_50 / error < 6
