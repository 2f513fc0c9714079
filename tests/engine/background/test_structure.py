"""A galaxy or a step in a white image hides few of the stars on it."""

import numpy as np
import pytest

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import add_sources
from tests.engine.experiments import distances, positions, star_grid

Y, X = np.mgrid[:1000, :1000]
STRUCTURES = {
    "step": 5.0 * (X > 500),
    "galaxy": 300 * np.exp(-np.hypot(X - 500, 2 * (Y - 500)) / 60),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_stars_are_found_on_it(name):
    rng = np.random.default_rng(1)
    stars = star_grid(1000, 23, rng)
    image = add_sources(rng.normal(size=X.shape) + STRUCTURES[name], *stars.T, 10, 3)
    rows = positions(NeymanPearsonFinder(fwhm=3)(image))
    # It covers about a twelfth of the image.
    assert np.mean(distances(stars, rows) < 1) > 0.98
    assert np.sum(distances(rows, stars) > 3) <= 4
