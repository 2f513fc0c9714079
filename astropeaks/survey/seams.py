"""Join the tiles or patches of one search, so that a source on a seam has one row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine import SEAM_TOLERANCE, Criterion, Floor

# Neighbouring parts differ in their noise. Both must report a peak on their seam, or the one that
# rates it higher would always win.
SEAM_SLACK = 0.8

# Peaks of two parts are one source within this many FWHM.
_SAME_SOURCE = 2.5 * SEAM_TOLERANCE


class Reported(NamedTuple):
    """The peaks that one part reports.

    Attributes
    ----------
    points : ndarray, shape (n, 2) or (n, 3)
        Their positions, in coordinates that all the parts share.
    depth : ndarray
        How far inside the part's own ground each lies, in the same unit.
    """

    peaks: NDArray
    points: NDArray
    depth: NDArray


def floor_for(criterion: Criterion, pixels: float) -> Floor:
    """Return how faint a peak the parts must report, in a search of about so many pixels."""
    if criterion.name == "snr":
        return Floor(snr=SEAM_SLACK * criterion.value)
    return criterion.floor(pixels)


def join_seams(parts: Sequence[Reported], fwhm: float) -> NDArray:
    """Return the peaks of one or more parts, each from the part in which it lies deepest.

    If the peaks have a field ``part``, it is given their part's place in the list.
    """
    peaks, points, depth = map(np.concatenate, zip(*parts, strict=True))
    part = np.repeat(np.arange(len(parts)), [len(one.peaks) for one in parts])
    if "part" in (peaks.dtype.names or ()):
        peaks["part"] = part
    distance, kept = _SAME_SOURCE * fwhm, np.ones(len(peaks), bool)
    near = np.flatnonzero(depth < 2 * distance)
    one, other = near[cKDTree(points[near]).query_pairs(distance, output_type="ndarray")].T
    kept[np.where(depth[one] >= depth[other], other, one)[part[one] != part[other]]] = False
    return peaks.compress(kept)
