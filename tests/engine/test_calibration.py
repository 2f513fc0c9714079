"""False detections, depth and precision, against what was asked for and what is possible."""

import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from photutils.detection import DAOStarFinder
from scipy import ndimage, stats

from astropeaks import (
    BiparametricScaleAdaptive2DKernel,
    MatchedFilter2DKernel,
    MexicanHat2DKernel,
    NeymanPearsonFinder,
    ScaleAdaptive2DKernel,
)
from astropeaks.simulation import add_sources, gaussian_field
from tests.engine import experiments


@pytest.fixture
def rng():
    return np.random.default_rng(2005)


def assert_count(found, asked, accuracy):
    """The accuracy that is promised, and beyond it 2.5σ of counting error."""
    assert abs(found - asked) <= accuracy * asked + 2.5 * np.sqrt(asked)


@pytest.mark.parametrize(("fwhm", "accuracy"), [(2, 0.25), (2.5, 0.1), (5, 0.1)])
@pytest.mark.parametrize("background", experiments.BACKGROUNDS)
def test_false_detections_are_as_many_as_asked(background, fwhm, accuracy, rng):
    assert_count(experiments.false_count(background, fwhm, 1400, 300, 2, rng), 600, accuracy)


@pytest.mark.parametrize("background", ["white", "white + q⁻³"])
def test_one_false_detection_in_each_small_image(background, rng):
    assert_count(experiments.false_count(background, 3, 128, 1, 100, rng), 100, 0.1)


OPTIONS = {
    "ellipse": {"ratio": 0.6, "theta": 30},
    "matched": {"kernel": MatchedFilter2DKernel(5)},
    "scale-adaptive": {"kernel": ScaleAdaptive2DKernel(5)},
    "Mexican hat": {"kernel": MexicanHat2DKernel(5, order=2)},
    "biparametric": {"kernel": BiparametricScaleAdaptive2DKernel(5, c=-0.54, alpha=0.5)},
    "astropy's Gaussian": {"kernel": Gaussian2DKernel(2)},
}


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("background", ["white", "white + q⁻³"])
def test_any_filter_is_calibrated(background, options, rng):
    found = experiments.false_count(background, 5, 1400, 400, 1, rng, **OPTIONS[options])
    assert_count(found, 400, 0.2)


@pytest.mark.parametrize("background", ["white", "white + q⁻³", "smoothed"])
def test_the_rims_of_masks_have_no_excess(background, rng):
    shape = (1200, 1200)
    mask = ndimage.gaussian_filter(rng.normal(size=shape), 12) > 0.012
    image = experiments.BACKGROUNDS[background](shape, 3, rng)
    rows = experiments.positions(NeymanPearsonFinder(fwhm=3, n_spurious=500)(image, mask=mask))
    assert_count(len(rows), 500, 0.1)
    rim = ndimage.binary_dilation(mask, iterations=3, border_value=True) & ~mask
    expected = 500 * rim.sum() / (~mask).sum()
    columns, lines = np.clip(np.rint(rows).astype(int), 0, 1199).T
    assert (rim | mask)[lines, columns].sum() <= stats.poisson(expected).ppf(0.999)


@pytest.mark.parametrize("share", [0.15, 0.5])
def test_scattered_masked_pixels_change_nothing(share, rng):
    image, mask = rng.normal(size=(700, 700)), rng.random((700, 700)) < share
    assert_count(len(NeymanPearsonFinder(fwhm=3, n_spurious=100)(image, mask=mask)), 100, 0.2)


@pytest.mark.parametrize("step", [2, 4])
def test_masked_rows_do_not_hide_the_noise(step, rng):
    image = rng.normal(size=(300, 300))
    image[::step] = np.nan
    meta = NeymanPearsonFinder(fwhm=3).inspect(image).catalog().meta
    assert meta["pixel_noise"] == pytest.approx(1, abs=0.05)


def test_stars_leave_the_noise_of_a_red_background_alone(rng):
    sky = gaussian_field((800, 800), lambda q: np.exp(-(q**2)) / q**2 + 1e-3, rng=rng)
    finder = NeymanPearsonFinder(fwhm=3)
    alone = finder.inspect(sky).noise
    x, y = rng.uniform(0, 799, (2, 250))
    stars = add_sources(sky, x, y, np.geomspace(5, 200, 250) * np.median(alone), 3)
    ratio = finder.inspect(stars).noise / alone
    # At 5σ, noise that is 3% too low doubles the false detections.
    assert 0.97 < np.percentile(ratio, 2) < np.percentile(ratio, 98) < 1.03


def test_the_false_discovery_rate(rng):
    false, rows = experiments.false_share(2048, 3, 0.1, rng)
    assert 0.06 * rows < false < 0.1 * rows + 2 * np.sqrt(false)


@pytest.mark.parametrize("spacing", [20, 48])
def test_half_are_found_at_the_ideal_depth_even_among_many(spacing, rng):
    share, stars = experiments.found_share(NeymanPearsonFinder(5, 3), 2048, 3, 5.1, rng, spacing)
    assert share > 0.5 + 2 * np.sqrt(0.25 / stars)


def test_daostarfinder_is_far_shallower(rng):
    ours, theirs = (
        experiments.found_share(finder(5, 3), 512, 3, 9, rng)[0]
        for finder in (NeymanPearsonFinder, DAOStarFinder)
    )
    assert ours > 0.98
    assert theirs < 0.2


@pytest.mark.parametrize("fwhm", [2, 4])
def test_positions_and_amplitudes_are_as_good_as_can_be(fwhm, rng):
    figures = experiments.precision(1600, fwhm, 25, rng)
    assert figures["stars"] > 1000  # so that each scatter is known to 2%
    assert 0.93 < figures["centroid"] <= 1.1
    assert abs(figures["bias"]) < 0.01
    assert figures["centroid_error"] == pytest.approx(1, abs=0.1)
    assert figures["amplitude_error"] == pytest.approx(1, abs=0.1)


def test_curvature_makes_up_for_a_mexican_hat(rng):
    finder = NeymanPearsonFinder(fwhm=4, n_spurious=20, kernel=MexicanHat2DKernel(4))
    assert experiments.found_share(finder, 2048, 4, 5.5, rng)[0] >= 0.58
