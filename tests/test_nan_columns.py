"""A column holds a true value, or a NaN that the manual explains."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from astropeaks import Band, Flag, HealpixFinder, MultiBandFinder, NeymanPearsonFinder
from tests.cli.files import sky_values
from tests.detection.starfields import draw, gaussian

SHAPE, STARS = (96, 96), [(30, 30), (70, 60)]
POLARISED = {
    f"{name}{end}" for name in ("q_flux", "u_flux", "p_flux", "p_angle") for end in ("", "_err")
}


def image(peaks, seed):
    return draw(SHAPE, STARS, peaks, gaussian(3)) + np.random.default_rng(seed).normal(size=SHAPE)


def floats(table):
    names = (name for name in table.colnames if name != "sky_centroid")
    return {name for name in names if table[name].dtype.kind == "f"}


def nans(table, row):
    return {name for name in floats(table) if np.isnan(np.asarray(table[name])[row])}


def test_q_and_u_of_a_clipped_source():
    i, q, v = np.minimum(image([1e4, 50], 0), 100), image([500, 5], 1), image([-300, 5], 2)
    finder = NeymanPearsonFinder(fwhm=3)
    whole = finder(np.array([i, q, v]), polarization=True)
    assert whole["q_flux"][0] == pytest.approx(500 * 1.133 * 3**2, rel=0.05)
    assert not nans(whole, 0) & POLARISED
    clipped = finder(np.array([i, np.minimum(q, 100), np.maximum(v, -100)]), polarization=True)
    assert nans(clipped, 0) >= POLARISED
    assert nans(clipped, 1) == {"p_upper_limit"}


def test_a_given_position_under_a_mask():
    mask = np.zeros(SHAPE, bool)
    mask[20:40, 20:40] = True
    finder = NeymanPearsonFinder(fwhm=3, xycoords=STARS, sharpness_range=None, roundness_range=None)
    table = finder(image(50, 0) * u.Jy, mask)
    assert nans(table, 0) == floats(table) - set(table.colnames[1:3])
    assert table["flags"][0] == Flag.FORCED | Flag.MASKED
    assert not nans(table, 1)


def test_given_positions_on_the_sphere():
    positions = SkyCoord([10, 0], [80, 0], unit="deg", frame="galactic")
    table = HealpixFinder(2 * u.deg)(sky_values(), positions=positions, galactic_cut=70 * u.deg)
    assert nans(table, 0) == {"position_err", "kappa", "epsilon"}
    assert nans(table, 1) == floats(table)


def test_a_spectrum_without_an_index():
    bands = [Band(image([50, 20], 0), 3), Band(image([50, 60], 1), 3)]
    table = MultiBandFinder(seds=[0, [1, 3]])(bands)
    assert list(table["sed"]) == [0, 1]
    assert (nans(table, 0), nans(table, 1)) == (set(), {"spectral_index"})
