"""The selection function, the subtracted map and the masks of a sky."""

import astropy.units as u
import numpy as np
import pytest

from astropeaks import Flag, HealpixFinder
from astropeaks.healpix import source_mask, source_weights
from astropeaks.healpix.geometry.tiling import Tiling
from astropeaks.simulation import add_sources_to_map
from tests.healpix import skies
from tests.healpix.skies import hp
from tests.survey import trials

NSIDE, FWHM = 128, 1 * u.deg
PLACES = skies.spiral(300)[:12]
CAP = skies.outside(NSIDE, skies.galactic(0, 90), 28 * u.deg)


@pytest.fixture(scope="module")
def bright():
    """Elliptical sources that are averaged over the true pixels, and a wide one."""
    fine = skies.ellipses(4 * NSIDE, PLACES[1:], 400, 1.08 * FWHM, FWHM / 1.08, np.arange(11) * 30)
    light = hp.ud_grade(fine, NSIDE) + skies.gaussians(NSIDE, PLACES[:1], 100, 2 * FWHM)
    background = skies.white_sky(NSIDE) + 5
    background[-10:] = hp.UNSEEN
    return light + background, background, HealpixFinder(FWHM).inspect(light + background, CAP)


def test_subtracting_leaves_the_background(bright):
    sky, background, inspection = bright
    left = trials.left_of_peaks(inspection.subtracted, sky, background, PLACES[1:], 2 * FWHM)
    assert left.max() < 0.03
    assert np.isnan(inspection.subtracted[-10:]).all()
    np.testing.assert_array_equal(inspection.subtracted[-5000:-10], sky[-5000:-10])


@pytest.mark.filterwarnings("ignore:The beam .* is narrower")
def test_subtracting_finds_a_narrow_source_s_place_in_its_pixel():
    left = trials.coarse_sources(70, 35, 58)
    # At an S/N of 100, each flux and position is known to about 1% of the peak.
    assert np.median(left) < 0.016
    assert left.max() < 0.045


def test_a_mask_grows_with_the_measured_size(bright):
    sky, background, inspection = bright
    mask = source_mask(inspection.catalog())
    assert (sky - background)[~mask].max() < 0.5
    assert mask.sum() * hp.nside2pixarea(NSIDE, degrees=True) < np.pi * (11 * 2.2**2 + 4.5**2)


def test_the_weights_rise_from_the_mask_over_the_taper(bright):
    table = bright[2].catalog()[:1]
    weights = source_weights(table, 1 * u.deg, taper=2 * u.deg, nside=256)
    pixels = skies.galactic(*hp.pix2ang(256, np.arange(60_000), lonlat=True))
    beyond = np.clip(pixels.separation(table["sky_centroid"][0]).deg - 1, 0, 2) / 2
    np.testing.assert_allclose(weights[:60_000], (1 - np.cos(np.pi * beyond)) / 2, atol=1e-5)
    np.testing.assert_array_equal(source_weights(table) == 0, source_mask(table))
    np.testing.assert_array_equal(source_weights(table, taper=0 * u.deg), ~source_mask(table))
    assert source_weights(table[:0]).all()
    with pytest.raises(TypeError, match="taper must be an angle"):
        source_weights(table, taper=30)


def test_the_limit_does_not_step_at_the_seams():
    fwhm, rng = 1.4 * u.deg, np.random.default_rng(0)
    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    # Only some patches hold the red part, so their filters and their noises differ.
    red = (
        hp.smoothing(rng.normal(size=z.size), np.radians(2.5), iter=0)
        * 25
        * np.exp(-((x / 0.1) ** 2))
    )
    inspection = HealpixFinder(fwhm).inspect(red + rng.normal(size=z.size), z < 0.85)
    owner = Tiling(fwhm.to_value(u.rad)).owner(np.c_[x, y, z])
    one = np.flatnonzero(z > 0.88)
    other = hp.get_all_neighbours(NSIDE, one)[0]
    on_seam = owner[one] != owner[other]
    limit, noise = (
        abs(np.log(a[one] / a[other]))
        for a in (inspection.detection_limit().value, inspection.noise)
    )
    assert limit[on_seam].mean() < 0.3 * noise[on_seam].mean()


def test_coarse_pixels_keep_the_false_rate_and_the_errors():
    background, fwhm = trials.coarse_sky(NSIDE, 1.2, 1.0, 0)
    mask = skies.outside(NSIDE, skies.galactic(0, 50), 35 * u.deg)
    table = HealpixFinder(fwhm, n_spurious=150, sign=0)(background, mask)
    assert abs(len(table) - 150) < 3 * np.sqrt(150)
    places, flux = skies.spiral(1500), 200 * np.median(table["psf_flux_err"])
    rows = HealpixFinder(fwhm, snr=30)(
        add_sources_to_map(background, places, flux, fwhm=fwhm), mask
    )
    rows = rows[rows["flags"] & Flag.MASKED == 0]
    offset = rows["sky_centroid"].match_to_catalog_sky(places)[1]
    pulls = ((rows["psf_flux"] - flux) / rows["psf_flux_err"]).value
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.3)
    assert np.sqrt(
        np.mean((offset / rows["position_err"]).to_value(u.one) ** 2) / 2
    ) == pytest.approx(1, abs=0.2)


def test_measure_is_the_call_with_positions(bright):
    table = HealpixFinder(FWHM).measure(bright[0], PLACES[1:3], CAP)
    np.testing.assert_allclose(table["amplitude"], 400, rtol=0.05)
    with pytest.raises(TypeError, match="positions must be a SkyCoord"):
        HealpixFinder(FWHM).measure(bright[0], None)


@pytest.mark.slow
def test_the_selection_function_of_a_simulated_sky():
    finder, sky, _, truth = trials.euclidean_sky(1)
    inspection = finder.inspect(sky)
    figures = trials.boosting(inspection.catalog(deboost=True), truth, 16 * u.arcmin)
    assert figures["deboosted"] == pytest.approx(1, abs=0.04)
    ratios, _ = trials.counts_over_truth(inspection, truth[1], np.geomspace(0.3, 3, 6) * u.Jy)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.slow
def test_the_limit_is_true_beside_wmap_s_plane(real_data):
    assert trials.found_beside_plane(trials.wmap_k(real_data), 2).mean() >= 0.9


@pytest.mark.slow
def test_the_counts_are_wmap_s_once_they_have_its_errors(real_data):
    sky = trials.wmap_k(real_data)
    inspection = HealpixFinder(**trials.K_BAND).inspect(sky, galactic_cut=15 * u.deg)
    assert trials.counts_over_wmap(inspection, real_data, 15)[1] == pytest.approx(1, abs=0.1)
