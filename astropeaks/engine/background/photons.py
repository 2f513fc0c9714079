"""Photon noise is skewed, and so has more high peaks than the Gaussian theory predicts.

At 100 photons a pixel, it has nearly twice as many above 5 sigma.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.jit import compiled

# A pixel less the mean of its eight neighbours has this share of the pixels' own skewness.
_CONTRAST_SHARE = (1 - 8 / 8**3) / (1 + 8 / 8**2) ** 1.5

# Where the sum of those nine pixels is beyond this many of its sigma, there may be a source.
_SOURCE_SIGMA = 2.5

# Contrasts are capped at this many sigma, so that a few hot pixels do not stand for all.
_LARGEST_SIGMA = 6.0

# A skewness is believed at this many standard errors, so that Gaussian noise gets exactly none.
_SIGNIFICANT = 4.0

# Pixels are independent if the power changes by less than this over the upper half of the band.
_FLAT = 1.5

# With more empty pixels than this, under 0.15 photons a pixel, the noise cannot be measured.
# So many lone bright pixels tell such an image from one of stars without noise.
_EMPTY_SHARE, _LONE_PIXELS = 0.87, 50


def filtered_skewness(frames: Sequence[Frame], filter_: Filter) -> float:
    """Return the skewness that independent pixels give the filtered noise, or 0."""
    power = filter_.spectrum([np.pi / 2, np.pi])
    if power.max() > _FLAT * power.min():
        return 0.0
    count, second, third = np.sum([_moments(f.data, f.bad, f.pixel_noise) for f in frames], axis=0)
    if not second > 0:
        return 0.0
    skewness = third / count / (second / count) ** 1.5
    if skewness < _SIGNIFICANT * np.sqrt(6 / count):
        return 0.0
    return float(skewness / _CONTRAST_SHARE * filter_.skew_share)


@compiled
def _moments(data: NDArray, bad: NDArray, noise: NDArray) -> NDArray:
    """Count the pixels of the sky, and sum the squares and cubes of their contrasts."""
    count = second = third = 0.0
    for y in range(1, data.shape[0] - 1):
        for x in range(1, data.shape[1] - 1):
            total, gap = 0.0, False
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    total += data[np.uint64(j), np.uint64(i)]
                    gap |= bad[np.uint64(j), np.uint64(i)]
            # The contrast is uncorrelated with the sum, so this choice does not skew it.
            if not gap and abs(total) < 3 * _SOURCE_SIGMA * noise[y, x]:
                contrast = (9 * data[y, x] - total) / (8 * noise[y, x])
                contrast = min(max(contrast, -_LARGEST_SIGMA), _LARGEST_SIGMA)
                count, second, third = count + 1, second + contrast**2, third + contrast**3
    return np.array([count, second, third])


def warn_if_sparse(data: NDArray) -> None:
    """Warn if the middle of an image is scattered single photons, or steps of digitisation."""
    middle = data[tuple(slice(max(size // 2 - 200, 0), size // 2 + 200) for size in data.shape)]
    sample = np.sort(middle[::7, ::7], axis=None)
    sky = sample[sample.size // 2]
    empty = middle == sky
    if np.count_nonzero(empty) <= _EMPTY_SHARE * empty.size:
        return
    alone = empty[:-2, 1:-1] & empty[2:, 1:-1] & empty[1:-1, :-2] & empty[1:-1, 2:]
    if np.count_nonzero(alone & (middle[1:-1, 1:-1] > sky)) >= _LONE_PIXELS:
        warnings.warn(
            f"{empty.mean():.1%} of the pixels are {sky:g}, so the noise cannot be measured and "
            "the catalogue is unreliable. Bin the image until its noise is a count or more.",
            AstropyUserWarning,
            stacklevel=2,
        )


def to_gaussian(snr: NDArray, skewness: float) -> NDArray:
    """Return the S/N that is as rare in Gaussian noise (Wilson and Hilferty's cube root)."""
    if not skewness:
        return snr
    return 6 / skewness * (np.cbrt(1 + skewness * snr / 2) - 1) + skewness / 6


def from_gaussian(snr: float, skewness: float) -> float:
    """Undo `to_gaussian`."""
    if not skewness:
        return snr
    return 2 / skewness * ((1 + skewness / 6 * (snr - skewness / 6)) ** 3 - 1)
