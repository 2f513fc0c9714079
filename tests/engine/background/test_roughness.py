"""Flat images whose background's variance varies from beam to beam, and those whose does not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from astropeaks import NeymanPearsonFinder
from astropeaks.engine.background.brightness import fit_law
from astropeaks.simulation import add_sources, gaussian_field

SHAPE, FWHM = (600, 600), 3.0
NO_CUTS = {"sharpness_range": None, "roundness_range": None}


def clouds(seed):
    field = gaussian_field(SHAPE, lambda q: (q + 0.02) ** -2.7, rng=seed)
    return field / field.std()


def observed(sky, seed):
    noise = np.random.default_rng(seed).normal(size=SHAPE)
    return ndimage.gaussian_filter(sky, FWHM / 2.3548) + noise


def catalog(image, **options):
    return NeymanPearsonFinder(fwhm=FWHM, **options, **NO_CUTS).inspect(image).catalog()


def test_cirrus_gives_about_the_false_rows_asked_for():
    # Its knots alone would give hundreds.
    images = [observed(40 * np.exp(0.8 * clouds(seed)), seed) for seed in range(3)]
    assert sum(len(catalog(image, n_spurious=5)) for image in images) <= 30


def test_errors_follow_the_cirrus():
    dust = 40 * np.exp(0.8 * clouds(3))
    x, y = (axis.ravel() for axis in np.mgrid[20:590:28, 20:590:28])
    table = catalog(add_sources(observed(dust, 3), x, y, 150, FWHM), snr=5)
    offsets = (np.array([table["x_centroid"], table["y_centroid"]]) - 6) % 28 - 14
    table = table[np.hypot(*offsets) < FWHM / 2]
    assert len(table) > 0.9 * x.size
    pulls = (table["amplitude"] - 150) / table["amplitude_err"]
    rough = table["roughness"] > np.median(table["roughness"])
    # Each half has 200 sources, which give its scatter to 5%.
    assert [pulls[rough].std(), pulls[~rough].std()] == pytest.approx([1, 1], abs=0.2)
    under = dust[np.rint(table["y_centroid"]).astype(int), np.rint(table["x_centroid"]).astype(int)]
    assert np.corrcoef(np.log(under), np.log(table["roughness"]))[0, 1] > 0.5


def test_a_gaussian_sky_keeps_its_noise():
    x, y = np.random.default_rng(4).uniform(0, 599, (2, 60))
    image = add_sources(observed(30 * clouds(4), 4), x, y, np.geomspace(20, 20_000, 60), FWHM)
    table = catalog(image, n_spurious=200)
    assert np.mean(table["roughness"] == 1) > 0.95
    assert table["roughness"].mean() == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("n_stars", [0, 60_000], ids=["white noise", "a cluster"])
def test_stars_and_white_noise_are_not_rough(n_stars):
    rng, sky = np.random.default_rng(5), np.zeros(SHAPE)
    pixels = rng.normal(300, 200, (2, n_stars)).astype(int) % 600
    np.add.at(sky, tuple(pixels), 5 * (1 + rng.pareto(1.0, n_stars).clip(0, 1e4)))
    assert np.all(catalog(observed(sky, 5), snr=3)["roughness"] == 1)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.02, 0.2), st.floats(-6, 0), st.sampled_from([1, -1]))
def test_the_law_is_recovered_whichever_way_up(growth, onset, sign):
    rng = np.random.default_rng(6)
    brightness = rng.normal(0, 3, 40_000)
    variance = 0.5 + growth * np.maximum(brightness - onset, 0) ** 2
    variance /= variance.mean()
    power = variance * rng.normal(size=variance.size) ** 2
    law = fit_law(sign * brightness, power, *np.ones((2, power.size)))
    assert np.sqrt(np.mean(np.log(law.variance(sign * brightness) / variance) ** 2)) < 0.2
    assert law.blur == pytest.approx(3, rel=0.1)
