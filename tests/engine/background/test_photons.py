"""The skewness of photon noise is measured and allowed for."""

import warnings

import numpy as np
import pytest
from astropy.utils.exceptions import AstropyUserWarning
from hypothesis import given
from hypothesis import strategies as st

from astropeaks import NeymanPearsonFinder
from astropeaks.engine.background.photons import from_gaussian, to_gaussian
from astropeaks.simulation import add_sources, check_reliability
from tests.engine import experiments


@pytest.mark.parametrize(("mean", "accuracy"), [(100, 0.1), (10, 0.15), (1, 0.15)])
def test_false_detections_are_as_many_as_asked(mean, accuracy):
    # The Gaussian theory alone would give about 1.4 times as many at 100 and 2.3 at 10.
    rng = np.random.default_rng(mean)
    found = experiments.false_count(f"Poisson, mean {mean}", 3, 1400, 100, 3, rng)
    assert abs(found - 300) <= accuracy * 300 + 2.5 * np.sqrt(300)


def test_stars_are_not_taken_for_skewed_noise():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(700, 700))
    image = add_sources(noise, *rng.uniform(0, 699, (2, 8000)), 0.5 * rng.pareto(1, 8000), 2)
    inspection = NeymanPearsonFinder(fwhm=2).inspect(image)
    assert inspection.expected_peaks(5) == inspection.expected_peaks(5, negative=True)


def test_the_negative_peaks_bear_the_prediction_out():
    image = np.random.default_rng(2).poisson(10, (1000, 1000))
    inspection = NeymanPearsonFinder(fwhm=3).inspect(image)
    assert inspection.expected_peaks(4) > 2 * inspection.expected_peaks(4, negative=True)
    assert check_reliability(inspection).holds


@given(st.floats(-10, 40), st.floats(0.001, 1.5))
def test_the_two_conversions_undo_each_other(snr, skewness):
    assert to_gaussian(from_gaussian(snr, skewness), skewness) == pytest.approx(snr, abs=1e-4)


@pytest.mark.parametrize("sky", [0, 100])
def test_scattered_counts_get_a_warning(sky):
    image = sky + np.random.default_rng(3).poisson(0.05, (300, 300))
    with pytest.warns(AstropyUserWarning, match="Most pixels hold one value"):
        NeymanPearsonFinder(fwhm=3).inspect(image).catalog()


def test_stars_without_noise_get_none():
    x, y = np.random.default_rng(4).uniform(0, 299, (2, 100))
    image = add_sources(np.zeros((300, 300)), x, y, 100, 3).astype(int)
    with warnings.catch_warnings(action="error"):
        assert len(NeymanPearsonFinder(5, 3)(image)) > 90
