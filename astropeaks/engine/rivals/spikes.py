"""A peak as a part of a diffraction spike, which runs through its star to the other side."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.halo import CLOSE
from astropeaks.engine.rivals.surroundings import Claim, Surroundings
from astropeaks.numerics.shrinkage import believed, ramp

# Spikes, at a few thousandths of the peak, begin to show along their length between these S/N.
_SPIKY = (700.0, 1400.0)

# The spikes of a point source reach at most this share of its ceiling. What is brighter, and lies
# opposite a peak, is another source.
_SPIKE_SHARE = 0.2

# Opposite spikes differ by about this share.
_MISMATCH = 0.3

# Between these many sizes from its star, a spike comes to be a line and no longer a speckle. A knot
# on that line is at most so many times as bright as the rest of it.
_FAR, _KNOTTY = (4.5, 7.0), 5.0

# A ray is read this many FWHM from the peak, on both sides of the star, and 30° to either side.
_STEPS = np.array([-3.5, -2.0, 2.0, 3.5])
_TURNS = np.outer([1, -1], np.exp(1j * np.pi / 6 * np.array([0, 1, -1]))).ravel()


def spike(around: Surroundings) -> Claim:
    """Return the height of the dominant neighbour's spike under each peak."""
    star, noise, (values, count) = around.dominant, around.noise[around.disturbed], around.circle
    base = np.fmax(values[np.arange(len(count)), count // 2], 0.0)
    spiky = np.maximum(ramp(star.amplitude / noise, *_SPIKY), star.is_saturated)
    rise = np.fmax(around.about_dominant(np.array([-1 + 0j]))[:, 0] - base, 0.0)
    rise = rise * believed(rise, (2.2 - spiky) * noise)
    rise = np.minimum(rise, around.ceiling * np.where(star.is_saturated, 1.0, _SPIKE_SHARE))
    if (some := np.flatnonzero(spiky)).size:
        chosen = np.zeros(len(around.place), bool)
        chosen[around.disturbed[some]] = True
        along = _along_ray(around.among(chosen))
        # Far out, what is opposite a peak and shows nowhere else on the ray is just another star.
        alone = spiky[some] * ramp(np.abs(around.offset[some]) / star.size[some], *_FAR)
        opposite = rise[some] - alone * np.maximum(rise[some] - _KNOTTY * np.maximum(along, 0), 0)
        rise[some] = np.maximum(opposite, spiky[some] * along * believed(along, noise[some]))
    # Close by, a companion that is not yet subtracted itself makes the opposite point high.
    far = np.maximum(ramp(np.abs(around.offset) / around.fwhm, *CLOSE), star.is_saturated)
    rise = far * np.minimum(rise, around.ceiling)
    height = rise + np.minimum(base, around.ceiling) * ramp(rise, 0, noise)
    return around.spread(height, (_MISMATCH * rise) ** 2 + np.minimum(noise, rise) ** 2)


def _along_ray(around: Surroundings) -> NDArray:
    """Return how far a peak's ray, and the opposite one, stand above those beside them."""
    scales = np.maximum(1 + _STEPS * around.fwhm / np.abs(around.offset[:, None]), 0.5)
    values = around.about_dominant(_TURNS, scales)
    values[np.isnan(values)] = 0
    middle, left, right = values.reshape(-1, 3).T.astype(float)
    rises = (middle - (left + right) / 2).reshape(len(scales), -1)
    return np.sort(rises)[:, 3:5].sum(axis=1) / 2
