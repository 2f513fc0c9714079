"""Notice a RING map that is read as NESTED, or the reverse."""

import warnings

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks.healpix.geometry.pixels import healpy, is_power_of_two
from astropeaks.healpix.maps.sky import Sky

# So many pairs give a median step to 3%, and the other ordering must be this much smoother.
_PAIRS, _SMOOTHER = 2000, 0.75


def warn_if_misordered(sky: Sky) -> None:
    """Warn if neighbouring pixels are much more alike in the other ordering."""
    if not is_power_of_two(sky.nside):
        return
    pixels = np.linspace(0, sky.values.size - 1, _PAIRS).astype(np.int64)
    if _step(sky, pixels, not sky.nest) < _SMOOTHER * _step(sky, pixels, sky.nest):
        used, other = ("NESTED", "RING") if sky.nest else ("RING", "NESTED")
        warnings.warn(
            f"The map is read as {used}, but is smoother as {other}, so its ordering may be wrong.",
            AstropyUserWarning,
            stacklevel=4,
        )


def _step(sky: Sky, pixels: np.ndarray, nest: bool) -> float:
    """The median difference from the pixel to the north-east; NaN if few of them have values."""
    beside = healpy().get_all_neighbours(sky.nside, pixels, nest=nest)[4]
    steps = abs(sky.take(pixels)[0] / 2 - sky.take(beside)[0] / 2)
    steps = steps[np.isfinite(steps)]
    return float(np.median(steps)) if steps.size > _PAIRS / 4 else np.nan
