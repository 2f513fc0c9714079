"""A peak as a part of a straight ridge: a satellite's trail, a long spike or a bad column.

The ridge's height is the median of the filtered image along the line, away from the peak. A few
stars on the line do not move it.
"""

import numpy as np

from astropeaks.engine.scene import Scene, Source
from astropeaks.numerics.interpolation import bilinear
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.linear import ranked

# The line is read at these distances to either side, in FWHM. A point source has ended at the
# first, and the values are about independent.
_DISTANCES = np.array([2.2, 3.4, 4.6, 5.8, 7.0, 8.2, 9.4])

# With this many directions, one is within a quarter FWHM of the ridge at the second distance.
_DIRECTIONS = 20
_COS, _SIN = (f(np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS) for f in (np.cos, np.sin))

# In standard errors: enough that the best of all the directions is rarely this high by chance.
_SIGNIFICANT = 4.3

# Neighbouring stretches of one trail differ by about this share.
_UNEVEN = 0.1


@subroutine
def trail_under(scene: Scene, peak: Source, noise: float, fwhm: float) -> tuple[float, float]:
    """Return the height of a ridge that runs through a peak, and its variance."""
    best, direction, squares = -np.inf, 0, 0.0
    for k in range(_DIRECTIONS):
        total, highest = 0.0, -np.inf
        for distance in (-_DISTANCES[1], -_DISTANCES[0], _DISTANCES[0], _DISTANCES[1]):
            x, y = peak.x + distance * fwhm * _COS[k], peak.y + distance * fwhm * _SIN[k]
            value = peak.sign * bilinear(scene.filtered, x, y)
            total, highest = total + value, max(highest, value)
            squares += min(abs(value), 3 * noise) ** 2
        if total - highest > best:
            best, direction = total - highest, k
    # Among unresolved stars, values line up by chance as their own scatter says.
    noise = max(noise, np.sqrt(squares / (4 * _DIRECTIONS)))
    if best < 3 * noise:
        return 0.0, 0.0
    height, angle = -np.inf, 0.0
    for turn in range(-4, 5):
        trial = np.pi * (direction + turn / 6) / _DIRECTIONS
        value = _along(scene, peak, trial, fwhm)
        if value > height:
            height, angle = value, trial
    _along(scene, peak, angle, fwhm)
    values, count = scene.samples, 2 * len(_DISTANCES)
    error = 1.25 * noise / np.sqrt(count)
    if height < _SIGNIFICANT * error:
        return 0.0, 0.0
    # A spike fades along its length, so the nearest stretches have a say of their own.
    height = max(height, ranked(values, 4, 1))
    return height, error**2 + (_UNEVEN * height) ** 2


@subroutine
def _along(scene: Scene, peak: Source, angle: float, fwhm: float) -> float:
    """Read a line into `scene.samples`, nearest first; return the median of what is inside."""
    dx, dy, count = fwhm * np.cos(angle), fwhm * np.sin(angle), 0
    left, right, low, high = scene.bounds
    for distance in _DISTANCES:
        for side in (-distance, distance):
            x, y = peak.x + side * dx, peak.y + side * dy
            is_inside = left <= x <= right and low <= y <= high
            if not is_inside or scene.bad[int(y + 0.5), int(x + 0.5)]:
                # Beyond an edge or in a gap, the line goes on as it does on the other side.
                back = side + 0.6 * np.sign(side)
                x, y = peak.x - back * dx, peak.y - back * dy
            scene.samples[count] = peak.sign * bilinear(scene.filtered, x, y)
            count += 1
    return (
        ranked(scene.samples, count, count // 2 - 1) + ranked(scene.samples, count, count // 2)
    ) / 2
