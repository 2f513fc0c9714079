"""The seams between tiles leave no trace in a catalogue."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from astropeaks.detection import tiles
from astropeaks.simulation import add_sources
from tests.engine.experiments import BACKGROUNDS, positions


@pytest.mark.parametrize("background", ["white", "white + q⁻³"])
def test_tiles_give_what_the_whole_image_gives(background, monkeypatch):
    rng = np.random.default_rng(0)
    along = np.arange(19.5, 780, 20)
    across = 399.5 + np.where(np.arange(along.size) % 2, rng.uniform(-3, 3, along.size), 0)
    stars = np.unique(np.r_[np.c_[along, across], np.c_[across, along]], axis=0)
    stars = stars[cKDTree(stars).query(stars, k=[2])[0][:, 0] > 8]
    peaks = 10 ** rng.uniform(1.2, 3, len(stars))
    image = add_sources(BACKGROUNDS[background]((800, 800), 3, rng), *stars.T, peaks, 3)
    finder = NeymanPearsonFinder(fwhm=3, snr=6)
    whole = finder(image)
    monkeypatch.setattr(tiles, "_CORE_PIXELS", 400)
    tiled = finder(image)

    assert len(tiled) == len(whole) == len(stars)
    offsets, nearest = cKDTree(positions(whole)).query(positions(tiled))
    assert offsets.max() < 0.02
    # The sky cells differ, and with them the sky by about a tenth of a sigma.
    sigma = np.median(whole["amplitude_err"])
    np.testing.assert_allclose(tiled["amplitude"], whole["amplitude"][nearest], 1e-3, 0.4 * sigma)
    np.testing.assert_allclose(tiled["snr"], whole["snr"][nearest], rtol=0.07)
    assert tiled.meta["area"] == pytest.approx(whole.meta["area"], abs=5)


def test_false_detections_neither_gather_nor_thin_out_on_seams(monkeypatch):
    monkeypatch.setattr(tiles, "_CORE_PIXELS", 200)
    image = BACKGROUNDS["white + q⁻²"]((1200, 1200), 3, np.random.default_rng(1))
    rows = positions(NeymanPearsonFinder(fwhm=3, n_spurious=8000)(image))
    seams = np.arange(200, 1200, 200) - 0.5
    near = np.abs(rows[..., None] - seams).min(axis=-1) < 1.5
    expected = 2 * len(rows) * 3 * len(seams) / 1200
    assert near.sum() == pytest.approx(expected, abs=3 * np.sqrt(expected))
    assert not cKDTree(rows[near.any(axis=1)]).query_pairs(1.0)
