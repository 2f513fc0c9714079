"""Q and U in flat cubes."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from numpy.testing import assert_allclose

from astropeaks import NeymanPearsonFinder
from astropeaks.io import read_image
from astropeaks.simulation import add_sources, gaussian_field
from tests.detection import charts

SHAPE = (160, 240)
PLACES = charts.grid(SHAPE, 40, np.random.default_rng(0))
FINDER = NeymanPearsonFinder(fwhm=3.0, snr=10)


@pytest.fixture(scope="module")
def cube():
    noise = np.random.default_rng(1).standard_normal((3, *SHAPE))
    peaks = 1000, -120, 160
    return np.array([add_sources(n, *PLACES.T, p, 3.0) for n, p in zip(noise, peaks, strict=True)])


def assert_polarized(table, sign):
    assert len(table) == len(PLACES)
    assert_allclose(table["p_flux"] / table["psf_flux"], 0.2, atol=0.005)
    assert_allclose(table["p_angle"].to_value(u.deg), sign * 63.43 % 180, atol=0.5)


def test_cubes_of_every_kind(cube):
    mask = np.zeros(cube.shape, bool)
    for data in (
        cube,
        list(cube),
        cube * u.mK,
        np.ma.array(cube, mask=mask),
        NDData(cube, mask=mask),
    ):
        assert_polarized(FINDER(data, polarization=True), 1)
    assert_polarized(
        FINDER.inspect(cube, error=np.ones(cube.shape), polarization="cosmo").catalog(), -1
    )
    mixed = [cube[0] * u.mK, cube[1] * 1000 * u.uK, cube[2] * u.mK]
    assert_polarized(FINDER(mixed, polarization=True), 1)


@pytest.mark.parametrize(("convention", "sign"), [("COSMO", -1), ("IAU", 1), (None, 1)])
def test_a_file_with_an_axis_of_stokes_parameters(cube, convention, sign, tmp_path):
    cards = {"CTYPE4": "STOKES", "CRVAL4": 4.0, "CDELT4": -1.0, "CRPIX4": 1.0}
    header = fits.Header(cards | ({"POLCCONV": convention} if convention else {}))
    fits.writeto(tmp_path / "a.fits", np.array([0 * cube[0], *cube[::-1]])[:, None], header)
    table = FINDER(read_image(tmp_path / "a.fits"), polarization=True)
    assert_polarized(table, sign)
    assert ("assumed" in table.meta["notes"][0]) == (convention is None)


def test_errors_hold_with_backgrounds_of_their_own_and_sources_of_both_signs():
    rng, shape = np.random.default_rng(2), (1000, 1000)
    places = charts.grid(shape, 40, rng)
    truth = rng.uniform(-40, 40, (2, len(places)))
    red = gaussian_field(shape, lambda q: 1 + (q / 0.7) ** -3, rng=rng)
    backgrounds = rng.standard_normal(shape), red / red.std() * 30, 2 * rng.standard_normal(shape)
    cube = [
        add_sources(b, *places.T, p, 3.0) for b, p in zip(backgrounds, (200, *truth), strict=True)
    ]
    table = NeymanPearsonFinder(fwhm=3.0, psf="gaussian", xycoords=places)(cube, polarization=True)
    for name, peaks in zip(("q_flux", "u_flux"), truth, strict=True):
        # 600 sources give a scatter to 3%.
        pulls = (table[name] - peaks * 1.1331 * 9) / table[name + "_err"]
        assert pulls.std() == pytest.approx(1, abs=0.1)


def test_an_image_without_q_and_u_is_refused(cube):
    with pytest.raises(ValueError, match="no Q and U"):
        FINDER(cube[0], polarization=True)
    with pytest.raises(ValueError, match="need polarization=True"):
        FINDER(cube)
    with pytest.raises(ValueError, match="Q or U has shape"):
        FINDER([cube[0], cube[1], cube[2, 1:]], polarization=True)
