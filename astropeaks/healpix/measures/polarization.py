"""Turn Q and U between the meridians of a map and the one axis of a flat patch.

Meridians converge, so a source's Q and U change across it, and wind twice about a pole. The
patch's axis is north at its centre, carried from there along great circles. Far from the
poles the meridians serve as they are, which keeps the backgrounds of Q and U apart.
"""

import math

import numpy as np

from astropeaks.healpix.geometry.plane import Floats, compass
from astropeaks.healpix.geometry.rings import Runs, run_vectors
from astropeaks.healpix.maps.sky import Pixels

# This many FWHM from a pole, the turn of the meridians across a source costs 0.2% of its P.
_POLAR_FWHM = 15.0


def is_polar(centre: Floats, radius: float, fwhm: float) -> bool:
    """Whether a cell of this radius about ``centre`` needs an axis of its own; all in radians."""
    return math.acos(min(abs(centre[2]), 1.0)) - radius < _POLAR_FWHM * fwhm


def axis_angles(centre: Floats, vectors: Floats) -> Floats:
    """The angle, east of north at each vector, of the axis of the patch about ``centre``."""
    up = compass(centre)[1]
    carried = up - ((vectors @ up) / (1 + vectors @ centre))[:, None] * (vectors + centre)
    east, north = compass(vectors)
    return np.arctan2(np.vecdot(carried, east), np.vecdot(carried, north))


def on_patch_axis(nside: int, runs: Runs, centre: Floats, stokes: list[Pixels]) -> list[Pixels]:
    """Turn Q and U, in the IAU's convention and the pixels of ``runs``, to the patch's axis."""
    (q, qq), (u, uu) = stokes
    angle = 2 * axis_angles(centre, run_vectors(nside, runs, np.arange(q.size))).astype(q.dtype)
    cos, sin = np.cos(angle), np.sin(angle)
    turned = cos * q + sin * u, cos * u - sin * q
    if qq is None or uu is None:
        return [(turned[0], None), (turned[1], None)]
    return [(turned[0], cos**2 * qq + sin**2 * uu), (turned[1], sin**2 * qq + cos**2 * uu)]
