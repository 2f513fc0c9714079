"""A peak as a part of a straight ridge: a satellite's trail, a long spike or a bad column.

The ridge's height is the median of the filtered image along the line, away from the peak. A few
stars on the line do not move it.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.numerics.interpolation import nearest, sample
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import sorted_rows
from astropeaks.numerics.parallel import over_rows
from astropeaks.numerics.shrinkage import ramp

# The line is read at these distances to either side, in FWHM. A point source has ended at the
# first, and the values are about independent.
_DISTANCES = np.outer([2.2, 3.4, 4.6, 5.8, 7.0, 8.2, 9.4], [-1, 1]).ravel()

# With this many directions, one is within a quarter FWHM of the ridge at the second distance.
_DIRECTIONS = np.exp(1j * np.pi * np.arange(20) / 20)
_TURNS = np.exp(1j * np.pi * np.arange(-4, 5) / 120)

# In standard errors: enough that the best of all the directions is rarely this high by chance.
_SIGNIFICANT = (3.8, 4.8)

# Neighbouring stretches of one trail differ by about this share.
_UNEVEN = 0.1


def trail(around: Surroundings) -> Claim:
    """Return the height of a ridge that runs through each peak."""
    count = len(around.place)
    claim, (noise, highest, directions) = Claim(*np.zeros((2, count))), _best_lines(around)
    if (some := np.flatnonzero(highest > 3 * noise)).size:
        values = _along(around, some, directions[some])
        ranked, half = sorted_rows(values.copy()), len(_DISTANCES) // 2
        middles = (ranked[..., half - 1] + ranked[..., half]) / 2
        rows, best = np.arange(len(some)), middles.argmax(axis=1)
        error = 1.25 * noise[some] / np.sqrt(len(_DISTANCES))
        # A spike fades along its length, so the nearest stretches have a weight of their own.
        height = np.maximum(middles[rows, best], np.sort(values[rows, best, :4])[:, 1])
        share = ramp(middles[rows, best] / error, *_SIGNIFICANT)
        # The local weights have cancelled some of it already, but its unevenness is left.
        plain, weighted = (nearest(i, around.place[some]) for i in (around.plain, around.filtered))
        cancelled = (plain - weighted) * around.sign[some]
        claim.height[some] = share * np.maximum(height - cancelled, 0)
        claim.variance[some] = share * (error**2 + (_UNEVEN * height) ** 2)
    return claim


def _best_lines(around: Surroundings) -> tuple[NDArray, NDArray, NDArray]:
    """Return the noise about each peak, and the sum and the direction of its best line."""
    (height, width), out = around.plain.shape, np.empty((len(around.place), 3))
    # The nearest pixels will do to choose a direction, which is then refined.
    offsets = around.fwhm * _DIRECTIONS[:, None] * _DISTANCES[:4]
    steps = (np.rint(offsets.imag) * width + np.rint(offsets.real)).astype(np.int64)
    rows = np.minimum(np.maximum(np.rint(around.place.imag), 0), height - 1)
    pixels = (rows * width + np.rint(around.place.real)).astype(np.int64)
    shared = around.plain.ravel(), around.gaps.ravel(), steps
    over_rows(_scan_lines, 200, shared, pixels, around.sign, around.noise, out)
    return out[:, 0], out[:, 1], _DIRECTIONS[out[:, 2].astype(np.intp)]


@compiled
def _scan_lines(
    image: NDArray,
    gaps: NDArray,
    steps: NDArray,
    pixels: NDArray,
    signs: NDArray,
    noise: NDArray,
    out: NDArray,
) -> None:
    for n in range(len(out)):
        sign, cap, squares = np.float32(signs[n]), np.float32(3 * noise[n]), np.float32(0)
        highest, best = np.float32(-np.inf), 0
        for line in range(len(steps)):
            total, most = np.float32(0), np.float32(-np.inf)
            for k in range(4):
                # A step off one side of the array lands in the padding of the other.
                pixel = np.uint64(min(max(pixels[n] + steps[line, k], 0), len(image) - 1))
                value = np.float32(0) if len(gaps) and gaps[pixel] else sign * image[pixel]
                total, most = total + value, max(most, value)
                squares += min(value * value, cap * cap)
            # One star on the line does not make it a ridge.
            if total - most > highest:
                highest, best = total - most, line
        # Among unresolved stars, values line up by chance as their own scatter says.
        out[n, 0], out[n, 1], out[n, 2] = (
            max(noise[n], np.sqrt(squares / steps.size)),
            highest,
            best,
        )


def _along(around: Surroundings, some: NDArray, directions: NDArray) -> NDArray:
    """Read lines near a direction through some peaks, as [peak, line, distance]."""
    place, steps = around.place[some], around.fwhm * directions
    offsets = (_TURNS[:, None] * _DISTANCES).ravel()
    values = sample(around.plain, place, steps, offsets, np.nan, around.gaps)
    if (some_unseen := np.flatnonzero(np.isnan(values).any(axis=1))).size:
        # Beyond an edge or in a gap, the line goes on as it does on the other side.
        back, own = -offsets * (1 + 0.6 / np.abs(offsets)), values[some_unseen]
        place, steps = place[some_unseen], steps[some_unseen]
        opposite = sample(around.plain, place, steps, back, 0.0, around.gaps)
        values[some_unseen] = np.where(np.isnan(own), opposite, own)
    return (values * around.sign[some, None].astype(np.float32)).reshape(len(some), len(_TURNS), -1)
