"""Inputs of the kinds that trip source finders, each without and with noise."""

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData
from photutils.utils import NoDetectionsWarning
from scipy import ndimage
from scipy.special import erf

from astropeaks import Flag, NeymanPearsonFinder
from tests.engine.experiments import distances, positions, search

Y, X = np.mgrid[:51, :51]
FINDER = NeymanPearsonFinder(5, 3)


def star(x=25, y=25, peak=100, fwhm=3):
    return peak * 2 ** (-4 * ((X - x) ** 2 + (Y - y) ** 2) / fwhm**2)


@pytest.fixture(params=[None, 1, 2, 3], ids=["clean", "noise1", "noise2", "noise3"])
def noise(request):
    if request.param is None:
        return np.zeros(X.shape)
    return np.random.default_rng(request.param).normal(size=X.shape)


def assert_rows(table, places, within):
    found = positions(table)
    assert len(found) == len(places), found
    assert distances(places, found).max() < within, found


def test_one_star(noise):
    table = FINDER(star() + noise)
    assert_rows(table, [(25, 25)], 0.05 if noise.any() else 1e-3)
    assert table["amplitude"][0] == pytest.approx(100, abs=2 if noise.any() else 0.05)
    assert table["flags"][0] == 0


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("offset", range(5))
def test_a_bad_pixel_in_the_star(noise, value, offset):
    image = star() + noise
    image[25, 25 + offset] = value
    table = FINDER(image)
    assert_rows(table, [(25, 25)], 0.2)
    assert all(np.isfinite(table[name]).all() for name in table.colnames)
    assert table["flags"][0] & Flag.MASKED
    assert table["amplitude"][0] == pytest.approx(100, rel=0.03)


@pytest.mark.parametrize("offset", [2, 5])
def test_what_lies_under_the_mask_does_not_matter(noise, offset):
    image, mask = star() + noise, (Y == 25) & (offset + 25 == X)
    table = FINDER(np.where(mask, 1e4, image), mask=mask)
    assert_rows(table, [(25, 25)], 0.1)
    assert table.as_array() == FINDER(image, mask=mask).as_array()


def test_nothing_to_find(noise):
    centre = (X == 25) & (Y == 25)
    for image, mask in ((star() + noise, ~centre), (noise, None), (star() + noise, X >= 0)):
        with pytest.warns(NoDetectionsWarning):
            assert FINDER(image, mask=mask) is None


def test_threshold_of_zero(noise):
    table = NeymanPearsonFinder(0, 3)(star() + noise)
    brightest = table[[np.argmax(table["amplitude"])]]
    assert_rows(brightest, [(25, 25)], 0.05)
    assert np.isfinite(brightest["flux"]).all()
    assert noise.any() or len(table) == 1


def test_peak_max_is_inclusive(noise):
    image = star() + noise
    assert_rows(NeymanPearsonFinder(5, 3, peak_max=image.max())(image), [(25, 25)], 0.05)


def read_only(image):
    image = image.copy()
    image.flags.writeable = False
    return image


FORMS = {
    ">f4": lambda image: image.astype(">f4"),
    ">i2": lambda image: image.astype(">i2"),
    "uint16": lambda image: np.maximum(image, 0).astype("uint16"),
    "float16": lambda image: image.astype("float16"),
    "transposed": lambda image: image.T,
    "read-only": read_only,
    "MaskedArray": np.ma.masked_array,
    "Quantity": lambda image: image * u.Jy,
    "CCDData": lambda image: CCDData(image, unit="adu"),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array(noise, form):
    image = FORMS[form](star() + noise)
    before = np.array(image, dtype=float)
    table, plain = FINDER(image), FINDER(before.copy())
    assert_rows(table, [(25, 25)], 0.05)
    for name in plain.colnames:
        np.testing.assert_allclose(np.asarray(table[name]), plain[name], rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal(np.array(image, dtype=float), before)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_any_scale(noise, scale):
    table = NeymanPearsonFinder(5 * scale, 3)((star() + noise) * scale)
    assert_rows(table, positions(FINDER(star() + noise)), 1e-3)


@pytest.mark.parametrize("peak", [1e3, 1e4])
@pytest.mark.parametrize("clipped_last", [False, True])
def test_a_saturated_star(noise, peak, clipped_last):
    light = star(peak=peak)
    image = np.minimum(light + noise, 100) if clipped_last else np.minimum(light, 100) + noise
    table = FINDER(image)
    assert_rows(table, [(25, 25)], 0.5)
    assert table["flags"][0] & (Flag.SATURATED | Flag.EXTENDED)


def test_a_star_on_the_corner_of_four_pixels(noise):
    assert_rows(FINDER(star(25.5, 25.5) + noise), [(25.5, 25.5)], 0.05)


@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize("distance", [4, 5, 6, 7, 8])
def test_a_close_pair(noise, distance, angle):
    places = [(22, 25), (22 + distance * np.cos(angle), 25 + distance * np.sin(angle))]
    image = star(*places[0]) + star(*places[1], peak=80) + noise
    table = FINDER(image)
    assert_rows(table, places, 0.15)
    np.testing.assert_allclose(np.sort(table["amplitude"]), [80, 100], rtol=0.04)
    assert_rows(NeymanPearsonFinder(5, 3, min_separation=distance + 0.5)(image), places[:1], 0.15)


@pytest.mark.parametrize("x", [0, 1])
def test_a_star_on_the_edge(noise, x):
    image = star(x) + noise
    table = FINDER(image)
    assert_rows(table, [(x, 25)], 0.2)
    assert table["flags"][0] & Flag.EDGE
    with pytest.warns(NoDetectionsWarning, match="exclude_border"):
        assert NeymanPearsonFinder(5, 3, exclude_border=True)(image) is None


@pytest.mark.parametrize("fwhm", [1.2, 1.5, 2.0])
def test_undersampled_stars(noise, fwhm):
    def integrated(offsets):
        return np.diff(erf(np.append(offsets - 0.5, offsets[-1] + 0.5) * 1.6651 / fwhm))

    for x, y in 25 + np.array([(0, 0), (0.25, 0), (0.5, 0), (0.3, -0.2), (0.5, 0.5), (0.15, 0.4)]):
        image = np.outer(integrated(np.arange(51) - y), integrated(np.arange(51) - x))
        table = NeymanPearsonFinder(5, fwhm)(100 * image / image.max() + noise)
        assert_rows(table, [(x, y)], 0.1)


def test_the_warning_names_the_cuts(noise):
    streak = 100 * 2 ** (-4 * ((X - 25) ** 2 / 9**2 + (Y - 25) ** 2 / 3**2))
    with pytest.warns(NoDetectionsWarning, match="roundness"):
        assert FINDER(streak + noise) is None


@pytest.fixture
def large():
    return np.random.default_rng(4).normal(size=(1024, 1024))


def test_the_sky_level_and_its_gradient_do_not_matter(large):
    finder = NeymanPearsonFinder(4, 3)
    alone = finder(large)
    clear = positions(alone[alone["snr"] > 4.05])
    assert len(clear) > 10
    for sky in (1000, np.add.outer(0.5 * np.arange(1024), 3.0 * np.arange(1024))):
        rows = positions(finder(large + sky))
        assert distances(clear, rows).max() < 0.01
        assert abs(len(rows) - len(alone)) <= 1


# Each of these expects under 0.5 rows, and exceeds this once in 500 times.
ABOUT_NONE = 3


def test_smoothed_noise(large):
    image = ndimage.gaussian_filter(large, 1)
    assert len(positions(search(NeymanPearsonFinder(5 * image.std(), 5), image))) <= ABOUT_NONE


@pytest.mark.parametrize("with_error", [False, True])
def test_a_step_in_the_noise(large, with_error):
    rms = np.where(np.arange(1024) < 512, 1.0, 3.0) * np.ones((1024, 1))
    table = search(FINDER, large * rms, error=rms if with_error else None)
    assert len(positions(table)) <= ABOUT_NONE


@pytest.mark.parametrize("sky", [0, 100])
def test_a_quarter_filled_with_zeros(large, sky):
    image = large + sky
    image[:512, :512] = 0
    assert len(positions(search(FINDER, image))) <= ABOUT_NONE


@pytest.mark.parametrize("seed", range(3))
def test_a_bright_star_with_wings(seed):
    y, x = np.mgrid[:201, :201]

    def moffat(x0, y0, snr):
        light = (1 + (2**0.4 - 1) * 4 * ((x - x0) ** 2 + (y - y0) ** 2) / 3**2) ** -2.5
        return light * snr / np.linalg.norm(light)

    image = moffat(100.3, 99.8, 1e4) + np.random.default_rng(seed).normal(size=x.shape)
    assert_rows(FINDER(image), [(100.3, 99.8)], 0.1)
    faint = (100.3 + 18 * np.cos(seed), 99.8 + 18 * np.sin(seed))
    assert_rows(FINDER(image + moffat(*faint, 10)), [(100.3, 99.8), faint], 1.0)


def test_hot_pixels(large):
    large.flat[np.random.default_rng(5).choice(large.size, 200)] += 50
    assert len(positions(search(FINDER, large))) <= 2


def test_cosmic_rays(large):
    rng = np.random.default_rng(6)
    for _ in range(100):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(2, 12))
        y, x = rng.integers(20, 1000, (2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
        large[np.rint(y).astype(int), np.rint(x).astype(int)] += rng.uniform(20, 200, len(steps))
    assert len(positions(search(FINDER, large))) <= ABOUT_NONE


@pytest.mark.parametrize("level", [-30, 2, 30])
def test_bad_rows_and_columns(large, level):
    large[300] += level
    large[600:602] += level
    large[:, 200] += level
    large[400:, 700] += level
    assert len(positions(search(FINDER, large))) <= ABOUT_NONE
