"""A peak as a part of a straight ridge: a satellite's trail, a long spike or a bad column.

The ridge's height is the median of the filtered image along the line, away from the peak. A few
stars on the line do not move it.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.numerics.interpolation import nearest, sample
from astropeaks.numerics.linear import sorted_rows
from astropeaks.numerics.parallel import in_ranges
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
    claim, parts = Claim(*np.zeros((2, count))), in_ranges(partial(_best_lines, around), count, 300)
    noise, highest, directions = map(np.concatenate, zip(*parts, strict=True))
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
        cancelled = np.nan_to_num(plain - weighted) * around.sign[some]
        claim.height[some] = share * np.maximum(height - cancelled, 0)
        claim.variance[some] = share * (error**2 + (_UNEVEN * height) ** 2)
    return claim


def _best_lines(around: Surroundings, part: slice) -> tuple[NDArray, NDArray, NDArray]:
    """Return the noise about some peaks, and the sum and the direction of each one's best line."""
    offsets, rms = _DISTANCES[:4, None] * _DIRECTIONS, around.noise[part]
    near = sample(around.plain, around.place[part], around.fwhm, offsets.ravel())
    near[np.isnan(near)] = 0
    near *= around.sign[part, None].astype(np.float32)
    capped = np.minimum(np.abs(near), 3 * rms[:, None].astype(np.float32))
    # Among unresolved stars, values line up by chance as their own scatter says.
    noise = np.maximum(rms, np.sqrt(np.einsum("nk,nk->n", capped, capped) / offsets.size))
    a, b, c, d = near.reshape(-1, *offsets.shape).transpose(1, 0, 2).copy()
    lines = a + b + c + d - np.maximum(np.maximum(a, b), np.maximum(c, d))
    best = lines.argmax(axis=1)
    return noise, lines[np.arange(len(best)), best], _DIRECTIONS[best]


def _along(around: Surroundings, some: NDArray, directions: NDArray) -> NDArray:
    """Read lines near a direction through some peaks, as [peak, line, distance]."""
    place, steps = around.place[some], around.fwhm * directions
    offsets = (_TURNS[:, None] * _DISTANCES).ravel()
    values = sample(around.plain, place, steps, offsets, np.nan)
    if (some_unseen := np.flatnonzero(np.isnan(values).any(axis=1))).size:
        # Beyond an edge or in a gap, the line goes on as it does on the other side.
        back, own = -offsets * (1 + 0.6 / np.abs(offsets)), values[some_unseen]
        opposite = sample(around.plain, place[some_unseen], steps[some_unseen], back)
        values[some_unseen] = np.where(
            np.isnan(own), np.where(np.isnan(opposite), 0, opposite), own
        )
    return (values * around.sign[some, None].astype(np.float32)).reshape(len(some), len(_TURNS), -1)
