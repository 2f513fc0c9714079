"""A mask, errors or a gain that the pixels contradict."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.utils.exceptions import AstropyUserWarning
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from astropeaks import Band, Flag, MultiBandFinder, NeymanPearsonFinder
from astropeaks.io import read_image
from astropeaks.simulation import measure_completeness
from tests.detection.starfields import draw, field, found, gaussian, lattice, noise, places
from tests.io.test_archives import numbered
from tests.io.test_images import extension, write  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyUserWarning")

IMAGE, STARS = field(amplitudes=(20, 100))
FOOTPRINTS = draw(IMAGE.shape, STARS, 1.0, gaussian(3.0)) > 0.003
COLUMN = np.broadcast_to(np.arange(IMAGE.shape[1]) == 32, IMAGE.shape)
FINDER = NeymanPearsonFinder(fwhm=3)


def warned(match):
    return pytest.warns(AstropyUserWarning, match=match)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)


def test_rubins_detections_are_no_faults(write):
    flags = extension("MASK", FOOTPRINTS * np.int32(2), **numbered("NO_DATA", "DETECTED"))
    assert found(FINDER(read_image(write(None, extension("IMAGE", IMAGE), flags))), STARS).all()


def test_rubins_real_planes(real_data):
    table = NeymanPearsonFinder()(read_image(real_data / "images" / "rubin_planes.fits"))
    assert len(table) == 18


def test_an_unnamed_bit_that_marks_the_sources_is_let_go(write):
    flags = extension("MASK", (128 * FOOTPRINTS + COLUMN).astype("i4"))
    image = read_image(write(IMAGE + 50 * COLUMN, flags))
    with warned("20 of 20 bright peaks.* any bit but those of 128 in HDU 1"):
        inspection = FINDER.inspect(image)
    assert_array_equal(np.isnan(inspection.filtered), COLUMN)
    assert found(inspection.catalog(), STARS).all()
    assert "taken to mark sources" in inspection.catalog().meta["notes"][0]


@pytest.mark.parametrize("values", [FOOTPRINTS.astype("u1"), ndimage.label(FOOTPRINTS)[0]])
def test_a_map_of_the_sources_is_let_go(write, values):
    image = read_image(write(IMAGE, extension("MASK", values)))
    with warned("taken to mark sources"):
        assert_allclose(places(FINDER(image)), places(FINDER(IMAGE)), atol=1e-6)
    with warned("taken to mark sources"):
        assert found(FINDER(image[:, 32:]), STARS[STARS[:, 0] > 32] - [32, 0]).all()
    with warned("taken to mark sources"):
        assert found(MultiBandFinder()([Band(image, 3.0)]), STARS).all()


def test_the_users_mask_stays_where_the_files_goes(write):
    image, own = (
        read_image(write(IMAGE, extension("DQ", FOOTPRINTS.astype("u1")))),
        STARS[:, 1] < 32,
    )
    top = np.broadcast_to(np.arange(len(IMAGE))[:, None] < 32, IMAGE.shape)
    with warned("taken to mark sources"):
        assert_array_equal(found(FINDER(image, mask=top), STARS), ~own)


def test_a_mask_that_is_passed_is_believed():
    with warned("20 of 20 bright peaks .* used as it is"):
        assert len(FINDER.inspect(IMAGE, mask=FOOTPRINTS).catalog()) == 0


def test_flags_that_are_named_as_faults_are_believed(write):
    path = write(IMAGE, extension("MASK", FOOTPRINTS.astype("i4"), **numbered("BAD")))
    with warned("used as it is"):
        assert len(FINDER.inspect(read_image(path)).catalog()) == 0


def test_a_mask_of_cosmic_rays_is_not_questioned(write):
    rng = np.random.default_rng(1)
    rays = np.zeros((256, 256))
    for y, x in rng.integers(8, 248, (300, 2)):
        steps = np.cumsum(rng.integers(-1, 2, (rng.integers(2, 8), 2)), axis=0)
        rays[y + steps[:, 0], x + steps[:, 1]] += rng.uniform(20, 200, len(steps))
    image = noise(rays.shape, rng) + ndimage.gaussian_filter(rays, 0.4)
    mask = ndimage.binary_dilation(rays > 0)
    inspection = FINDER.inspect(read_image(write(image, extension("DQ", mask.astype("u1")))))
    assert np.isnan(inspection.filtered[mask]).all()


def test_a_mask_of_saturated_cores_is_not_questioned(write):
    image = np.minimum(field(amplitudes=(300, 1000))[0], 200)
    table = FINDER(read_image(write(image, extension("DQ", (image == 200).astype("u1")))))
    assert "notes" not in table.meta


@pytest.mark.parametrize(("factor", "used"), [(32, "It was not used"), (0.03, "Only its pattern")])
def test_a_files_variance_gives_way_to_the_pixels(write, factor, used):
    image = read_image(write(IMAGE, extension("STAT", np.where(COLUMN, np.nan, factor**2))))
    with warned(f"times the scatter of the pixels. {used}"):
        inspection = FINDER.inspect(image)
    assert_allclose(inspection.catalog()["snr"], FINDER(IMAGE, COLUMN)["snr"], rtol=0.03)
    assert_array_equal(np.isnan(inspection.filtered), COLUMN)
    with warned(used):
        assert len(FINDER(image[:64])) == 10


def test_muses_real_variance(real_data):
    image = read_image(real_data / "images" / "muse_hdfs.fits")
    with warned("It was not used"):
        table = NeymanPearsonFinder()(image)
    # The file's flags, and the gaps in its variance, take a part of the rim.
    alone = places(NeymanPearsonFinder()(image.data))
    inner = alone[np.all((alone > 25) & (alone < 300), axis=1)]
    assert found(table, inner).mean() > 0.85


def test_errors_that_are_passed_are_believed(write):
    image = read_image(write(IMAGE, extension("ERR", np.ones(IMAGE.shape))))
    plain = FINDER(image)
    with warned("used as given"):
        passed = FINDER(image, error=5.0)
    image.uncertainty = StdDevUncertainty(np.full(IMAGE.shape, 5.0))
    with warned("used as given"):
        assert_allclose(FINDER(image)["snr"], passed["snr"])
    assert np.median(plain["amplitude_err"]) == pytest.approx(
        np.median(passed["amplitude_err"]) / 5, rel=0.1
    )
    with warned("kept as the least noise"):
        FINDER(IMAGE, error=0.01)


@pytest.mark.parametrize(
    "image",
    [
        field(smoothing=3.0)[0],
        IMAGE + 30.0 * np.arange(IMAGE.shape[1]),
        draw(IMAGE.shape, STARS, 100.0, gaussian(6.0), reach=100),
        np.round(IMAGE),
    ],
    ids=["smoothed", "tilted", "without noise", "rounded"],
)
def test_true_errors_are_not_questioned(image):
    assert "notes" not in FINDER.inspect(image, error=1.0).catalog().meta


def counts(gain):
    rng = np.random.default_rng(0)
    stars = lattice((256, 256), 32, rng)
    light = draw((256, 256), stars, np.geomspace(300, 3e4, len(stars)), gaussian(4.0))
    return rng.poisson(light + 50) / gain


@pytest.mark.parametrize("card", [100, 0.01])
def test_a_headers_gain_gives_way_to_the_measured_one(write, card):
    finder, image = NeymanPearsonFinder(fwhm=4), read_image(write(counts(0.25), GAIN=card))
    expected = finder(image.data)
    with warned(f"gain is {card} .* measured gain was used"):
        table = finder(image)
    assert_array_equal(table["psf_flux_err"], expected["psf_flux_err"])
    assert table.meta["gain"] == pytest.approx(0.25, rel=0.3)
    with warned("measured gain was used"):
        later = finder.calibrated(image)(image)
    assert later.meta["gain"] == pytest.approx(0.25, rel=0.3)
    with warned("measured gain was used"):
        together = MultiBandFinder()([Band(image, 4.0)])
    alone = MultiBandFinder()([Band(image.data, 4.0)])
    assert_array_equal(together["flux_1_err"], alone["flux_1_err"])


def test_a_true_gain_is_used(write):
    table = NeymanPearsonFinder(fwhm=4)(read_image(write(counts(0.25), GAIN=0.25)))
    assert table.meta["gain"] == 0.25


def test_indis_gain_is_a_setting(tmp_path):
    header = fits.Header([("GAIN", 0.5), ("COMMENT", "Generated by INDI")])
    fits.writeto(tmp_path / "a.fits", counts(0.25), header)
    image, finder = read_image(tmp_path / "a.fits"), NeymanPearsonFinder(fwhm=4)
    assert finder(image).meta["gain"] == finder(image.data).meta["gain"]


def test_a_gain_that_is_passed_is_believed():
    with warned("used as given"):
        assert NeymanPearsonFinder(fwhm=4, gain=100)(counts(0.25)).meta["gain"] == 100
    assert "notes" not in NeymanPearsonFinder(fwhm=4, gain=1e9)(counts(0.25)).meta


def test_a_star_under_a_blob_is_a_flagged_row(write):
    blob = draw(IMAGE.shape, STARS[:1], 1.0, gaussian(16.0)) > 0.5
    planes = extension("SCI", IMAGE, SDQFLAGS=31743), extension("DQ", 512 * blob.astype("i2"))
    image = read_image(write(None, *planes, TELESCOP="HST", INSTRUME="WFC3", DETECTOR="IR"))
    for table in (FINDER(image), MultiBandFinder()([Band(image, 3.0)])):
        assert found(table, STARS).all()
        assert_allclose(places(table[table["flags"] & Flag.MASKED != 0]), STARS[:1], atol=0.2)


def test_injected_sources_meet_the_image_as_it_was_searched(write):
    planes = extension("VAR", np.full(IMAGE.shape, 1e3)), extension("DQ", FOOTPRINTS.astype("u1"))
    image = read_image(write(IMAGE, *planes))
    result = quietly(measure_completeness, FINDER, image, [150], rng=0, n_per_flux=20)
    assert result.table["completeness"][0] > 0.8
