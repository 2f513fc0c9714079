import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astropeaks.io import read_beam
from astropeaks.simulation.sky import add_sources_to_map, cmb_spectrum, simulate_sky

hp = pytest.importorskip("healpy")
PLACE = SkyCoord(40 * u.deg, 50 * u.deg, frame="galactic")


@pytest.mark.parametrize("arcmin", [5, 60, 100, 240])
@pytest.mark.parametrize("nest", [False, True])
def test_a_source_has_its_flux_and_its_place(arcmin, nest):
    empty = np.zeros(12 * 64**2) * u.MJy / u.sr
    sky = add_sources_to_map(empty, PLACE.icrs, 3 * u.kJy, fwhm=arcmin * u.arcmin, nest=nest)
    assert not empty.value.any()
    assert (sky.mean() * 4 * np.pi * u.sr).to_value(u.kJy) == pytest.approx(3, rel=0.01)
    assert sky.argmax() == hp.ang2pix(64, 40, 50, nest=nest, lonlat=True)


def test_the_pixel_window_is_an_average_over_each_pixel():
    options = {"flux": 1.0, "fwhm": 5 * u.deg}
    fine = add_sources_to_map(np.zeros(12 * 256**2), PLACE, pixel_window=False, **options)
    coarse = add_sources_to_map(np.zeros(12 * 32**2), PLACE, **options)
    assert fine.max() == pytest.approx(1 / (1.1331 * np.radians(5) ** 2), rel=0.005)
    np.testing.assert_allclose(coarse, hp.ud_grade(fine, 32), atol=0.01 * fine.max())


def test_a_file_comes_back_with_its_description_and_its_gaps(tmp_path):
    values = np.zeros(12 * 16**2)
    gap = hp.ang2pix(16, 43, 50, lonlat=True)
    values[gap] = hp.UNSEEN
    hp.write_map(tmp_path / "a.fits", values, column_units="K_RJ", coord="G", dtype="f4")
    sky = add_sources_to_map(
        tmp_path / "a.fits", PLACE, 1 * u.Jy, fwhm=8 * u.deg, frequency=30 * u.GHz
    )
    assert sky.temperature == "rj"
    assert np.flatnonzero(np.isnan(sky.values)).tolist() == [gap]
    assert np.nanmax(sky.values) > 0


def test_a_seed_repeats_and_the_global_generator_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, third = (simulate_sky(rng=seed, nside=16, n_sources=3) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.map, second.map)
    assert (first.map != third.map).any()
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_the_power_is_that_of_the_cmb_and_the_noise():
    sky = simulate_sky(30, rng=0, nside=256, n_sources=0, uneven_noise=True)
    assert sky.variance.value.max() / sky.variance.value.min() == pytest.approx(9, rel=0.01)
    ell = np.arange(513.0)
    window = hp.gauss_beam(np.hypot(sky.fwhm.to_value(u.rad), 0.71 * hp.nside2resol(256)), 512)
    noise = sky.variance.value.mean() * hp.nside2pixarea(256)
    ratio = hp.anafast(sky.map.value, lmax=512, iter=0) / (cmb_spectrum(ell) * window**2 + noise)
    # The narrowest band has 30,000 modes: 0.8% of scatter.
    np.testing.assert_allclose(ratio[100:500].reshape(4, -1).mean(axis=1), 1, atol=0.03)


def test_the_cmb_outline_follows_plancks_spectrum(real_data):
    ell, flat = np.loadtxt(real_data / "sky" / "planck2018_tt.txt")[20:2400].T
    np.testing.assert_allclose(cmb_spectrum(ell) * ell * (ell + 1) / (2 * np.pi), flat, rtol=0.15)


@pytest.mark.parametrize(
    "bad", [{"channel": 31}, {"nside": 0}, {"n_sources": -1}, {"flux_range": (2, 1) * u.Jy}]
)
def test_refusals(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        simulate_sky(rng=0, **{"nside": 8} | bad)


def test_dust_follows_its_law_and_leaves_the_rest_alone():
    plain, dusty = (simulate_sky(nside=64, rng=3, dust=dust) for dust in (None, 0.06 * u.mK))
    dust = (dusty.map - plain.map).to_value(u.uK)
    relative = dust * (abs(hp.pix2vec(64, np.arange(dust.size))[2]) + 0.1) / 60
    assert relative.mean() == pytest.approx(1, abs=0.03)
    assert np.log(relative).std() == pytest.approx(0.5, abs=0.07)
    with pytest.raises(TypeError, match="dust must be a temperature"):
        simulate_sky(nside=8, rng=3, dust=60)
    with pytest.raises(ValueError, match="dust_contrast from 0 to 3"):
        simulate_sky(nside=8, rng=3, dust=60 * u.uK, dust_contrast=-1)


def test_a_channel_has_the_beam_that_its_file_would_be_searched_with(real_data):
    sky = simulate_sky(143, rng=0, nside=16, n_sources=0)
    published = read_beam(real_data / "sky" / "Bl_T_R3.01_fullsky_143x143.fits")
    np.testing.assert_allclose(sky.beam[:2500], published[:2500] / published[0], rtol=0.015)
