"""A peak as a part of a ring, a wing or a ragged halo that a bright source's model lacks.

The rival's height under the peak, and its scatter, are read from the circle about the bright
source that passes through it.
"""

import numpy as np

from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.numerics.linear import sorted_rows
from astropeaks.numerics.shrinkage import believed, ramp

# Within this many FWHM of a point source, a companion that is not yet subtracted itself makes the
# circle uneven.
CLOSE = (1.6, 2.0)

# A halo is ragged by at most this share of its greatest height. More is the scatter of other stars.
_RAGGED = 0.3

# Fewer points tell nothing of a circle.
_LEAST_POINTS = 4


def halo(around: Surroundings) -> Claim:
    """Return the height of the dominant neighbour's halo under each peak."""
    (values, count), noise = around.circle, around.noise[around.disturbed]
    rows, samples = np.arange(len(count)), around.circle_samples
    middle = values[rows, count // 2]
    deviations = sorted_rows(np.abs((values - middle[:, None]).astype(np.float32)))
    # The upper quartile of the deviations sees a halo that is ragged on one side only.
    scatter = deviations[rows, 3 * count // 4].astype(float) / 1.15
    height = np.minimum(middle * believed(middle, 2.5 * noise / np.sqrt(samples)), around.ceiling)
    variance = np.maximum(scatter**2 - noise**2 * (1 + 6 / np.sqrt(samples)), 0.0)
    variance = np.minimum(variance, (_RAGGED * around.ceiling) ** 2)
    far = np.maximum(
        ramp(np.abs(around.offset) / around.fwhm, *CLOSE), around.dominant.is_saturated
    )
    variance = far * variance + (1 - far) * np.minimum(variance, height**2)
    return around.spread(*np.where(count >= _LEAST_POINTS, [height, variance], 0.0))
