"""Maps whose pixels change their size and shape on the sky, and fluxes in janskys."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.testing import assert_allclose

from astropeaks import Flag, NeymanPearsonFinder
from tests.detection import charts
from tests.detection.charts import FREQUENCY, FWHM, MICROKELVINS_PER_JANSKY

FINDER = NeymanPearsonFinder(fwhm=FWHM, frequency=FREQUENCY)
SHAPES = Flag.SHARP | Flag.EXTENDED | Flag.ELONGATED


def rows_at(wcs, places, table):
    row, found = charts.matched(wcs, places, table["sky_centroid"])
    assert found.all()
    return table[row]


def test_every_declination_of_a_plate_carree_map_has_its_flux():
    rng, (wcs, shape) = np.random.default_rng(0), charts.plate_carree(-62, -10, 160)
    places, rms = charts.grid(shape, 80, rng), charts.pixel_rms(wcs, shape)
    image = charts.sources(wcs, shape, places, 0.3 * MICROKELVINS_PER_JANSKY)
    image += charts.cmb(wcs, shape, rng) + rms * rng.standard_normal(shape)
    table = FINDER(image * u.uK, wcs=wcs)
    rows = rows_at(wcs, places, table)
    assert len(table) <= len(places) + 2  # 0.3 false rows are expected
    assert not np.any(rows["flags"] & SHAPES)
    # A flux has an error of 0.3%.
    assert_allclose(rows["psf_flux"].to_value(u.Jy), 0.3, rtol=0.012)
    assert_allclose(rows["psf_flux"].to_value(u.Jy).reshape(6, -1).mean(axis=1), 0.3, rtol=0.003)
    assert_allclose(rows["amplitude"].value.mean(), 0.3 * MICROKELVINS_PER_JANSKY, rtol=0.003)
    assert "thermodynamic" in table.meta["notes"][0]


def test_false_rows_are_as_many_as_asked_where_the_beam_is_stretched():
    rng, (wcs, shape) = np.random.default_rng(1), charts.plate_carree(-66, -50, 800)
    image = charts.cmb(wcs, shape, rng) + charts.pixel_rms(wcs, shape) * rng.standard_normal(shape)
    table = NeymanPearsonFinder(fwhm=FWHM, n_spurious=200)(image, wcs=wcs)
    assert len(table) == pytest.approx(200, abs=3 * 200**0.5)
    assert table.meta["area"] == image.size


def wide_wcs(projection, turn=0.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"GLON-{projection}", f"GLAT-{projection}"]
    wcs.wcs.cdelt, wcs.wcs.crpix, wcs.wcs.crota = [-0.25, 0.25], [150, -40], [0, turn]
    return wcs


@pytest.mark.parametrize(("projection", "turn"), [("MER", 0), ("ZEA", 30), ("TAN", 0), ("AIT", 0)])
def test_the_beam_follows_any_projection(projection, turn):
    rng, wcs, shape = np.random.default_rng(2), wide_wcs(projection, turn), (200, 500)
    places, fwhm = charts.grid(shape, 45, rng), 0.75 * u.deg
    places = places[np.isfinite(wcs.pixel_to_world(*(places + 15).T).l)]
    image = charts.sources(wcs, shape, places, 500, fwhm) + rng.standard_normal(shape)
    finder = NeymanPearsonFinder(fwhm=fwhm, frequency=30 * u.GHz, snr=6)
    table = finder(image * u.Jy / u.sr, wcs=wcs)
    assert len(table) == len(places)
    assert_allclose(table["psf_flux"].value, 500 * 1.1331 * fwhm.to_value(u.rad) ** 2, rtol=0.01)


def test_the_poles_of_a_whole_sky_are_left_out_with_a_warning():
    wcs, rng = wide_wcs("CAR"), np.random.default_rng(3)
    wcs.wcs.crpix, shape = [200, -159.5], (200, 400)
    places = np.array([[100.0, 30.0], [300.0, 100.0]])
    image = charts.sources(wcs, shape, places, 100, 0.6 * u.deg) + rng.standard_normal(shape)
    with pytest.warns(AstropyUserWarning, match="which was left out"):
        inspection = NeymanPearsonFinder(fwhm=0.6 * u.deg, snr=6).inspect(image, wcs=wcs)
    assert_allclose(inspection.catalog()["amplitude"], [100, 100], rtol=0.03)
    assert np.isnan(inspection.noise[-5:]).all()


@pytest.fixture(scope="module")
def patch():
    rng, (wcs, shape) = np.random.default_rng(4), charts.plate_carree(-50, -48, 160)
    places = charts.grid(shape, 80, rng)
    image = charts.sources(wcs, shape, places, MICROKELVINS_PER_JANSKY)
    return image + 20 * rng.standard_normal(shape), wcs, places


def test_units_and_listed_positions(patch):
    image, wcs, places = patch
    # At 150 GHz a kelvin of the CMB is 0.5765 K in the Rayleigh-Jeans sense.
    for values, unit, header in (
        (image * 398.5e-6, u.MJy / u.sr, {}),
        (image / MICROKELVINS_PER_JANSKY * 1000, u.mJy / u.beam, {}),
        (image * 0.5765, u.uK, {"BUNIT": "uK_RJ"}),
    ):
        finder = NeymanPearsonFinder(fwhm=FWHM, frequency=FREQUENCY, xycoords=places)
        table = finder(NDData(values, wcs=wcs, unit=unit, meta=header))
        assert_allclose(table["psf_flux"].to_value(u.Jy), 1, rtol=0.005)
        assert table["aperture_flux"].unit == u.Jy


def test_what_janskys_need_is_said(patch):
    image, wcs, _ = patch
    with pytest.raises(ValueError, match="has no unit"):
        FINDER(image, wcs=wcs)
    with pytest.raises(ValueError, match="only with a celestial WCS"):
        NeymanPearsonFinder(fwhm=3, frequency=FREQUENCY)(image * u.uK)
    with pytest.raises(TypeError, match="frequency must have a unit"):
        NeymanPearsonFinder(frequency=150)
    with pytest.raises(ValueError, match="no one PSF to keep"):
        FINDER.calibrated(image * u.uK, wcs=wcs)
