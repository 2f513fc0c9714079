"""A peak as a part of a ring, a wing or a ragged halo that a bright source's model lacks.

The rival's height under the peak, and its scatter, are read from the circle about the bright
source that passes through it.
"""

import numpy as np

from astropeaks.engine.scene import Scene, Source
from astropeaks.numerics.interpolation import COS, SIN, bilinear
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.linear import ranked

_POINTS = len(COS)


@subroutine
def halo_under(
    scene: Scene, peak: Source, owner: Source, noise: float, fwhm: float
) -> tuple[float, float]:
    """Return the height of the owner's halo under a peak, and its variance."""
    values, bad = scene.samples, scene.bad
    dx, dy, count = peak.x - owner.x, peak.y - owner.y, 0
    distance = np.sqrt(dx**2 + dy**2)
    for k in range(1, _POINTS):
        x, y = owner.x + dx * COS[k] - dy * SIN[k], owner.y + dx * SIN[k] + dy * COS[k]
        own_light = COS[k] > 0.01 and 2 * distance**2 * (1 - COS[k]) < (2 * fwhm) ** 2
        inside = 0 <= x < bad.shape[1] - 1 and 0 <= y < bad.shape[0] - 1
        if inside and not own_light and not bad[int(y + 0.5), int(x + 0.5)]:
            values[count] = peak.sign * bilinear(scene.filtered, x, y)
            count += 1
    if count < 4:
        return 0.0, 0.0
    independent = min(float(count), max(count / _POINTS * 4 * distance / fwhm, 1.0))
    middle = ranked(values, count, count // 2)
    for k in range(count):
        values[k] = abs(values[k] - middle)
    # The upper quartile of the deviations sees a halo that is ragged on one side only.
    scatter = ranked(values, count, (3 * count) // 4) / 1.15
    variance = max(scatter**2 - noise**2 * (1 + 6 / np.sqrt(independent)), 0.0)
    return middle if middle > 3 * noise / np.sqrt(independent) else 0.0, variance
