"""Take a galaxy, or a step between two chips, out of an otherwise white image.

The matched filter for white noise does not cancel such light. What the coarse sky leaves of it
would pass for noise, and hide the stars on it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.background.noise import Noise
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.mesh import Mesh, fill_gaps, without_outliers

# There is structure where the filtered image is this many times rougher than its pixels imply.
_ROUGH = 1.7

# A star reaches at most four cells of this width, which a median of nine ignores.
_CELL_FWHM, _CELL_PIXELS = 2.7, 8.0

# The median is taken again of what is left, since one pass blunts a summit or a step.
_PASSES = 3

# A step inside a cell leaves a ridge of half its height, which an error of this share holds down.
_BEND_ERROR = 0.2


def remove_structure(data: NDArray, noise: Noise, frame: Frame, fwhm: float) -> NDArray | None:
    """Subtract a fine sky from `data` where `noise` shows structure.

    Returns the error that this leaves in an amplitude at each pixel, or None if there was none.
    """
    rough = noise.level > _ROUGH * np.median(noise.level)
    if not rough.any():
        return None
    cell = max(_CELL_PIXELS, _CELL_FWHM * fwhm)
    mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)
    rows, columns = ((edges[1:] + edges[:-1]) // 2 for edges in (mesh.rows, mesh.columns))
    near = noise.mesh.interpolate(ndimage.maximum_filter(rough, 5).astype(float))
    weight = near[np.ix_(rows, columns)]
    skip, before = frame.bad | (near == 0), data.copy()
    total = np.zeros(weight.shape)
    for _ in range(_PASSES):
        sky, _, count = mesh.clipped(data, skip)
        sky = weight * without_outliers(fill_gaps(sky, count > 0.25 * cell**2))
        mesh.subtract(data, sky)
        total += sky
    np.copyto(data, before, where=frame.bad & (before == 0))
    bend = np.abs(ndimage.laplace(total, mode="nearest"))
    return mesh.interpolate(_BEND_ERROR * ndimage.maximum_filter(bend, 3))
