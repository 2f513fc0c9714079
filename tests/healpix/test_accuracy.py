"""Catalogues against exact filters, source-free skies and published catalogues."""

import astropy.units as u
import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks import HealpixFinder
from tests.healpix import skies
from tests.healpix.skies import hp

NSIDE = 256
FWHM = 3 * hp.nside2resol(NSIDE) * u.rad


def test_as_deep_as_the_exact_filter_on_the_sphere():
    background, error = skies.red_sky(NSIDE, FWHM, seed=0)
    places = skies.spiral(1000)
    sky = background + skies.gaussians(NSIDE, places, 10 * error, FWHM)
    table = HealpixFinder(FWHM, pixel_window=False, snr=5.5)(sky)
    row, offset, _ = places.match_to_catalog_sky(table["sky_centroid"])
    assert offset.max() < FWHM / 2
    assert len(table) <= 1001
    assert table.meta["area"] == pytest.approx(41253, rel=0.003)
    rows = table[row]
    # A thousand sources give each mean to 0.3%, and each scatter to 2.2%.
    assert rows["snr"].mean() > 0.95 * 10
    assert rows["amplitude"].mean() == pytest.approx(10 * error, rel=0.02)
    assert rows["amplitude"].std() < 1.15 * error
    assert rows["amplitude"].std() == pytest.approx(rows["amplitude_err"].mean(), rel=0.08)
    pulls = (offset / rows["position_err"]).to_value(u.one)
    assert np.sqrt(np.mean(pulls**2) / 2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("hard", [False, True], ids=["plain", "masked and uneven"])
def test_false_detections_are_as_many_as_asked(hard):
    mask, rms = skies.mask_and_depth(NSIDE) if hard else (None, 1.0)
    sky, _ = skies.red_sky(NSIDE, FWHM, seed=1, rms=rms)
    # The count's own scatter is 3.2%.
    assert len(HealpixFinder(FWHM, n_spurious=1000)(sky, mask)) == pytest.approx(1000, rel=0.15)


def test_wmap_against_the_published_catalogues(real_data):
    table = skies.search_wmap(real_data / "sky")
    rows, confirmed, found, ratios = skies.score_wmap(table, real_data / "sky")
    assert confirmed >= 300
    assert confirmed >= 0.95 * rows
    assert found.sum() == found.size == 54
    assert np.median(ratios) == pytest.approx(1, abs=0.07)


def test_a_source_in_one_pixel_has_the_signal_to_noise_of_that_pixel():
    rng = np.random.default_rng(0)
    sky = rng.normal(size=12 * 128**2)
    sky[rng.choice(sky.size, 100)] += 10
    with pytest.warns(AstropyUserWarning, match="narrower than a pixel"):
        table = HealpixFinder(5 * u.arcmin)(sky)
    # No filter beats the pixel itself. The resampled map's mean noise would make it 12.6.
    assert np.median(table["snr"]) == pytest.approx(10, rel=0.07)
    assert len(table) == pytest.approx(100, abs=2)


def search_degraded(path, **criterion):
    with pytest.warns(AstropyUserWarning, match="narrower than a pixel"):
        table = HealpixFinder(**criterion)(path)
    assert "resampled from nside 2048 to 128" in " ".join(table.meta["notes"])
    assert table["psf_flux"].unit == u.Jy
    return table


def test_planck_100_ghz_has_the_bright_radio_sources(real_data):
    table = search_degraded(real_data / "sky" / "HFI_SkyMap_100_128_R2.00_RING.fits")
    for position in skies.RADIO_SOURCES.values():
        assert position.separation(table["sky_centroid"]).min() < 20 * u.arcmin


def test_planck_857_ghz_has_the_bright_galaxies(real_data):
    # In pixels this coarse, M82 stands only about 4.5 sigma above the cirrus around it.
    table = search_degraded(real_data / "sky" / "HFI_SkyMap_857_128_R2.00_NESTED.fits", snr=4)
    m82_and_ngc253 = skies.galactic([141.41, 97.37], [40.57, -87.96])
    assert m82_and_ngc253.match_to_catalog_sky(table["sky_centroid"])[1].max() < 20 * u.arcmin
