"""A peak as a lobe of a dipole, which a source that has moved leaves in a difference image."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.neighbours import pairs_within

# The lobes are within this many FWHM of each other, and within this factor.
_APART, _RATIO = 2.0, 4.0


def are_lobes(peaks: NDArray, others: NDArray, fwhm: float) -> NDArray:
    """Say which rows of amplitude, x and y have a like one of the other sign among `others`."""
    places = [rows[:, 1] + 1j * rows[:, 2] for rows in (peaks, others)]
    one, other, _ = pairs_within(places[0], _APART * fwhm, places[1])
    ratio = -peaks[one, 0] / others[other, 0]
    return np.bincount(one[(ratio > 1 / _RATIO) & (ratio < _RATIO)], minlength=len(peaks)) > 0
