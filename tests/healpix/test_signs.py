"""Holes in all-sky maps."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from astropeaks import HealpixFinder
from tests.healpix import skies
from tests.healpix.skies import hp

NSIDE = 128
FWHM = 3 * hp.nside2resol(NSIDE) * u.rad
CUT = {"galactic_cut": 50 * u.deg}
PLACES = skies.spiral(400)[:40]
SIGNS = np.resize([1, -1], len(PLACES))


def finder(**settings):
    return HealpixFinder(FWHM, pixel_window=False, **settings)


@pytest.fixture(scope="module")
def sky():
    background, error = skies.red_sky(NSIDE, FWHM, seed=7)
    peaks = SIGNS * np.geomspace(15, 500, len(PLACES)) * error
    return background + skies.gaussians(NSIDE, PLACES, peaks, FWHM), peaks, error


def test_holes_are_the_peaks_of_the_negated_map(sky):
    holes, peaks = finder(sign=-1)(sky[0], **CUT), finder()(-sky[0], **CUT)
    assert len(holes) == len(peaks) == np.sum(SIGNS < 0)
    for name in ("psf_flux", "aperture_flux", "gaussian_flux"):
        assert_allclose(holes[name].value, -peaks[name].value, rtol=2e-3)
    for name in ("snr", "psf_flux_err", "gaussian_flux_err", "gaussian_fwhm"):
        assert_allclose(holes[name].value, peaks[name].value, rtol=2e-3)
    forced = finder(sign=-1)(sky[0], positions=PLACES[:4])
    assert list(np.sign(forced["snr"])) == list(-np.sign(forced["psf_flux"].value)) == [-1, 1] * 2


def test_both_signs_in_one_catalogue(sky):
    table = finder(sign=0, snr=5.5)(sky[0], **CUT)
    rows = table[PLACES.match_to_catalog_sky(table["sky_centroid"])[0]]
    assert len(table) == len(PLACES)
    assert_allclose(rows["amplitude"], sky[1], atol=3.5 * sky[2], rtol=0.005)
    assert table["snr"].min() > 10


def test_false_rows_of_both_signs_count_together():
    table = finder(sign=0, n_spurious=300)(skies.red_sky(NSIDE, FWHM, seed=8)[0])
    assert len(table) == pytest.approx(300, abs=3 * 300**0.5)
    assert np.mean(table["amplitude"] < 0) == pytest.approx(0.5, abs=0.09)


def test_another_sign_is_refused():
    with pytest.raises(ValueError, match="sign must be 1 for peaks"):
        finder(sign=2)
