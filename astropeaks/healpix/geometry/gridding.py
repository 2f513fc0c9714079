"""Move HEALPix pixels on to a flat grid.

Each HEALPix pixel is spread over the grid with a cubic B-spline, the sums are divided by the
summed weights, and a short filter undoes the spline's blur. Unlike interpolation between rings,
this has one known transfer function at every latitude, counts every pixel once however coarse
the grid, so that no noise is aliased, and simply leaves out pixels that have no value.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.healpix.geometry.plane import Floats, Plane
from astropeaks.healpix.geometry.rings import Runs, covering_runs, pixel_size
from astropeaks.healpix.geometry.spreading import Dipole, Image, empty_sums, means, spread
from astropeaks.numerics.jit import compiled

NO_DIPOLE: Dipole = (0.0, 0.0, 0.0, 0.0)

# In HEALPix pixels. Those of the polar caps lie 1.25 apart along their rings, and a finer spline
# lets that pattern through.
FINEST_KNOTS = 1.15
# The fourth-order term of the sharpening, over its Taylor value: this stands in for the higher
# orders, and keeps the response within 3% of flat up to half the Nyquist frequency.
_FOURTH_ORDER_BOOST = 1.7
# Differences of adjacent pixels restore more near the map's Nyquist frequency, where a smoothed
# map still holds signal. Under a wider spline they would bring out the pattern of its pixels.
_WIDEST_UNIT_STRIDE = 2.5
# A sum over the rings is the trapezoid rule, which leaves out this much of a pixel at each pole.
# The value there is extrapolated from the means of the three nearest rings, with these weights.
_POLE_SHARE, _POLE_WEIGHTS = 1 / 3, (1.5, -0.6, 0.1)


@dataclass(frozen=True)
class Gridder:
    """The resampling from one HEALPix resolution to one size of flat pixel.

    Attributes
    ----------
    nside : int
        The resolution of the map.
    step : float
        The side of a flat pixel, in radians.
    sharpen : bool
        Whether to undo the spline's blur. Sources that the map does not resolve ring if it is.
    """

    nside: int
    step: float
    sharpen: bool = True

    @property
    def width(self) -> float:
        """The spline's knot spacing in flat pixels, which is never finer than either grid."""
        return max(1.0, FINEST_KNOTS * pixel_size(self.nside) / self.step)

    @property
    def _sharpening(self) -> tuple[int, float, float]:
        """The stride of the second differences, and the weights of their first two powers."""
        stride = 1 if self.width < _WIDEST_UNIT_STRIDE else round(self.width)
        square = (self.width / stride) ** 2 if self.sharpen else 0.0
        return stride, 2 / 3 * square, _FOURTH_ORDER_BOOST * (2 / 9 * square + 11 / 45 * square**2)

    @property
    def _border(self) -> int:
        """Flat pixels computed beyond each edge, for the sharpening to read."""
        return 2 * self._sharpening[0]

    @property
    def rim(self) -> int:
        """The flat pixels beside a hole whose values it has changed."""
        return math.ceil(self.width) + self._sharpening[0]

    def transfer(self, ell: Floats) -> Floats:
        """The response at multipoles ``ell``, averaged over directions."""
        stride, second, fourth = self._sharpening
        angles = (np.arange(4) + 0.5) * np.pi / 16
        cycles = np.multiply.outer(ell * self.step / (2 * np.pi), [np.cos(angles), np.sin(angles)])
        power = np.sin(np.pi * cycles * stride) ** 2
        along_axes = np.sinc(cycles * self.width) ** 4 * (1 + second * power + fourth * power**2)
        return along_axes.prod(axis=-2).mean(axis=-1)

    def runs(self, plane: Plane) -> Runs:
        """The HEALPix pixels that the image on ``plane`` is made from."""
        reach = self._border + 2 * self.width
        half_y, half_x = ((side / 2 + reach) * self.step for side in plane.shape)
        return covering_runs(self.nside, plane.axes, half_x, half_y)

    def image(
        self, plane: Plane, runs: Runs, values: NDArray[np.floating], dipole: Dipole = NO_DIPOLE
    ) -> Image:
        """The image of ``values`` less a dipole. Each is a pixel of ``runs``, NaN if missing."""
        smooth = self._average(plane, runs, values, dipole, poles=self.sharpen)
        if self.sharpen:
            stride, second, fourth = self._sharpening
            for shift in (stride, stride * smooth.shape[1]):
                _sharpen(smooth.reshape(-1), shift, second, fourth)
        return self._trim(smooth)

    def mean(self, plane: Plane, runs: Runs, values: NDArray[np.floating]) -> Image:
        """Like `image`, but with positive weights only, as a map of variances needs."""
        return self._trim(self._average(plane, runs, values, NO_DIPOLE, poles=False))

    def _trim(self, image: Image) -> Image:
        return image[self._border : -self._border, self._border : -self._border]

    def _average(
        self, plane: Plane, runs: Runs, values: NDArray[np.floating], dipole: Dipole, poles: bool
    ) -> Image:
        taps = 4 * math.ceil(self.width - 1e-9)
        sums = empty_sums(*(side + 2 * (self._border + taps) for side in plane.shape))
        area = (pixel_size(self.nside) / (self.step * self.width)) ** 2
        grid = plane.axes, self.step, self.width, taps
        spread(sums, self.nside, runs, values, dipole, *grid, area)
        if poles:
            runs, values = _poles(self.nside, runs, values)
            spread(sums, self.nside, runs, values, dipole, *grid, _POLE_SHARE * area)
        return means(sums, taps)


def _poles(nside: int, runs: Runs, values: NDArray[np.floating]) -> tuple[Runs, NDArray]:
    """The poles as runs of one pixel, and their values: NaN unless their rings are whole."""
    at_poles, ends = np.zeros(2, values.dtype), np.cumsum(runs[:, 2])
    for pole, from_pole in enumerate((runs[:, 0], 4 * nside - runs[:, 0])):
        for ring, weight in enumerate(_POLE_WEIGHTS, 1):
            parts = [
                values[ends[i] - runs[i, 2] : ends[i]] for i in np.flatnonzero(from_pole == ring)
            ]
            whole = sum(map(len, parts)) == 4 * ring
            at_poles[pole] += weight * np.concatenate(parts).mean() if whole else np.nan
    return np.array([[0, 0, 1], [4 * nside, 0, 1]], np.int32), at_poles


@compiled
def _sharpen(flat: Image, shift: int, second: float, fourth: float) -> None:
    """Sharpen along the axis whose neighbours lie ``shift`` apart, as if straight across gaps."""
    curvature = np.zeros_like(flat)
    size = flat.size - 2 * shift
    before, here, after = flat[:size], flat[shift:], flat[2 * shift :]
    bend = curvature[shift:]
    for i in range(size):
        difference = (before[i] - here[i]) + (after[i] - here[i])
        bend[i] = np.float32(0) if math.isnan(difference) else difference
    before, after = curvature[:size], curvature[2 * shift :]
    own, beside = np.float32(-second / 4 - fourth / 8), np.float32(fourth / 16)
    for i in range(size):
        here[i] += own * bend[i] + beside * (before[i] + after[i])
