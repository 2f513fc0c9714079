"""Where trails and spikes lie, so that neither the noise nor the fine sky takes them in."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.regions import Regions, widen

# A ridge is a region of the filtered residual above this many sigma.
_HEIGHT = 3.0

# It is at least this many FWHM long, and at most so many wide, which leaves room for a cross.
_LONG, _NARROW = 15.0, 8.0


def find_ridges(filtered: NDArray, noise: NDArray, bad: NDArray, fwhm: float) -> NDArray | None:
    """Return a mask of the long, narrow regions of a padded image, or None."""
    pixels = np.flatnonzero((filtered > np.float32(_HEIGHT) * noise) & ~bad)
    if len(pixels) < _LONG * fwhm**2:
        return None
    regions = Regions.of(pixels, filtered.shape[1])
    # That of an even bar is √12 times its σ, and that of a cross twice as much.
    length = np.sqrt(12) * regions.moments()[2]
    is_ridge = (length > _LONG * fwhm) & (regions.areas < _NARROW * fwhm * length)
    is_ridge &= regions.areas < length**2 / 5
    if not is_ridge.any():
        return None
    mask = np.zeros(filtered.shape, bool)
    mask.flat[pixels[is_ridge[regions.labels]]] = True
    return widen(mask, round(fwhm))
