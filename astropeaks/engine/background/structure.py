"""Take a galaxy, a cluster's glow or a step between two chips out of an otherwise white image.

The matched filter for white noise does not cancel such light. What the coarse sky leaves of it
would pass for noise, and hide the stars on it.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.background.sky import sky_offsets
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.mesh import Mesh, fill_gaps, without_outliers

# A star reaches at most four cells of this width, which a median of nine ignores.
_CELL_FWHM, _CELL_PIXELS = 2.7, 8.0

# There is structure where that median is this many times its scatter over the image, and this
# share of a pixel's noise.
_ROUGH, _LEAST_SHARE = 5.0, 0.3


class Structure:
    """A fine sky, in the parts of a frame that need one."""

    def __init__(self, frame: Frame, fwhm: float) -> None:
        cell = max(_CELL_PIXELS, _CELL_FWHM * fwhm)
        self._mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)
        self._grain = frame.grain.step
        self._rough = np.zeros((len(self._mesh.rows) - 1, len(self._mesh.columns) - 1), bool)
        self._first_noise = self._mesh.centres(frame.pixel_noise)
        self.is_settled = True  # whether the last residual had next to none

    def take(
        self, residual: NDArray, data: NDArray, bad: NDArray, noise: NDArray
    ) -> NDArray | None:
        """Return an image of the structure in a residual, or None.

        `data` is the residual with its sources, and `noise` is that of a pixel.
        """
        mesh, good = self._mesh, (~bad).view(np.uint8)
        if min(self._rough.shape) < 6:
            return None
        noise = noise + np.float32(self._grain) if self._grain else noise
        # The filter makes much more of structure than of noise, and `noise` has taken that in.
        rms = np.minimum(mesh.centres(noise), self._first_noise + self._grain)
        level = np.abs(sky_offsets(mesh, residual, data, good, noise) / rms)
        self.is_settled = True
        if (known := ~mesh.centres(bad)).any():
            least = max(_ROUGH * 1.4826 * np.median(level[known]), _LEAST_SHARE)
            self._rough |= known & (level > least)
            self.is_settled = bool(np.mean(known & (level > 2 * least)) < 0.003)
        if not self._rough.any():
            return None
        weight = ndimage.uniform_filter(ndimage.maximum_filter(self._rough, 7).astype(float), 3)
        skip, left = bad | (mesh.interpolate(np.ceil(weight - 1e-9)) == 0), residual.copy()
        # The clipped mean can go any distance, but counts what the sources have taken up as well.
        sky, _, count = mesh.clipped(left, skip, grain=self._grain)
        mesh.subtract(
            left, weight * without_outliers(fill_gaps(sky, count > 0.25 * mesh.cell_area))
        )
        sky = sky_offsets(mesh, left, left + (data - residual), good, noise)
        mesh.subtract(left, weight * sky)
        return np.subtract(residual, left, out=left)
