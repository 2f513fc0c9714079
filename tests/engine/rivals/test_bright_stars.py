"""Bright stars whose profile is not the model's give one row each, and hide no neighbour."""

import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from scipy.special import j1

from astropeaks import Flag, NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine.experiments import BACKGROUNDS, distances, positions, star_grid

SIZE = 600


def gaussian(x, y):
    return 2 ** (-4 * (x**2 + y**2))


def moffat(x, y):
    return (1 + (2**0.4 - 1) * 4 * (x**2 + y**2)) ** -2.5


def airy(x, y):
    z = 3.2327 * np.hypot(x, y) + 1e-9
    return (2 * j1(z) / z) ** 2


# Offsets are in FWHM.
PROFILES = {
    "narrower": lambda x, y: gaussian(x / 0.8, y / 0.8),
    "wider": lambda x, y: gaussian(x / 1.5, y / 1.5),
    "oval": lambda x, y: gaussian(x * 1.07, y / 1.07),
    "Moffat": moffat,
    "Airy": airy,
    "spikes": lambda x, y: (
        gaussian(x, y) + (gaussian(x, 0) + gaussian(0, y)) / 100 / (1 + x**2 + y**2)
    ),
    "saturated": moffat,
}


@pytest.mark.parametrize("fwhm", [2.2, 4])
@pytest.mark.parametrize("background", ["white", "white + q⁻³"])
@pytest.mark.parametrize("profile", PROFILES)
def test_one_row_for_each_star(profile, background, fwhm):
    rng = np.random.default_rng(3)
    image = BACKGROUNDS[background]((SIZE, SIZE), fwhm, rng)
    stars = star_grid(SIZE, 120, rng)
    y, x = np.ogrid[:SIZE, :SIZE]
    for (x0, y0), peak in zip(stars, np.geomspace(30, 3e4, len(stars)), strict=True):
        image = image + peak * PROFILES[profile]((x - x0) / fwhm, (y - y0) / fwhm)
    if profile == "saturated":
        image = np.minimum(image, 1000)
    rows = positions(NeymanPearsonFinder(fwhm=fwhm)(image))
    assert distances(stars, rows).max() < 0.5
    # The noise alone gives 0.3 rows, and more than 2 once in 300 times.
    assert len(rows) - len(stars) <= 2


def test_two_saturated_stars_that_touch():
    stars = np.array([[40, 50], [52.5, 51]])
    light = add_sources(np.zeros((100, 100)), *stars.T, 3000, 5)
    image = np.minimum(light, 100) + np.random.default_rng(0).normal(size=light.shape)
    image -= 12 * add_sources(0 * light, *stars.mean(axis=0), 1, 6)  # the waist between them
    rows = positions(NeymanPearsonFinder(fwhm=3)(image))
    assert len(rows) == 2
    assert distances(stars, rows).max() < 1


@pytest.mark.parametrize(("distance", "rows"), [(3.5, 1), (5.5, 2)])
def test_a_companion_needs_a_dip(distance, rows):
    noise = np.random.default_rng(0).normal(size=(80, 80))
    image = add_sources(noise, [40, 40 + distance], 40, [1000, 150], 3)
    table = NeymanPearsonFinder(fwhm=3)(image)
    assert len(table) == rows
    assert np.all(table["flags"] & Flag.BLENDED)
    assert table["amplitude"].max() == pytest.approx(1000, rel=0.02)


@pytest.mark.parametrize(("size", "fwhm"), [(15, 4), (21, 6), (35, 8)])
@pytest.mark.parametrize("peak", [30, 1000])
def test_a_star_that_fills_its_cut_out(size, fwhm, peak):
    noise = np.random.default_rng(size).normal(size=(size, size))
    table = NeymanPearsonFinder(fwhm=fwhm)(add_sources(noise, size / 2, size / 2, peak, fwhm))
    assert list(table["amplitude"]) == pytest.approx([peak], rel=0.01, abs=2)


def test_a_bleeding_star_hides_no_star_far_from_it():
    rng = np.random.default_rng(5)
    stars = star_grid(400, 37, rng)
    image = add_sources(rng.normal(size=(400, 400)), *stars.T, 10, 3)
    image[170:230, 197:203] = 6e4
    far = stars[distances(stars, [[200, 200]]) > 70]
    assert distances(far, positions(NeymanPearsonFinder(fwhm=3)(image))).max() < 1


def test_a_bright_companion_is_resolved_in_an_undersampled_image():
    noise = np.random.default_rng(0).normal(size=(80, 80))
    image = add_sources(noise, [40.2, 44.1], 40.3, [1000, 330], 1.7)
    assert len(NeymanPearsonFinder(fwhm=1.7)(image)) == 2


def test_a_trailed_frame_keeps_its_stars_unless_they_are_said_to_be_round():
    rng = np.random.default_rng(1)
    y, x = np.ogrid[:300, :300]
    stars = star_grid(300, 50, rng)
    trails = sum(100 * gaussian((x - a) / 9, (y - b) / 3) for a, b in stars)
    image = add_sources(trails + rng.normal(size=trails.shape), 25, 25, 50, 3)
    assert distances(stars, positions(NeymanPearsonFinder(fwhm=3)(image))).max() < 0.2
    with pytest.warns(AstropyUserWarning, match=r"ranges removed 2\d sources and left"):
        table = NeymanPearsonFinder(fwhm=3, psf="gaussian")(image)
    assert table.meta["n_cut_by_shape"] + len(table) == 26


@pytest.mark.parametrize(
    ("widths", "flag"),
    [((4, 4), 0), ((2.6, 2.6), Flag.SHARP), ((7, 7), Flag.EXTENDED), ((6, 3), Flag.ELONGATED)],
)
def test_curvature_and_shear_flag_the_shape(widths, flag):
    y, x = np.ogrid[-50:50, -50:50]
    image = 60 * gaussian(x / widths[0], y / widths[1])
    image += np.random.default_rng(0).normal(size=image.shape)
    table = NeymanPearsonFinder(fwhm=4, sharpness_range=None, roundness_range=None)(image)
    assert list(table["flags"]) == [flag]
