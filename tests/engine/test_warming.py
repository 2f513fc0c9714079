"""The loops that are compiled ahead are the very ones that a search calls."""

import numba
import numpy as np

from astropeaks import NeymanPearsonFinder
from astropeaks.engine import warming
from astropeaks.simulation import add_sources


def test_the_example_arguments_have_the_types_of_a_real_search():
    image = add_sources(np.random.default_rng(0).normal(size=(80, 80)), [20, 60], 40, 50, 3)
    NeymanPearsonFinder(fwhm=3).inspect(add_sources(image, 40, 20, 50, 8))
    for loop, arguments in (entry for share in warming.shares() for entry in share):
        assert loop.signatures == [tuple(map(numba.typeof, arguments))], loop
