"""Flag the sources on pixels that a file calls suspect, but that were searched."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.detection.observation import Observation
from astropeaks.engine import Flag
from astropeaks.io.planes.quality import as_integers

# In FWHM, as for the pixels that are masked. The limit in pixels bounds the time for wide sources.
_REACH, _MOST_PIXELS = 1.5, 8.0


def suspect_flags(observation: Observation, peaks: NDArray, fwhm: float) -> NDArray:
    """Return `Flag.MASKED` for each peak that has a suspect pixel near it, and else 0."""
    near, reach = np.zeros(len(peaks), bool), min(_REACH * fwhm, _MOST_PIXELS)
    offsets = np.argwhere(np.ones((2 * int(reach) + 1,) * 2)) - int(reach)
    for flags in (flags for flags in observation.flags if flags.rule.suspect):
        pixels = np.floor(np.column_stack([peaks["y"], peaks["x"]]) + 0.5).astype(int)
        for offset in offsets[np.hypot(*offsets.T) <= reach]:
            rows, columns = np.clip(pixels + offset, 0, np.array(flags.values.shape) - 1).T
            near |= as_integers(flags.values[rows, columns]) & flags.rule.suspect != 0
    return (near * Flag.MASKED.value).astype(np.int32)
