"""What the rivals cost, and how their work is shown and turned off."""

import numpy as np
import pytest

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine import cameras
from tests.engine.experiments import distances, matched_noise, positions, star_grid


@pytest.mark.parametrize("fwhm", [1.6, 2.2, 4])
def test_they_cost_under_one_in_a_hundred_clean_stars(fwhm):
    rng = np.random.default_rng(3)
    stars = star_grid(900, 24, rng)
    peaks = rng.permutation(np.geomspace(5, 300, len(stars))) * matched_noise(fwhm)
    image = add_sources(rng.normal(size=(900, 900)), *stars.T, peaks, fwhm)
    kept, every = (
        cameras.tally(NeymanPearsonFinder(fwhm=fwhm, rivals=rivals)(image), stars)[0]
        for rivals in (True, False)
    )
    assert every > 1200
    assert kept > 0.99 * every


@pytest.fixture(scope="module")
def faulty():
    rng = np.random.default_rng(4)
    light, stars = cameras.stars(rng, 1)
    hot = stars[::4].round() + 20
    image = light + rng.normal(size=light.shape)
    image[hot[:, 1].astype(int), hot[:, 0].astype(int)] += 60
    image += 4 * cameras.ridge(cameras.along_and_across(256, 256, 20)[1], 3)
    return image, stars, hot


def test_what_lost_is_listed_and_counted(faulty):
    image, _, hot = faulty
    inspection = NeymanPearsonFinder(fwhm=3).inspect(image)
    lost, meta = inspection.lost, inspection.catalog().meta
    assert np.mean(distances(hot, positions(lost[lost["rival"] == "hit"])) < 1) > 0.9
    on_trail = positions(lost[lost["rival"] == "trail"])
    assert len(on_trail) > 20
    assert abs(cameras.along_and_across(256, 256, 20, on_trail.T)[1]).max() < 3
    assert (meta["n_lost"], meta["n_lost_trail"]) == (len(lost), len(on_trail))


def test_one_switch_turns_them_off(faulty):
    image, stars, hot = faulty
    ranges = {"sharpness_range": None, "roundness_range": None}
    table = NeymanPearsonFinder(fwhm=3, rivals=False, **ranges)(image)
    assert table.meta["n_lost"] == 0
    assert distances(hot, positions(table)).max() < 1
    assert cameras.tally(table, stars)[1] > len(hot) + 10
