"""An elliptical beam, which the bright sources reveal whichever way it points at each."""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import Flag
from astropeaks.filters.profiles import Profile

# A source tells the beam's shape if its axis ratio is known to this share, and its size is within
# this share of the beam's. With fewer of them, a galaxy or two would speak for the beam.
_PRECISE, _POINTLIKE, _FEWEST = 0.08, 0.12, 5

# Below this ratio the beam counts as round: pixels and noise alone give nearly as much.
_LEAST_RATIO = 1.08

# A source is elongated beyond the beam by this many sigma, and by this share, since a real beam's
# ratio changes over the sky.
_SIGMA, _SHARE = 4.0, 0.15


def beam_ratio(peaks: NDArray, fwhm: float) -> float:
    """The major over the minor axis of the beam; 1 unless the peaks' fits clearly show more."""
    ratio, error = _ratios(peaks)
    size = np.sqrt(peaks["major"] * peaks["minor"]) / fwhm
    telling = (error < _PRECISE) & (abs(size - 1) < _POINTLIKE)
    if np.count_nonzero(telling) < _FEWEST:
        return 1.0
    # Noise lengthens a round source as well.
    typical = math.exp(math.sqrt(max(np.median(ratio[telling] ** 2 - error[telling] ** 2), 0)))
    return typical if typical > _LEAST_RATIO else 1.0


def for_beam(peaks: NDArray, ratio: float, kernels: list[NDArray], profile: Profile) -> NDArray:
    """The peaks with the fluxes and flags that a beam of this axis ratio gives them.

    ``kernels`` are the filters of the patches, which were made for the round ``profile``.
    """
    peaks, (own, error) = peaks.copy(), _ratios(peaks)
    explained = own - math.log(ratio) < np.hypot(_SIGMA * error, _SHARE)
    peaks["flags"][explained] &= ~Flag.ELONGATED.value
    response = np.array([_response(kernel, profile, ratio) for kernel in kernels])[peaks["part"]]
    for name in ("amplitude", "amplitude_err"):
        peaks[name] /= response
    for name in ("aperture", "aperture_err", "fit", "fit_err"):
        peaks[name] *= response  # these count in errors of the amplitude, and were right
    return peaks


def _response(kernel: NDArray, profile: Profile, ratio: float) -> float:
    """What a filter reads of a source that is stretched with its flux and its area kept."""
    y, x = (np.arange(side) - side // 2 for side in kernel.shape)
    round_, stretched = (
        np.sum(kernel * profile.sample(x / factor, y[:, None] * factor))
        for factor in (1.0, math.sqrt(ratio))
    )
    return float(stretched / round_)


def _ratios(peaks: NDArray) -> tuple[NDArray, NDArray]:
    """The logarithm of each fit's axis ratio, and its error."""
    return np.log(peaks["major"] / peaks["minor"]), peaks["ratio_err"]
