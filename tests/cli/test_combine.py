"""Several files as bands, and extended profiles."""

import numpy as np
import pytest

from astropeaks.io import read_catalog
from tests.cli.files import CAPS, SOURCES, STARS, pixels, save_image, save_map, sky_values, xy


def test_images_are_searched_together(command):
    files = [save_image(f"{name}.fits", pixels(2.5, seed=n)) for n, name in enumerate("abc")]
    outcome = command("find", *files, "--combine", "--fwhm", "3", "--sed", "1,1,1")
    assert (outcome.status, outcome.err) == (0, "")
    assert "Band 3 is c.fits" in outcome.out
    catalog = read_catalog("a_combined_sources.ecsv")
    np.testing.assert_allclose(xy(catalog), STARS, atol=0.7)
    assert catalog.meta["input"]["band_2"] == "b.fits"


def test_maps_have_a_frequency_each(command):
    values = sky_values()
    other = values + np.random.default_rng(1).normal(0, 10, values.size)
    files = save_map("a.fits", values, column_units="uK"), save_map("b.fits", other, nest=True)
    options = "--combine", "--frequency", "100GHz,100GHz", "--unit", "uK_CMB", "-o", "both.fits"
    assert command("find", *files, *CAPS, *options).status == 0
    catalog = read_catalog("both.fits")
    assert SOURCES.match_to_catalog_sky(catalog["sky_centroid"])[1].deg.max() < 0.5
    np.testing.assert_allclose(catalog["flux_2"][:3].value, 100, rtol=0.2)


def test_a_profile_gives_sizes(command):
    assert command("find", save_image(), "--fwhm", "2", "--profile", "beta:0.7,3").status == 0
    assert list(read_catalog("a_sources.ecsv")["size"]) == [0.7] * 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--fwhm", "3,4"], "with --combine one for each"),
        (["--combine", "--fwhm", "3,4,5"], "3 values, for 2 files"),
        (["--sed", "sz"], "describes --combine"),
        (["--combine", "--polarization"], "not allowed with --combine"),
        (["--profile", "king:3"], "is not like beta:"),
    ],
)
def test_options_that_do_not_go_together(command, options, words):
    command("find", "a.fits", "b.fits", *options).assert_refused(words, status=2)


def test_an_output_never_replaces_a_band(command):
    files = save_image("a.fits"), save_image("b.fits")
    outcome = command("find", *files, "--combine", "-o", "b.fits", "--overwrite")
    outcome.assert_refused("is an input")
