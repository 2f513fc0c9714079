"""Real images, beside DAOStarFinder, sep and Aegean."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import ndimage

from astropeaks import NeymanPearsonFinder
from astropeaks.io import read_image
from tests.engine import observed
from tests.engine.experiments import distances, positions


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
    stamp = (image - np.median(image))[200:264, 200:264]
    assert 40 <= len(NeymanPearsonFinder(5 * observed.rms(image), 1.8)(stamp)) <= 65
