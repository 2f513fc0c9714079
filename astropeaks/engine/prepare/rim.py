"""The noise of a map whose coverage fades towards its blank surroundings.

It can rise thirtyfold within ten pixels, which no mesh follows. So it is measured as a function of
the distance from the blank, for which the whole length of the rim gives the samples.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.regions import closed, widen
from astropeaks.numerics.shrinkage import believed

# The outer limits, in pixels, of the bands along the rim. The last is the one to compare with.
_DISTANCES = (2, 3, 4, 6, 8, 11, 15, 20, 26, 32)

# A band needs so many samples, and at most so many are read.
_LEAST, _MOST = 100, 4000

# A rise of the rms is believed from the first share, if it reaches the second; a mesh follows less.
_RISE, _STEEP = 0.15, 1.5

# Where the rms is this many times higher, the pixels are masked.
_USELESS = 4.0


def rim_factor(data: NDArray, bad: NDArray, inner: tuple[slice, slice]) -> NDArray | None:
    """Return the factor on the noise of each pixel, infinite where it is useless, or None."""
    if np.count_nonzero(bad[inner]) < 10 * _LEAST:
        return None
    blank = np.zeros(bad.shape, bool)
    blank[inner] = bad[inner]
    # Bad columns and the like are no rim.
    near, done, bands = ~closed(~blank, 3), 0, []
    for distance in _DISTANCES:
        wider = widen(near, distance - done)
        bands.append(np.flatnonzero(wider & ~near & ~bad))
        near, done = wider, distance
        if len(bands[0]) < _LEAST:
            return None
    rms = np.array([_scatter(data, bad, band) for band in bands])
    if not (known := np.flatnonzero(rms > 0)).size:
        return None
    rise = np.maximum.accumulate(np.nan_to_num(rms / rms[known[-1]] - 1)[::-1])[::-1]
    if not (rise := rise * believed(rise, _RISE)).max() > _STEEP:
        return None
    factor = np.ones(bad.shape, np.float32)
    for band, value in zip(bands, 1 + rise, strict=True):
        factor.flat[band] = value if value < _USELESS else np.inf
    return factor


def _scatter(data: NDArray, bad: NDArray, pixels: NDArray) -> float:
    """Return a high quantile of the mixed differences at some pixels, or NaN if they are few."""
    corners = pixels[:: 1 + len(pixels) // _MOST, None] + [0, 1, data.shape[1], data.shape[1] + 1]
    corners = corners[~bad.flat[corners].any(axis=1)]
    mixed = np.abs(data.flat[corners] @ [1, -1, -1, 1])
    return float(np.percentile(mixed, 85)) if len(mixed) >= _LEAST else np.nan
