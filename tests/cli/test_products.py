"""The PSF and the residual as files, and the switches of the fit."""

import numpy as np
import pytest
from astropy.io import fits

from astropeaks.io import read_catalog
from tests.cli.files import CARDS, pixels, save_image
from tests.engine import optics


@pytest.mark.parametrize("name", ["ground", "wide"])
def test_the_psf_that_is_written_can_be_given_back(command, name):
    field = optics.star_field(name, 150, seed=1, size=384)
    save_image(data=field.image, **CARDS)
    products = "--psf-file", "psf.fits", "--residual", "left.fits"
    assert command("find", "a.fits", "--fwhm", "3", *products).status == 0
    left, header = fits.getdata("left.fits", header=True)
    assert np.nanstd(left / np.sqrt(field.image)) < 1.1
    assert header["CRVAL1"] == CARDS["CRVAL1"]
    assert command("find", "a.fits", "--psf", "psf.fits", "-o", "again.ecsv").status == 0
    first, again = (read_catalog(path) for path in ("a_sources.ecsv", "again.ecsv"))
    assert (again.meta["psf"], again.meta["psf_varies"]) == ("given", first.meta["psf_varies"])
    assert field.score(again)["flux"] == pytest.approx(field.score(first)["flux"], abs=0.02)


def test_rivals_are_reported_and_can_be_turned_off(command):
    image = pixels()
    image[50, 100] += 100
    save_image(data=image)
    assert "lost to rivals: hit 1;" in command("find", "a.fits", "--fwhm", "3").out
    options = "--no-rivals", "--no-shape-cuts", "--overwrite"
    assert "Found 4 sources" in command("find", "a.fits", "--fwhm", "3", *options).out


def test_holes_with_a_gain(command):
    save_image(data=-pixels())
    options = "--fwhm", "3", "--sign", "-1", "--gain", "2", "--psf", "gaussian"
    assert command("find", "a.fits", *options).status == 0
    catalog = read_catalog("a_sources.ecsv")
    assert list(np.sign(catalog["psf_flux"])) == [-1] * 3
    assert catalog.meta["gain"] == 2
