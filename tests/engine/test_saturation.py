"""A saturated star has exactly one flagged row, and nothing else is called saturated."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData

from astropeaks import Flag, NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine import cameras, faults, observed
from tests.engine.experiments import distances, positions


def saturated(table):
    return positions(table[table["flags"] & Flag.SATURATED > 0])


@pytest.mark.parametrize("along_rows", [False, True])
@pytest.mark.parametrize("peak", [2e7, 1e8])
def test_a_bleed_along_a_whole_column(peak, along_rows):
    rng = np.random.default_rng(1)
    light, stars = cameras.stars(rng, 20, snr=(15, 100))
    image = cameras.bled(rng.poisson(light + 400 + peak * cameras.moffat(256.3, 200.6, 3)), 6e4)
    assert (image == 6e4).all(axis=0).any()
    table = NeymanPearsonFinder(fwhm=3)(image.T if along_rows else image)
    rows = saturated(table)[:, :: -1 if along_rows else 1]
    assert distances(rows, [[256.3, 200.6]]).tolist() == [pytest.approx(0, abs=2)]
    assert len(table) <= len(stars) + 2


@pytest.fixture(scope="module")
def clipped():
    """One star just reaches the ceiling, too little to look flat."""
    rng = np.random.default_rng(2)
    light, stars = faults.field(rng, peak=100)
    return np.minimum(
        add_sources(light + faults.noise(rng) + 500, 55.2, 55.4, 1300, 3), 1500
    ), stars


def test_a_stated_ceiling(clipped):
    image = clipped[0]
    assert not len(saturated(NeymanPearsonFinder(fwhm=3)(image)))
    stated = NeymanPearsonFinder(fwhm=3, saturation=1500)(image)
    in_header = NeymanPearsonFinder(fwhm=3)(NDData(image, meta={"SATURATE": 1500}))
    for table in (stated, in_header):
        assert len(table) == len(clipped[1]) + 1
        np.testing.assert_allclose(saturated(table), [[55.2, 55.4]], atol=0.3)


def test_a_header_s_ceiling_that_the_pixels_contradict_is_ignored(clipped):
    assert not len(
        saturated(NeymanPearsonFinder(fwhm=3)(NDData(clipped[0], meta={"SATURATE": 550})))
    )


@pytest.mark.parametrize("level", [6e4, np.inf])
def test_a_flat_top_below_the_stated_ceiling_is_not_saturated(level):
    noise = np.random.default_rng(3).normal(size=(80, 80))
    image = np.minimum(add_sources(noise, 40, 40, 1e4, 3), 100)
    assert len(saturated(NeymanPearsonFinder(fwhm=3)(image))) == 1
    finder = NeymanPearsonFinder(fwhm=3, saturation=level, sharpness_range=None)
    assert not len(saturated(finder(image)))


@pytest.mark.filterwarnings("ignore:No sources")
def test_no_row_for_a_threshold_above_every_pixel(real_data):
    image = observed.load(real_data, "M6707HH")[:512, :512]
    picture = ((image - image.min()) / np.ptp(image) * 102).astype(np.uint8)
    assert NeymanPearsonFinder(1000, 2.1)(picture) is None


def test_stars_whose_cores_sdss_has_interpolated(real_data):
    image = fits.getdata(real_data / "exposures" / "m2" / "frame-r-002583-2-0136.fits.bz2")
    table = NeymanPearsonFinder(fwhm=2.5)(image[1150:1450, 600:900])
    for star in np.array([[753, 1340], [704, 1234]]) - [600, 1150]:
        near = table[distances(positions(table), [star]) < 6]
        assert list(near["flags"] & Flag.SATURATED) == [Flag.SATURATED]
