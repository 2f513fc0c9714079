"""A background whose variance is itself random on the scale of a few beams, as that of dust is.

The noise map follows the background over tens of beams. Two things tell the variance more
locally without looking at a peak itself: how bright the diffuse light under it is, and how loud
the filtered image is on a ring about it. Each counts only as far as it exceeds chance, so a
Gaussian background keeps its noise map.

Neither tells the variance exactly. A scatter e in the rms makes ν sigma as rare as
ν (1 - ν²e²/2) would be without it, and the factors allow for that at the usual thresholds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.background.brightness import Law, fit_law
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.stamps import add_stamps, source_stamps

# Cells this many FWHM wide lose nothing of either measure, and are a ninth as many as pixels.
_CELL_FWHM = 0.7

# The ring starts beyond a peak's own light, and holds about a hundred independent samples.
_RING_FWHM = (1.0, 3.5)

# Brightness is counted from its mean within this many FWHM, where the noise map takes over.
_WIDE_FWHM = 15.0

# Half the square of the S/N, 4.5, at which the allowances are right.
_ALLOWANCE = 10.0

# A knot at that S/N is brighter than its surroundings, and so rougher: as if they were higher by
# this many of its sigma. Set on lognormal dust, for which half of its height is too little.
_KNOT_SIGMA = 5.0

# On such dust that raises the rms by up to this factor. A steeper law comes from the misfits of
# bright sources, and would hide them.
_MOST_KNOTTY = 1.45

# The blur of the brightness scatters the rms by at most this share. What seems to be more is the
# spread of the dust itself, which is seen and not hidden.
_MOST_SCATTER = 0.12

# A ring is believed on its own beyond this many standard errors; and the spread of all the rings
# beyond this many.
_LOUD_RING, _WIDE_SPREAD = 4.0, 3.0

# With fewer independent samples a ring's power is too skewed to judge by its standard error.
_FEWEST_SAMPLES = 10.0

# A source that is not quite a point leaves up to its own height times (1 + r²/FWHM²) ** -1.5.
# That is its shape and not the background's, and is followed until it is this share of the noise.
_NEGLIGIBLE_MISFIT = 0.3

# Cells beyond this variance are left out of the regression of brightness on height.
_CALM_POWER = 16.0

# A quiet place is trusted down to this share of the noise map.
_LEAST_FACTOR = 0.7


class Leftovers(NamedTuple):
    """What is left of an image once its sources are found. All is in the image's own pixels."""

    data: NDArray  # unfiltered, with its sky and its sources
    scale: float  # the unit of the rest, in that of `data`
    residual: NDArray  # filtered, without the sources
    noise: NDArray  # the rms of `residual` as the noise map has it
    bad: NDArray
    sources: NDArray  # rows of x, y and amplitude


@dataclass(frozen=True)
class Roughness:
    """Factors on the noise map, in square cells of `cell` pixels.

    Attributes
    ----------
    rms : ndarray
        Gives the local rms.
    for_peaks, for_troughs : ndarray
        Give the rms of the Gaussian in which peaks, or troughs, near the threshold are as common.
    """

    cell: int
    rms: NDArray
    for_peaks: NDArray
    for_troughs: NDArray

    @property
    def least(self) -> float:
        """The smallest factor for a peak."""
        return float(self.for_peaks.min())

    def at(self, x: NDArray, y: NDArray, sign: NDArray) -> tuple[NDArray, NDArray]:
        """Return `rms` at positions, and the factor for a peak or, if `sign` < 0, a trough."""
        places = (np.array([y, x]) + 0.5) / self.cell - 0.5
        rms, peaks, troughs = (
            ndimage.map_coordinates(grid, places, float, order=1, mode="nearest")
            for grid in (self.rms, self.for_peaks, self.for_troughs)
        )
        return rms, np.where(sign < 0, troughs, peaks)

    def image(self, shape: tuple[int, ...]) -> NDArray:
        """Return the factor for a peak at every pixel."""
        step, grid = 1 / self.cell, self.for_peaks.astype(np.float32)
        return ndimage.affine_transform(
            grid, [step, step], (step - 1) / 2, shape, order=1, mode="nearest"
        )


EVEN = Roughness(1, *np.ones((3, 1, 1)))


class _Cells(NamedTuple):
    """Means over cells. All but `samples` are in units of the noise, or of its square."""

    samples: NDArray  # independent ones
    power: NDArray  # of the residual
    misfit: NDArray  # the power that the sources' own shapes may account for
    brightness: NDArray


def measure_roughness(
    left: Leftovers, profile: Profile, correlation_area: float, *, may_lower: bool = True
) -> Roughness:
    """Measure the local variance; `correlation_area` is the pixels to an independent sample."""
    if left.bad.all():
        return EVEN
    cell = max(1, round(_CELL_FWHM * profile.fwhm))
    cells = _cells(left, profile, cell, max(correlation_area, 1.0))
    known = cells.samples > 0
    trust = 1 / (1 + cells.misfit[known])
    law = fit_law(cells.brightness[known], cells.power[known], cells.samples[known], trust)
    expected = np.ones_like(cells.power) if law is None else law.variance(cells.brightness)
    ring, scatter = _ring_factor(cells, expected, profile.fwhm / cell)
    if law is None and np.all(ring == 1):
        return EVEN
    least = _LEAST_FACTOR if may_lower else 1.0
    safe = ring * (1 + _ALLOWANCE * scatter)
    peaks, troughs = (safe * _tail_factor(law, cells.brightness, sign) for sign in (1, -1))
    return Roughness(cell, *np.maximum([ring * np.sqrt(expected), peaks, troughs], least))


def _tail_factor(law: Law | None, brightness: NDArray, sign: int) -> NDArray | float:
    """Return the rms of the Gaussian whose high peaks, or deep troughs, are as common."""
    if law is None:
        return 1.0
    rms = np.sqrt(law.variance(brightness))
    knotty = np.sqrt(law.variance(brightness + sign * _KNOT_SIGMA * rms))
    scatter = np.minimum(abs(law.blur * law.slope(brightness)), _MOST_SCATTER)
    return np.minimum(knotty, _MOST_KNOTTY * rms) * (1 + _ALLOWANCE * scatter**2)


def _ring_factor(cells: _Cells, expected: NDArray, fwhm: float) -> tuple[NDArray, NDArray]:
    """Return the rms on each cell's ring over that expected, shrunk towards 1, and its variance."""
    inner, outer = (round(radius * fwhm - 0.5) for radius in _RING_FWHM)
    forgiven = (cells.power + cells.misfit) / (expected + cells.misfit)
    samples, plain, forgiven = (
        _box_sum(part, outer) - _box_sum(part, inner)
        for part in (
            cells.samples,
            cells.samples * cells.power / expected,
            cells.samples * forgiven,
        )
    )
    enough = samples > _FEWEST_SAMPLES
    samples = np.maximum(samples, _FEWEST_SAMPLES)
    # A source's shape can explain a loud ring, but not a quiet one.
    power = np.minimum(np.maximum(forgiven, samples), plain) / samples
    chance = 2 / samples  # the variance of the logarithm of `power`
    excess = np.log(np.maximum(power, 1e-6)) + chance / 2
    whole = enough & (cells.samples > 0) & (samples > 0.5 * samples.max())
    spread = _spread(excess[whole], chance[whole], cells.samples.sum() / samples.max())
    alone = 1 - _LOUD_RING**2 * chance / np.maximum(excess**2, 1e-12)
    share = enough * np.maximum(spread / (spread + chance), alone)
    return np.exp(share * excess / 2), share * chance / 4


def _spread(excess: NDArray, chance: NDArray, n_rings: float) -> float:
    """Return the variance of the rings that chance cannot explain; `n_rings` do not overlap."""
    if excess.size == 0:
        return 0.0
    low, high = np.percentile(excess[:: 1 + excess.size // 4000], [16, 84])
    allowed = chance.mean() * (1 + _WIDE_SPREAD * np.sqrt(2 / n_rings))
    return max(float(((high - low) / 2) ** 2 - allowed), 0.0)


def _cells(left: Leftovers, profile: Profile, cell: int, correlation_area: float) -> _Cells:
    x, y, amplitude = np.array(left.sources.T, float, order="C")
    diffuse = _levelled(left)
    add_stamps(diffuse, source_stamps(profile), x, y, -amplitude)
    count, power, height, light, noise = _bin(diffuse, left.residual, left.noise, left.bad, cell)
    noise[count == 0] = np.inf
    misfit, fwhm = np.zeros_like(count), profile.fwhm / cell
    # A source may stand in a gap or in the rim, where no cell has a noise.
    own = ndimage.map_coordinates(left.noise, [y, x], float, order=0, mode="nearest")
    _add_misfits(misfit, (x + 0.5) / cell - 0.5, (y + 0.5) / cell - 0.5, abs(amplitude) / own, fwhm)
    weight, wide = count / (1 + misfit), round(_WIDE_FWHM * fwhm)
    light -= _box_sum(weight * light, wide) / np.maximum(_box_sum(weight, wide), 1e-9)
    brightness, height = light / noise, height / noise
    # What is left is free of a peak's own light, and in a Gaussian background independent of it.
    calm = weight * (power < _CALM_POWER) * height
    brightness -= height * np.sum(calm * brightness) / max(np.sum(calm * height), 1e-30)
    return _Cells(count / np.float32(correlation_area), power, misfit, brightness)


def _levelled(left: Leftovers) -> NDArray:
    """Return the data in single precision, which an offset or an odd unit would use up."""
    offset = left.data[np.unravel_index(np.argmin(left.bad), left.bad.shape)]
    out, exact = np.empty(left.bad.shape, np.float32), np.result_type(left.data, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        levelled = np.subtract(left.data, offset, dtype=exact)
        return np.multiply(levelled, 1 / np.float64(left.scale), out=out)


@compiled
def _bin(diffuse: NDArray, residual: NDArray, noise: NDArray, bad: NDArray, cell: int) -> NDArray:
    """Return each cell's count, and its means of (residual / noise)² and of the three images."""
    rows, columns = bad.shape
    sums = np.zeros((5, (rows - 1) // cell + 1, (columns - 1) // cell + 1), np.float32)
    for j in range(sums.shape[1]):
        for i in range(sums.shape[2]):
            count = power = height = light = level = 0.0
            for y in range(j * cell, min((j + 1) * cell, rows)):
                for x in range(i * cell, min((i + 1) * cell, columns)):
                    if not bad[y, x] and abs(diffuse[y, x]) < np.inf:
                        count += 1
                        power += min(abs(residual[y, x] / noise[y, x]), 1e3) ** 2
                        height, light = height + residual[y, x], light + diffuse[y, x]
                        level += noise[y, x]
            share = 1 / max(count, 1.0)
            sums[0, j, i], sums[1, j, i], sums[2, j, i] = count, share * power, share * height
            sums[3, j, i], sums[4, j, i] = share * light, share * level
    return sums


@compiled
def _add_misfits(misfit: NDArray, x: NDArray, y: NDArray, snr: NDArray, fwhm: float) -> None:
    rows, columns = misfit.shape
    for n in range(len(x)):
        row, column = (
            min(max(int(y[n] + 0.5), 0), rows - 1),
            min(max(int(x[n] + 0.5), 0), columns - 1),
        )
        reach = int(fwhm * min(snr[n] / _NEGLIGIBLE_MISFIT, 1e4) ** (1 / 3)) + 1
        for j in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for i in range(max(column - reach, 0), min(column + reach + 1, columns)):
                spread = 1 + ((i - x[n]) ** 2 + (j - y[n]) ** 2) / fwhm**2
                misfit[j, i] += snr[n] ** 2 / spread**3


@compiled
def _box_sum(grid: NDArray, half: int) -> NDArray:
    """Return the sum over the cells within `half` of each along both axes."""
    rows, columns = grid.shape
    line, out = np.zeros(columns + 2 * half + 1), np.empty_like(grid)
    for y in range(-half, rows):
        for row, sign in ((y + half, 1.0), (y - half - 1, -1.0)):
            if 0 <= row < rows:
                for x in range(columns):
                    line[np.uint64(x + half)] += sign * grid[row, x]
        if y >= 0:
            total = line[: 2 * half].sum()
            for x in range(columns):
                total += line[np.uint64(x + 2 * half)]
                out[y, x] = total
                total -= line[x]
    return out
