"""The noise of the stars' own photons, from how rough the residual is under them.

Its variance is the sum of three parts: the background's is constant, the photons' grows with the
light, and that of the model's error with its square.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import erfcx

from astropeaks.engine.fitting.fit import Fit
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.shrinkage import believed, ramp

# Pixels are pooled by octaves of their light over the noise, and a pool needs so many.
_OCTAVES, _LEAST_POOLED = 24, 10

# Photons can be measured once so many pixels are in this octave or above.
_LIT_OCTAVE, _LEAST_LIT = 4, (100, 250)

# The root of a difference is averaged, which outliers hardly move. This is its mean for a unit
# Gaussian. The variance that n overlapping differences give is known to the next over √n.
_MEAN_ROOT, _PRECISION = 0.82218, 2.8

# The rows of pixels are sampled down to those that so many stars would fill.
_ENOUGH_STARS = 4000

# The three parts describe a pool to about this share.
_FORM_ERROR = 0.05

# Photons are believed at this many standard errors, so that stars without them get exactly none.
_CLEAR = 3.0


def photon_variance(fits: Sequence[Fit]) -> float | None:
    """Return the variance that a unit of light adds, or None if the stars are too faint to tell."""
    unit, pools = fits[0].frame.scale, np.zeros((4, _OCTAVES))
    for fit in fits:
        own, images = np.zeros(pools.shape), (fit.residual, fit.light, fit.background.noise)
        step = 1 + len(fit.sources) // _ENOUGH_STARS
        _pool(*images, fit.filter.fine_share, fit.bad, step, own)
        own[3] *= unit / fit.frame.scale
        pools += own
    if not (share := ramp(pools[0, _LIT_OCTAVE:].sum(), *_LEAST_LIT)):
        return None
    count, *sums = pools[:, (pools[0] >= _LEAST_POOLED) & (pools[1] > 0)]
    if len(count) < 3:
        return 0.0
    root, square, linear = sums / count
    terms = np.column_stack([np.ones(len(count)), square, linear])
    return float(share * unit * _linear_part(terms, (root / _MEAN_ROOT) ** 4, count))


def _linear_part(terms: NDArray, variance: NDArray, count: NDArray) -> float:
    """Return the likeliest factor on the last of three terms, given that none is negative."""
    precision, sizes = np.hypot(_PRECISION / np.sqrt(count), _FORM_ERROR), terms.max(axis=0)
    terms, expected = terms / sizes, variance
    for _ in range(2):
        weighted, values = terms / (precision * expected)[:, None], variance / precision / expected
        fit, misfit = nnls(weighted, values)
        expected = np.maximum(terms @ fit, variance / 3)
    inverse = np.linalg.pinv(weighted / (lengths := np.linalg.norm(weighted, axis=0)))[2]
    error = np.linalg.norm(inverse) / lengths[2] * max(misfit / np.sqrt(len(count)), 1)
    sigmas = fit[2] / error if fit[2] else min(inverse @ values / lengths[2] / error, 0)
    # This is the mean of a Gaussian that is cut off at zero.
    sigmas += np.sqrt(2 / np.pi) / erfcx(-min(sigmas, 10) / np.sqrt(2))
    # Stars that follow their model may be simulated without photons. Those that do not are real.
    needed = _CLEAR**2 / (1 + fit[1] / variance[0])
    return float(sigmas * error / sizes[2] * believed(sigmas**2, needed))


@compiled
def _pool(
    residual: NDArray,
    light: NDArray,
    noise: NDArray,
    fine_share: float,
    bad: NDArray,
    step: int,
    out: NDArray,
) -> None:
    """Sum over squares of 2 by 2 pixels: 1, the root of the difference, and the light's two terms.

    The error of a well-sampled model is smooth, and hardly shows in that mixed difference.
    """
    for y in range(0, light.shape[0] - 1, step):
        for x in range(light.shape[1] - 1):
            # Unlit pixels are so many that a sample of them will do.
            is_sampled = not (x | y // step) & 3
            if not (is_sampled or light[y, x] or light[y + 1, x + 1]):
                continue
            rms = noise[y, x] * fine_share
            mean = (light[y, x] + light[y, x + 1] + light[y + 1, x] + light[y + 1, x + 1]) / 4
            if (mean < 2 * rms and not is_sampled) or not rms > 0:
                continue
            if bad[y, x] | bad[y, x + 1] | bad[y + 1, x] | bad[y + 1, x + 1]:
                continue
            mixed = (
                residual[y, x] - residual[y, x + 1] - residual[y + 1, x] + residual[y + 1, x + 1]
            )
            level = max(mean, 0.0) / rms
            octave = min(int(np.log2(max(level, 1.0))), out.shape[1] - 1)
            out[0, octave] += 1
            out[1, octave] += np.sqrt(abs(mixed) / (2 * rms))
            out[2, octave] += level * level
            out[3, octave] += level / rms
