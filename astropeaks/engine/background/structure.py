"""A fine sky, which takes out a galaxy, a cluster's glow or a step between two chips.

What the coarse sky leaves of such light would pass for noise, and hide the stars on it. The fine
sky is kept only as far as it stands out from its own scatter over the image, so that a plain sky,
and any stationary background, is left as it is.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.sky import sky_offsets
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import Mesh
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.windows import window_max, window_mean

# A star reaches at most four cells of this width, which a median of nine ignores.
_CELL_FWHM, _CELL_PIXELS = 2.7, 8.0

# There is structure where that median is this many times its scatter over the image, and this
# share of a pixel's noise. It is taken in full from twice as much.
_ROUGH, _LEAST_SHARE = 4.0, 0.25

# It is also taken from so many cells about such a place, where its faint outskirts are.
_OUTSKIRTS = 2


class Structure:
    """The fine sky of a frame."""

    def __init__(self, frame: Frame, fwhm: float) -> None:
        cell = max(_CELL_PIXELS, _CELL_FWHM * fwhm)
        self.mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)
        self._known = ~self.mesh.centres(frame.bad)
        self._weight = np.zeros(self._known.shape)

    def measure(
        self, residual: NDArray, light: NDArray, skip: NDArray, spread: NDArray, noise: NDArray
    ) -> NDArray | None:
        """Return the fine sky that a residual still holds, for each cell, or None.

        `noise` is that of a pixel in each cell, and `spread` their scatter with the structure.
        """
        if min(self._weight.shape) < 6 or not self._known.any():
            return None
        level = sky_offsets(self.mesh, residual, light, skip, spread)
        size = np.abs(level) / noise
        least = max(_ROUGH * 1.4826 * quantile(size[self._known]), _LEAST_SHARE)
        if size.max() > least:
            weight = window_max(ramp(size, least, 2 * least), _OUTSKIRTS + 1)
            self._weight = np.maximum(self._weight, window_mean(weight, 1))
        return self._weight * level if self._weight.any() else None
