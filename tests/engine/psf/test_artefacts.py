"""Artefacts do not become the PSF, and one that jumps is followed."""

import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.engine import faults
from tests.engine.cameras import tally
from tests.engine.experiments import positions


@pytest.mark.parametrize(
    "dashes", [{}, {"angle": 0}, {"length": 8, "angle": 70}, {"length": 3, "charges": (30, 300)}]
)
def test_hot_pixels_that_a_stack_has_drawn_out(dashes):
    rng = np.random.default_rng(1)
    light, stars = faults.field(rng, 4)
    table = NeymanPearsonFinder(fwhm=4)(light + faults.noise(rng) + faults.dashes(rng, **dashes))
    found, false = tally(table, stars)
    assert table.meta["psf_fwhm"] == pytest.approx(4, rel=0.03)
    assert found >= 0.95 * len(stars)
    assert false <= 8


@pytest.mark.parametrize(
    ("widths", "seam", "axis"), [((3, 4), 0.5, 0), ((2.5, 5), 0.5, 1), ((4, 3), 0.3, 1)]
)
def test_a_width_that_jumps_at_a_seam(widths, seam, axis):
    image, stars, _ = faults.seamed(np.random.default_rng(2), widths, seam=seam, axis=axis)
    table = NeymanPearsonFinder(fwhm=3)(image)
    assert tally(table, stars) == (len(stars), 0)
    np.testing.assert_allclose(
        table["psf_flux"][cKDTree(positions(table)).query(stars)[1]], 1000, rtol=0.1
    )


def test_a_width_far_from_the_stated_one_gets_a_warning():
    rng = np.random.default_rng(3)
    with pytest.warns(AstropyUserWarning, match="FWHM of 5.9. pixels, far from the 3|FWHM of 6"):
        NeymanPearsonFinder(fwhm=3)(faults.field(rng, 6, 50)[0] + faults.noise(rng))
