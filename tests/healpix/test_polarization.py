"""Polarised sources, made by healpy's own harmonic transforms."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits

from astropeaks import HealpixFinder
from tests.healpix import skies
from tests.healpix.skies import hp

NSIDE = 128
FWHM = 3 * hp.nside2resol(NSIDE) * u.rad
FINDER = HealpixFinder(FWHM, pixel_window=False, snr=20)
# Poles, the seam of longitude, and places in both caps.
PLACES = skies.galactic([0, 50, 359.9, 120, 200, 30, 260], [89.9, -89, 75, 82, -78, -70, 68])
ANGLES = np.array([10, 35, 60, 80, 110, 135, 170]) * u.deg
CAPS = ~skies.beyond(NSIDE, 60)


@pytest.fixture(scope="module")
def sky():
    iqu, places = skies.polarized(NSIDE, PLACES, 300, 0.2, ANGLES, FWHM)
    return iqu + np.random.default_rng(1).normal(size=iqu.shape), places


def rows_at(places, table):
    row, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
    assert offset.max() < FWHM / 10
    return table[row]


def assert_polarized(table, places, angles):
    rows = rows_at(places, table)
    np.testing.assert_allclose(rows["p_flux"] / rows["psf_flux"], 0.2, atol=0.01)
    # Beside a pole, north turns between the true place and the measured one.
    centres = rows["sky_centroid"]
    turn = centres.position_angle(places) - places.position_angle(centres) - 180 * u.deg
    wrong = (rows["p_angle"] - angles - turn).to_value(u.deg)
    assert abs((wrong + 90) % 180 - 90).max() < 2
    assert np.isnan(rows["p_upper_limit"]).all()


@pytest.mark.parametrize("convention", ["COSMO", "IAU", None])
def test_a_file_in_either_convention(sky, convention, tmp_path):
    (i, q, cosmo_u), places = sky
    maps = hp.reorder([i, q, -cosmo_u if convention == "IAU" else cosmo_u], r2n=True)
    cards = [("POLCCONV", convention)] if convention else []
    hp.write_map(
        tmp_path / "iqu.fits", maps, nest=True, coord="G", extra_header=cards, dtype=np.float32
    )
    table = FINDER(tmp_path / "iqu.fits", galactic_cut=60 * u.deg, polarization=True)
    assert_polarized(table, places, ANGLES)
    assert ("assumed since there is no POLCCONV" in str(table.meta["notes"])) == (not convention)
    assert all(table[name].info.description for name in table.colnames)


def test_angles_are_in_the_frame_of_the_map(sky):
    table = FINDER(sky[0] * u.uK, CAPS, frame="equatorial", polarization=True)
    places = type(PLACES)(sky[1].l, sky[1].b, frame="icrs")
    assert_polarized(table, places, ANGLES)
    assert table["q_flux"].unit == table["psf_flux"].unit


def test_the_user_names_the_convention_at_given_positions(sky):
    table = FINDER(list(sky[0]), positions=sky[1][2:], polarization="iau")
    assert_polarized(table, sky[1][2:], -ANGLES[2:])


def test_errors_and_limits_hold_when_q_and_u_have_backgrounds_of_their_own():
    places = skies.spiral(1500)
    places = places[abs(places.b.deg) < 25]
    background, error = skies.red_sky(NSIDE, FWHM, seed=2)
    intensity = background + skies.gaussians(NSIDE, places, 40 * error, FWHM)
    q, u_ = skies.red_sky(NSIDE, FWHM, seed=3, knee=2.0)[0], 3 * skies.white_sky(NSIDE, 4)
    table = FINDER([intensity, q, u_], skies.beyond(NSIDE, 33), polarization=True)
    assert len(table) == len(places) > 600
    # Each scatter is known to 3%.
    for name in ("q_flux", "u_flux"):
        assert np.std(table[name] / table[name + "_err"]).value == pytest.approx(1, abs=0.1)
    assert np.mean(np.isfinite(table["p_upper_limit"])) > 0.99
    assert np.mean(table["p_flux"] / np.hypot(table["q_flux"], table["u_flux"])) < 0.8


def test_a_map_without_q_and_u_is_refused(sky, tmp_path):
    path = tmp_path / "i.fits"
    with pytest.raises(ValueError, match="no Q and U"):
        FINDER(sky[0][0], polarization=True)
    with pytest.raises(ValueError, match="need polarization=True"):
        FINDER(sky[0])
    with pytest.raises(ValueError, match="'iau' or 'cosmo', not 'yes'"):
        FINDER(sky[0], polarization="yes")
    hp.write_map(path, sky[0][0], dtype=np.float32)
    with pytest.raises(ValueError, match=r"i\.fits: polarization needs Q and U"):
        FINDER(path, polarization=True)
    hp.write_map(path, sky[0] * [[1], [0], [0]], dtype=np.float32, overwrite=True)
    with pytest.raises(ValueError, match="Q and U are empty"):
        FINDER(path, polarization=True)
    hp.write_map(path, sky[0], dtype=np.float32, overwrite=True)
    fits.setval(path, "POLCCONV", value="LEFT", ext=1)
    with pytest.raises(ValueError, match="POLCCONV is 'LEFT'"):
        FINDER(path, polarization=True)
