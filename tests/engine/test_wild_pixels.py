"""One absurd value costs no other source."""

import numpy as np
import pytest

from astropeaks import Band, MultiBandFinder, NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine.cameras import tally
from tests.engine.experiments import star_grid

RMS = 1e-4
VALUES = [999, -999, -1e30, 2.0**31]


def field(seed):
    stars = star_grid(240, 40, np.random.default_rng(0))
    noise = np.random.default_rng(seed).normal(size=(240, 240))
    return add_sources(noise, *stars.T, 12, 3) * RMS, stars


@pytest.mark.parametrize("place", [np.s_[80, 121], np.s_[0, 0], np.s_[80:82, 120:123]])
@pytest.mark.parametrize("value", VALUES)
def test_a_wild_pixel(value, place):
    image, stars = field(1)
    image[place] = value
    assert tally(NeymanPearsonFinder(fwhm=3)(image), stars) == (len(stars), 0)


@pytest.mark.parametrize("value", VALUES)
def test_a_wild_pixel_in_one_of_several_bands(value):
    (one, stars), (other, _) = field(3), field(4)
    sound = tally(MultiBandFinder()([Band(one, fwhm=3), Band(other, fwhm=3)]), stars)
    one[80, 121] = value
    table = MultiBandFinder()([Band(one, fwhm=3), Band(other, fwhm=3)])
    assert tally(table, stars) == sound
    assert sound[0] == len(stars)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_star_a_hundred_million_times_the_noise(dtype):
    image, stars = field(2)
    image = add_sources(image, 100.3, 120.6, 1e8 * RMS, 3).astype(dtype)
    found, false = tally(NeymanPearsonFinder(fwhm=3)(image), [*stars, (100.3, 120.6)])
    assert found >= len(stars)
    assert false == 0
