"""Photon noise is skewed, and so has more high peaks than the Gaussian theory predicts.

At 100 photons a pixel, it has nearly twice as many above 5 sigma.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.prepare.frame import Frame
from astropeaks.filters.spectra import Spectrum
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

# Below the first skewness a filtered image is as good as symmetric. The series that makes it so
# holds up to the second, and out to this many sigma.
_SLIGHT, _STRONG, _SERIES_SIGMA = 0.01, 0.7, 4.0


def pixel_skewness(frames: Sequence[Frame], spectrum: Spectrum) -> float:
    """Return the skewness of the frames' pixels if these are independent, and else 0."""
    power = spectrum([np.pi / 2, np.pi])
    if power.max() > _FLAT * power.min():
        return 0.0
    sums = [_moments(f.data, f.bad, f.pixel_noise, f.quantisation.step) for f in frames]
    count, second, third = np.sum(sums, axis=0)
    if not second > 0:
        return 0.0
    skewness = third / count / (second / count) ** 1.5
    return float(skewness / _CONTRAST_SHARE) * (abs(skewness) > _SIGNIFICANT * np.sqrt(6 / count))


@compiled
def _moments(data: NDArray, bad: NDArray, noise: NDArray, step: float) -> tuple[float, ...]:
    """Count the pixels of the sky, and sum the squares and cubes of their contrasts."""
    count = second = third = 0.0
    zero, quantum = np.float32(0), np.float32(step)
    for y in range(data.shape[0] - 2):
        number = squares = cubes = zero
        for x in range(data.shape[1] - 2):
            total, gap = zero, False
            for j in range(3):
                for i in range(3):
                    total += data[np.uint64(y + j), np.uint64(x) + np.uint64(i)]
                    gap |= bad[np.uint64(y + j), np.uint64(x) + np.uint64(i)]
            middle = np.uint64(y + 1), np.uint64(x) + np.uint64(1)
            rms, contrast = noise[middle], (np.float32(9) * data[middle] - total) / np.float32(8)
            limit = np.float32(_LARGEST_SIGMA) * (rms + quantum / np.float32(2))
            # The contrast is uncorrelated with the sum, so this choice does not skew it. Among few
            # counts the two are not independent, and the choice must leave the noise whole.
            is_sky = abs(total) < np.float32(3) * (np.float32(_SOURCE_SIGMA) * rms + quantum)
            contrast = min(max(contrast, -limit), limit) / rms if is_sky > gap else zero
            number, squares = number + np.float32(is_sky > gap), squares + contrast * contrast
            cubes += contrast * contrast * contrast
        count, second, third = count + float(number), second + float(squares), third + float(cubes)
    return count, second, third


def without_skew(field: NDArray, noise: NDArray, skewness: float) -> NDArray:
    """Return a filtered image with the same rms but Gaussian tails (Cornish and Fisher)."""
    if abs(skewness) < _SLIGHT:
        return field
    return _unskewed(field, noise, float(np.clip(skewness, -_STRONG, _STRONG)))


@compiled
def _unskewed(field: NDArray, noise: NDArray, g: float) -> NDArray:
    out, reach = np.empty_like(field), np.float32(_SERIES_SIGMA)
    # Filtered counts have an excess kurtosis of 9g²/8.
    first, second, third = (
        np.float32(-0.0538 * g * g),
        np.float32(-g / 6),
        np.float32(0.0642 * g * g),
    )
    for y in range(field.shape[0]):
        for x in range(field.shape[1]):
            value = min(max(field[y, x] / noise[y, x], -reach), reach)
            change = ((third * value + second) * value + first) * value - second
            out[y, x] = field[y, x] + change * noise[y, x]
    return out


def to_gaussian(snr: NDArray, skewness: float) -> NDArray:
    """Return the S/N that as few peaks of Gaussian noise reach."""
    if not skewness:
        return snr
    return np.interp(snr, *_equivalents(skewness))


def from_gaussian(snr: Any, skewness: float) -> Any:
    """Undo `to_gaussian`."""
    if not skewness:
        return snr
    return np.interp(snr, *_equivalents(skewness)[::-1])


@lru_cache(maxsize=8)
def _equivalents(skewness: float) -> tuple[NDArray, NDArray]:
    """Return a rising table of S/N, and of the Gaussian S/N whose peaks are as rare."""
    height, root, correction = _saddle_points()
    root_photons = np.sqrt(8) / 3 / skewness  # of the number under the filter
    snr, gaussian = root_photons * height, root_photons * root - correction / (root_photons * root)
    snr, gaussian = (column[:: 1 if skewness > 0 else -1] for column in (snr, gaussian))
    rising = gaussian == np.maximum.accumulate(gaussian)
    return np.r_[-1e12, snr[rising], 1e12], np.r_[-1e12, gaussian[rising], 1e12]


@cache
def _saddle_points() -> tuple[NDArray, NDArray, NDArray]:
    """Describe the high peaks of photons under a Gaussian filter k, at one photon to its area.

    Such a peak is likeliest to come from photons that arrive exp(θk) times as often. For each θ
    this gives its S/N, the root of twice its log-likelihood ratio, and the logarithm of what its
    width and its steeper slopes do to the number of peaks.
    """
    nodes, weights = np.polynomial.legendre.leggauss(96)
    k, area = (nodes + 1) / 2, weights / (nodes + 1)
    tilts = 0.01 * np.sinh(np.arange(-9.905, 7.9, 0.01))
    excess = np.expm1(np.outer(tilts, k))
    mean, variance = excess @ (area * k), (1 + excess) @ (area * k**2)
    cumulants = (excess - np.outer(tilts, k)) @ area
    root = np.sign(tilts) * np.sqrt(2 * (tilts * mean - cumulants))
    slopes = (1 + excess) @ (-2 * np.log(k) * area * k**2)
    return np.sqrt(2) * mean, root, np.log(tilts * slopes / np.sqrt(variance) / root)
