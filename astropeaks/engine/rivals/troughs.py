"""A peak as the rim of a trough: a source that was subtracted badly before the search.

No source makes a trough, so the image is wrong there by as much, and may be so upwards too.
"""

import numpy as np

from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.numerics.interpolation import sample
from astropeaks.numerics.shrinkage import believed, ramp

# The residual is read on a circle of one FWHM. Noise is seldom so many sigma deep on it.
_CIRCLE, _DEEP = np.exp(2j * np.pi * np.arange(8) / 8), 4.0

# A trough counts between these shares of the peak. Less is its own misfit, or the filter's ringing.
_SHARES = (0.4, 0.8)

# The rim of a trough has an rms of about this share of its depth.
_RIM = 0.4


def trough(around: Surroundings) -> Claim:
    """Return the variance that a trough beside each peak gives it."""
    values = sample(around.filtered, around.place, around.fwhm, _CIRCLE, 0.0, around.gaps)
    depth = np.ascontiguousarray(values.T) * -around.sign.astype(np.float32)
    depth = depth.max(axis=0, initial=0.0).astype(float)
    if not (depth > _DEEP * around.noise).any():
        return Claim(*np.zeros((2, len(depth))))
    share = believed(depth, _DEEP * np.sqrt(around.noise**2 + around.misfit)) * ramp(
        depth / (around.height + 1e-30), *_SHARES
    )
    return Claim(np.zeros(len(depth)), share * (_RIM * depth) ** 2)
