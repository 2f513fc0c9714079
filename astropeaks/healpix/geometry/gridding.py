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
from astropeaks.healpix.geometry.rings import Runs, covering_runs, pixel_size, ring_geometry
from astropeaks.numerics.jit import compiled, subroutine

Image = NDArray[np.float32]
Dipole = tuple[float, float, float, float]  # a monopole, and the x, y and z of a dipole
NO_DIPOLE: Dipole = (0.0, 0.0, 0.0, 0.0)

# A grid point with less of its weight on valid pixels than this lies on the edge of a hole,
# where its value would be that of a place beside it.
MIN_COVERAGE = 0.75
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
        taps = math.ceil(4 * self.width - 1e-9)
        rows, columns = (side + 2 * (self._border + taps) for side in plane.shape)
        sums = np.zeros((rows, columns), np.complex64)
        area = (pixel_size(self.nside) / (self.step * self.width)) ** 2
        grid = plane.axes, self.step, self.width, taps
        _spread(sums, self.nside, runs, values, dipole, *grid, area)
        if poles:
            runs, values = _poles(self.nside, runs, values)
            _spread(sums, self.nside, runs, values, dipole, *grid, _POLE_SHARE * area)
        return _normalise(sums, taps)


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
def _spread(
    sums: NDArray[np.complex64],
    nside: int,
    runs: Runs,
    values: NDArray[np.floating],
    dipole: Dipole,
    axes: Floats,
    step: float,
    width: float,
    taps: int,
    area: float,
) -> None:
    """Add weighted values to the real part of ``sums``, and the weights to its imaginary part."""
    rows, columns = sums.shape
    flat = sums.reshape(-1).view(np.float32)
    weights = np.empty((2, taps), np.float32)
    done = 0
    for run in range(len(runs)):
        _, length, z, radius, offset = ring_geometry(nside, runs[run, 0])
        spacing = 2 * math.pi / length
        cos, sin = math.cos(spacing), math.sin(spacing)
        lon = offset + (runs[run, 1] - 1) * spacing
        a, b = radius * math.cos(lon), radius * math.sin(lon)
        for _ in range(runs[run, 2]):
            a, b = a * cos - b * sin, a * sin + b * cos
            value = values[done]
            done += 1
            secant = 1 / (axes[2, 0] * a + axes[2, 1] * b + axes[2, 2] * z)
            # The low corner of the square that the spline covers.
            x = (axes[0, 0] * a + axes[0, 1] * b + axes[0, 2] * z) * secant / step
            y = (axes[1, 0] * a + axes[1, 1] * b + axes[1, 2] * z) * secant / step
            x += (columns + 1) / 2 - 2 * width
            y += (rows + 1) / 2 - 2 * width
            inside = secant > 0 and 0 <= x < columns - taps and 0 <= y < rows - taps
            if not inside or math.isnan(value):
                continue
            column, row = int(x), int(y)
            smooth = dipole[0] + dipole[1] * a + dipole[2] * b + dipole[3] * z
            weight = np.float32(area * secant**3)
            weighted = np.float32(weight * (value - smooth))
            corner = 2 * (row * columns + column)
            if taps == 4:
                across, up = _spline(np.float32(x - column)), _spline(np.float32(y - row))
                for j in range(4):
                    _add_row(flat, corner + 2 * j * columns, across, up[j], weighted, weight)
                continue
            for i in range(taps):
                weights[0, i] = _spline_at((i + 1 - (x - column)) / width - 2)
                weights[1, i] = _spline_at((i + 1 - (y - row)) / width - 2)
            for j in range(taps):
                for i in range(taps):
                    share = weights[0, i] * weights[1, j]
                    place = np.uint64(corner + 2 * (j * columns + i))
                    flat[place] += share * weighted
                    flat[place + np.uint64(1)] += share * weight


@subroutine
def _add_row(
    flat: Image, start: int, across: tuple, share: float, weighted: np.float32, weight: np.float32
) -> None:
    for i in range(4):
        # Unsigned indices spare the test for negative ones.
        flat[np.uint64(start + 2 * i)] += across[i] * (share * weighted)
        flat[np.uint64(start + 2 * i + 1)] += across[i] * (share * weight)


@subroutine
def _spline(t: np.float32) -> tuple:
    """The four weights of a cubic B-spline centred a fraction ``t`` past the second point."""
    s = np.float32(1) - t
    sixth, half, peak = np.float32(1 / 6), np.float32(1 / 2), np.float32(2 / 3)
    t2, s2 = t * t, s * s
    return s2 * s * sixth, peak - t2 + half * t2 * t, peak - s2 + half * s2 * s, t2 * t * sixth


@subroutine
def _spline_at(distance: float) -> float:
    return (max(2 - abs(distance), 0.0) ** 3 - 4 * max(1 - abs(distance), 0.0) ** 3) / 6


@compiled
def _normalise(sums: NDArray[np.complex64], trim: int) -> Image:
    image = np.empty((sums.shape[0] - 2 * trim, sums.shape[1] - 2 * trim), np.float32)
    for row in range(image.shape[0]):
        line = sums[row + trim, trim:]
        for column in range(image.shape[1]):
            total = line[column]
            covered = total.imag >= MIN_COVERAGE
            image[row, column] = total.real / total.imag if covered else np.float32(np.nan)
    return image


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
