import numpy as np
import pytest

from astropeaks.healpix.maps.filling import fill_value

rng = np.random.default_rng(0)
NOISE = rng.normal(size=6000)
HOLES = np.arange(6000) % 1000 < 150


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (np.where(HOLES, 0, NOISE), 0),
        (np.where(HOLES, 0, np.exp(3 * NOISE)), 0),
        (np.where(HOLES, -99, NOISE), -99),
    ],
    ids=["times a mask", "positive", "a flag value"],
)
def test_a_fill_is_found(line, expected):
    assert fill_value(line) == expected


@pytest.mark.parametrize(
    "line",
    [
        NOISE,
        np.zeros(100),
        np.repeat(NOISE, 8),
        rng.poisson(0.7, 6000).astype(float),
        np.where(HOLES, 0, rng.poisson(5, 6000)).astype(float),
        np.where(NOISE > 3, NOISE, 0),
        np.maximum(np.exp(-(np.linspace(-9, 8, 200) ** 2)) - 1e-9, 0),
    ],
    ids=["noise", "empty", "upgraded", "few counts", "counts", "lone pixels", "a source alone"],
)
def test_real_sky_is_left_alone(line):
    assert fill_value(line) is None
