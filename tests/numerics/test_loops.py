"""The compiled loops give what numpy and scipy give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.distance import cdist

from astropeaks.numerics.blocks import Blocks, variances
from astropeaks.numerics.interpolation import RADIUS, find_extrema, sample
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.neighbours import pairs_within
from astropeaks.numerics.windows import window_max, window_mean

SEEDS, SIDES = st.integers(0, 2**32), st.integers(1, 30)


@given(SEEDS, SIDES, SIDES, st.integers(1, 4))
def test_windows(seed, rows, columns, half):
    grid = np.random.default_rng(seed).normal(size=(rows, columns))
    assert_array_equal(window_max(grid, half), ndimage.maximum_filter(grid, 2 * half + 1))
    half = min(half, rows, columns)
    assert_allclose(window_mean(grid, half), ndimage.uniform_filter(grid, 2 * half + 1), atol=1e-12)


@given(SEEDS, SIDES, st.floats(0, 1))
def test_quantile(seed, count, share):
    values = np.random.default_rng(seed).normal(size=count)
    assert quantile(values, share) == pytest.approx(np.quantile(values, share), abs=1e-12)


@given(SEEDS, SIDES, SIDES, st.floats(-1, 2))
def test_extrema(seed, rows, columns, level):
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(rows + 2 * RADIUS, columns + 2 * RADIUS)).astype("f4")
    noise = rng.uniform(0.5, 2, image.shape).astype("f4")
    wanted = (image == ndimage.maximum_filter(image, 3)) & (image > level * noise)
    wanted |= (image == ndimage.minimum_filter(image, 3)) & (image < -noise)
    wanted &= np.pad(np.ones((rows, columns), bool), RADIUS)
    assert_array_equal(find_extrema(image, noise, level, -1), np.flatnonzero(wanted))


def test_a_level_top_is_one_maximum():
    image = np.pad(np.ones((2, 2), "f4"), 8)
    assert len(find_extrema(image, np.ones_like(image), 0.5, -np.inf)) == 1


@given(SEEDS, st.integers(1, 60), st.sampled_from([(1, 1), (100, 100), (5000, 0), (3, 900)]))
def test_pairs(seed, count, extent):
    rng = np.random.default_rng(seed)
    points, centres = (rng.uniform(-1, 1, (n, 2)) * extent for n in (count, 20))
    reach = rng.uniform(0, max(extent), 20)
    pairs = pairs_within(centres @ [1, 1j], reach, points @ [1, 1j])
    distances = cdist(centres, points)
    assert sorted(zip(*pairs[:2], strict=True)) == list(
        map(tuple, np.argwhere(distances <= reach[:, None]))
    )
    assert_allclose(pairs.distance, distances[pairs.centre, pairs.point])


def test_a_sample_beside_a_gap_is_unknown():
    image, gaps = np.arange(36, dtype="f4").reshape(6, 6), np.zeros((6, 6), bool)
    gaps[2, 3] = True
    values = sample(image, np.array([1.5j]), 1, np.array([0.5, 2.5, 3.5, 4.5, 9]), np.nan, gaps)
    assert_array_equal(values[0], [9.5, np.nan, np.nan, 13.5, np.nan])


@given(SEEDS, st.integers(1, 4))
def test_blocks_agree_with_the_dense_matrix(seed, count):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(60, 3 * count))
    dense = (design.T @ design).astype("f4").astype(float)
    parts = dense.reshape(count, 3, count, 3).swapaxes(1, 2)
    one, other = np.nonzero(~np.eye(count, dtype=bool))
    starts, own = np.searchsorted(one, np.arange(count + 1)), np.arange(count)
    blocks = Blocks(parts[own, own], starts, other.copy(), parts[one, other].astype("f4"))
    inverse, coupled = np.linalg.inv(dense), np.ones(len(one))
    assert_allclose(variances(blocks.information(coupled, 3)).ravel(), np.diag(inverse), rtol=1e-5)
    # With a block's other two parameters held, the first is known better.
    free = np.r_[0, 3 : 3 * count]
    held = np.linalg.inv(dense[np.ix_(free, free)])[0, 0]
    assert 1 / blocks.information(coupled, 1)[0, 0, 0] == pytest.approx(held, rel=1e-5)
    vector = 1e3 * rng.normal(size=3 * count)
    solution = blocks.solve(vector.reshape(-1, 3), np.zeros(count)).ravel()
    assert_allclose(solution, inverse @ vector, atol=0.01 * np.abs(inverse @ vector).max())
