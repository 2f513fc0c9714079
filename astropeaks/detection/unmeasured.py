"""Give NaN, and not zeros, for the given positions at which an image has no pixel."""

import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.detection.observation import Observation
from astropeaks.engine import Flag

# In FWHM. A source has under a five-hundredth of its peak beyond this.
_REACH = 1.5

_POSITIONS = ("x_centroid", "y_centroid", "xcentroid", "ycentroid", "size")


def blank_unmeasured(table: QTable, peaks: NDArray, observation: Observation, fwhm: float) -> None:
    """Set the measurements to NaN in the forced rows that have only masked pixels about them."""
    both, reach = Flag.FORCED | Flag.MASKED, int(np.ceil(_REACH * fwhm))
    rows = [
        row
        for row in np.flatnonzero(peaks["flags"] & both == both)
        if not observation.pixels(_box(peaks[row], reach))[1].any()
    ]
    for name in table.colnames if rows else ():
        if name not in _POSITIONS and getattr(table[name], "dtype", np.dtype(int)).kind == "f":
            np.asarray(table[name])[rows] = np.nan


def _box(peak: np.void, reach: int) -> tuple[slice, ...]:
    centres = (round(peak[axis]) for axis in "yx")
    return tuple(slice(max(centre - reach, 0), centre + reach + 1) for centre in centres)
