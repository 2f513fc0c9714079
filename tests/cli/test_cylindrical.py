"""Files like ACT's: a cube of I, Q and U in plate carrée, and its inverse variance beside it."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

from astropeaks.io import read_catalog
from tests.detection import charts

WCS, SHAPE = charts.plate_carree(-60, -54, 200)
PLACES = charts.grid(SHAPE, 90, np.random.default_rng(0))
OPTIONS = "map.fits", "--fwhm", "1.4arcmin", "--frequency", "150GHz", "-o", "out.fits"


@pytest.fixture(scope="module")
def maps():
    rng = np.random.default_rng(1)
    rms = charts.pixel_rms(WCS, SHAPE) * np.linspace(1, 2, SHAPE[1])
    light = charts.sources(WCS, SHAPE, PLACES, charts.MICROKELVINS_PER_JANSKY)
    cube = np.multiply.outer([1, 0.12, 0.16], light) + rms * rng.standard_normal((3, *SHAPE))
    cube[0] += charts.cmb(WCS, SHAPE, rng)
    return cube.astype("f4"), (rms**-2).astype("f4")


def save(path, data, **cards):
    fits.writeto(path, data, WCS.to_header() + fits.Header(cards))


@pytest.mark.parametrize(("name", "layers"), [("ivar.fits", 1), ("b.fits", 1), ("b.fits", 3)])
def test_fluxes_and_polarization(command, maps, name, layers):
    save("map.fits", maps[0], BUNIT="uK", POLCCONV="COSMO")
    save(name, np.squeeze([maps[1]] * layers))
    outcome = command("find", *OPTIONS, "--error", name, "--polarization")
    assert outcome.status == 0
    assert "The inverse variance map is" in outcome.out.replace("inverse-", "inverse ")
    assert "COSMO convention" in outcome.out
    table = read_catalog("out.fits")
    assert len(table) == len(PLACES)
    assert_allclose(table["psf_flux"].to_value(u.Jy), 1, rtol=0.01)
    assert_allclose(table["q_flux"].to_value(u.Jy), 0.12, atol=0.005)
    assert_allclose(table["u_flux"].to_value(u.Jy), -0.16, atol=0.005)


def test_a_cube_without_a_unit(command, maps):
    save("map.fits", maps[0])
    command("find", *OPTIONS).assert_refused("has no unit")
    outcome = command("find", *OPTIONS, "--unit", "uK_CMB")
    assert "Read I from the cube" in outcome.out
    assert "taken to be" not in outcome.out
    assert_allclose(read_catalog("out.fits")["psf_flux"].to_value(u.Jy), 1, rtol=0.01)


def test_an_image_has_no_polarization(command, maps):
    save("map.fits", maps[0][0], BUNIT="uK")
    command("find", *OPTIONS, "--polarization").assert_refused("no Q and U")
