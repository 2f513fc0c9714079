"""Holes, and both signs at once, as in a difference image."""

import numpy as np
import pytest

from astropeaks import NeymanPearsonFinder
from tests.engine import cameras, experiments
from tests.engine.experiments import positions


def test_holes_are_the_peaks_of_the_negated_image():
    image, _ = experiments.star_field(200, 3, 20, np.random.default_rng(0))
    peaks, holes = NeymanPearsonFinder(fwhm=3)(image), NeymanPearsonFinder(fwhm=3, sign=-1)(-image)
    np.testing.assert_allclose(positions(holes), positions(peaks), atol=1e-3)
    np.testing.assert_allclose(holes["psf_flux"], -peaks["psf_flux"], rtol=1e-3)
    np.testing.assert_allclose(holes["snr"], peaks["snr"], rtol=1e-3)


def test_both_signs_are_found():
    rng = np.random.default_rng(1)
    light, stars = cameras.stars(rng, 1)
    image = light * np.sign(cameras.X - 255.5) + rng.normal(size=light.shape)
    table = NeymanPearsonFinder(fwhm=3, sign=0, n_spurious=0.01)(image)
    assert cameras.tally(table, stars) == (len(stars), 0)
    assert np.all((table["psf_flux"] > 0) == (table["x_centroid"] > 256))
    assert table["snr"].min() > 5


@pytest.mark.parametrize("background", ["white", "white + q⁻³"])
def test_the_false_rate_counts_both(background):
    found = experiments.false_count(background, 3, 1200, 400, 1, np.random.default_rng(2), sign=0)
    assert abs(found - 400) < 40 + 2.5 * np.sqrt(400)


@pytest.mark.parametrize("sign", [2, "both", True])
def test_other_signs_are_refused(sign):
    with pytest.raises(ValueError, match="sign must be 1 for peaks"):
        NeymanPearsonFinder(sign=sign)
