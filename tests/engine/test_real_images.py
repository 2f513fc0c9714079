"""Real images, beside DAOStarFinder, sep and Aegean."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData
from astropy.stats import mad_std
from astropy.table import Table
from photutils.detection import DAOStarFinder
from scipy import ndimage

from astropeaks import NeymanPearsonFinder
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.io import read_image
from tests.engine import cameras, hubble, observed, series
from tests.engine.experiments import distances, positions, star_grid


@pytest.mark.parametrize(("name", "fwhm"), observed.FWHM.items())
def test_deeper_and_as_clean_with_noise_added(real_data, name, fwhm):
    counts = observed.real_rows(observed.load(real_data, name), fwhm, seed=7)
    real, rows = counts.pop("astropeaks")
    assert real >= 1.15 * max(peer[0] for peer in counts.values())
    assert real >= 0.97 * rows


@pytest.mark.parametrize(("name", "fwhm"), observed.FWHM.items())
def test_the_stars_of_daostarfinder_are_ours_too(real_data, name, fwhm):
    shared = observed.shared_rows(observed.load(real_data, name), fwhm)
    assert shared["same star"] >= 0.95 * shared["theirs"]
    # The deep field has the most: about one row in twenty is a cosmic ray of two to four pixels.
    assert shared["on hits"] < 0.08 * shared["theirs"]


def test_the_components_that_aegean_fitted_in_a_radio_image(real_data):
    image = read_image(real_data / "images" / "1904-66_SIN.fits")
    table = NeymanPearsonFinder()(image)
    aegean = Table.read(real_data / "images" / "1904_comp.fits")
    # Flag 16 marks the components that Aegean could not fit, on a plateau at the rim.
    strong = aegean[(aegean["peak_flux"] > 7 * aegean["local_rms"]) & (aegean["flags"] != 16)]
    places = image.wcs.world_to_pixel(SkyCoord(strong["ra"], strong["dec"], unit="deg"))
    inland = ndimage.distance_transform_edt(np.isfinite(image.data)) > 4
    places = np.transpose(places)[inland[tuple(np.rint(places[::-1]).astype(int))]]
    assert len(places) > 20
    assert distances(places, positions(table)).max() < table.meta["fwhm"]


@pytest.mark.parametrize("name", ["1904-66_SIN.fits", "hspirepsw1342201248_20pxmp.fits.gz"])
def test_no_chain_along_a_ragged_rim(real_data, name):
    image = read_image(real_data / "images" / name)
    rows = positions(NeymanPearsonFinder()(image))
    good = np.isfinite(image.data)
    rim = ndimage.distance_transform_edt(np.pad(good, 1))[1:-1, 1:-1] <= 2
    expected = len(rows) * np.mean(rim[good])
    columns, lines = np.rint(rows).astype(int).T
    assert rim[lines, columns].sum() <= expected + 3 * np.sqrt(expected)


def test_no_chain_along_the_bad_rows_of_m51(real_data):
    rows = positions(NeymanPearsonFinder(fwhm=3)(observed.load(real_data, "M51")))
    # Sources spread evenly would put 2.5 rows in each band, and the arms a few times that.
    assert np.histogram(rows[:, 1], np.arange(-0.5, 514, 3))[0].max() <= 12


def test_saturated_stars_beside_one_another_have_their_rows(real_data):
    image = observed.load(real_data, "M6707HH")
    rows = positions(NeymanPearsonFinder(fwhm=2.1)(image))
    assert distances([[459.2, 656.0], [453.8, 653.2], [454.6, 645.6]], rows).max() < 1.5


def test_a_cut_out_whose_stars_give_no_profile(real_data):
    image = observed.load(real_data, "spitzer_example_image")
    finder, image = NeymanPearsonFinder(5 * observed.rms(image), 1.8), image - np.median(image)
    rows, stamp = positions(finder(image[200:264, 200:264])), image[200:264, 200:264]
    assert len(rows) >= len(DAOStarFinder(finder.threshold, 1.8)(stamp)) >= 40
    # They are the stars that a search finds there when it has enough of them for a profile.
    assert np.mean(distances(rows + 200, positions(finder(image[:400, :400]))) < 1) > 0.9


def test_single_and_double_precision_give_the_same_rows(real_data):
    image, threshold = cameras.recipe(observed.load(real_data, "spitzer_example_image")[:400, :400])
    single, double = (
        len(NeymanPearsonFinder(threshold, 1.8)(image.astype(t))) for t in ("f4", "f8")
    )
    assert single == pytest.approx(double, rel=0.01)


def test_the_crowded_ring_of_m2_against_hubble(real_data):
    image, corner = hubble.about(hubble.frame(real_data), 300)
    table = NeymanPearsonFinder(fwhm=2.5)(image)
    figures = hubble.score(real_data, positions(table) + corner, np.array(table["psf_flux"]))
    assert figures["F1"] >= 0.5
    assert figures["real"] >= 0.8
    assert table.meta["confused_share"] > 0.5
    assert "Confusion sets the limit" in table.meta["notes"][0]


@pytest.mark.parametrize("time", ["020912", "023912", "032712", "041812", "052112"])
def test_no_bright_star_of_a_raw_frame_is_lost(real_data, time):
    frames, finder = series.frames(real_data), NeymanPearsonFinder(fwhm=2)
    stars = series.bright_stars(frames[time])
    for one in (finder, finder.calibrated(frames["050312"])):
        assert distances(stars, positions(one(frames[time]))).max() < 2.5


def test_wise_s_deeper_band_has_the_rows_of_the_other(real_data):
    deep, shallow = (
        NeymanPearsonFinder()(read_image(real_data / "images" / f"wise_w{n}.fits")) for n in "12"
    )
    assert np.mean(distances(positions(shallow), positions(deep)) < 3) >= 0.8
    assert len(deep) < 3 * len(shallow)


def test_a_radio_image_has_no_cosmic_rays(real_data):
    image = read_image(real_data / "images" / "pybdsf_image.fits")
    table, theirs = (
        NeymanPearsonFinder()(image),
        Table.read(real_data / "images" / "pybdsf_sources.fits"),
    )
    theirs = theirs[np.argsort(-theirs["Peak_flux"])[:14]]
    places = np.transpose(image.wcs.world_to_pixel(SkyCoord(theirs["RA"], theirs["DEC"])))
    assert distances(places, positions(table)).max() < 1.5
    assert table.meta["n_lost_hit"] == 0


def test_an_interferometer_s_uncleaned_sources(real_data):
    image = read_image(real_data / "images" / "lofar_grb201006a.fits")
    own = NeymanPearsonFinder()(image)
    assert len(own) <= 5
    stars, beam = star_grid(256, 40, np.random.default_rng(0)), own.meta
    profile = GaussianProfile(beam["fwhm"], beam["ratio"], beam["theta"])
    light = sum(profile.on_grid(np.arange(256) - x, np.arange(256) - y) for x, y in stars)
    # The noise's power ends at 1.2 radians per pixel.
    measured = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(256)] * 2)) < 1.2
    light = np.fft.ifft2(np.fft.fft2(light) * measured).real
    peak = 8 * mad_std(image.data)
    light *= peak / np.median(ndimage.map_coordinates(light, stars.T[::-1]))
    table = NeymanPearsonFinder()(NDData(image.data + light, wcs=image.wcs, meta=image.meta))
    found = table[distances(positions(table), stars) < 2]
    assert len(found) >= 0.9 * len(stars)
    assert 0.85 < np.median(found["amplitude"]) / peak < 1.1
