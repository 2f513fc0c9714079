"""A raw colour mosaic, whose pixels see the sky and the stars through a 2 by 2 pattern of filters.

Each of the four kinds of pixel loses its own sky and is scaled to show the stars as the others do.
Nothing is interpolated, so the noise stays white and a hot pixel stays one pixel.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.prepare.frame import Image
from astropeaks.numerics.mesh import Mesh, fill_gaps, without_outliers

# Across four pixels, the first sees only what alternates, and the second none of it.
_ODD, _EVEN = np.array([1.0, -3, 3, -1]) / 8, np.array([1.0, 3, 3, 1]) / 8
_CONTRASTS = np.array([np.outer(_ODD, _EVEN), np.outer(_EVEN, _ODD), np.outer(_ODD, _ODD)])

# The pattern is read in at most so many blocks along each axis, and needs this many in all.
_BLOCKS, _LEAST_BLOCKS = 24, 30

# It must reach this many standard errors, and this share of the scatter of one block.
_SIGNIFICANT, _MATTERS = 7.0, 0.7

# The sky of each kind of pixel is measured in cells of this many of them.
_CELL = 32.0

# Gains come from pixels this many sigma above the sky, of which each kind needs so many. The
# middle of the image, to this many pixels each way, has enough.
_LIT, _LEAST_LIT, _REACH = 4.0, 25, 1024

_PHASES = [np.s_[row::2, column::2] for row in range(2) for column in range(2)]


def has_mosaic(image: Image) -> bool:
    """Say whether the sky of an image alternates from pixel to pixel."""
    rows, columns = (
        np.arange(0, size - 3, 4 + 2 * (size // (2 * _BLOCKS)))[:, None] + np.arange(4)
        for size in image.data.shape
    )
    if len(rows) * len(columns) < _LEAST_BLOCKS:
        return False
    values, good = image.pixels((rows[:, None, :, None], columns[:, None, :]))
    blocks = values[good.all(axis=(2, 3))].reshape(-1, 16)
    if len(blocks) < _LEAST_BLOCKS:
        return False
    contrasts = np.sort(_CONTRASTS.reshape(3, 16) @ blocks.T)
    low, middle, high = contrasts[:, (len(blocks) * np.array([0.16, 0.5, 0.84])).astype(int)].T
    least = max(_SIGNIFICANT * 1.25 / np.sqrt(len(blocks)), _MATTERS) * (high / 2 - low / 2)
    # Rounding leaves a constant image a contrast that is the same everywhere.
    return bool(np.any(np.abs(middle) > least + 1e-6 * np.abs(blocks[0]).max()))


def without_mosaic(image: Image) -> Image:
    """Return a copy with one sky and one gain. The sum over a star stays about what it was."""
    values, good = image.pixels(np.s_[:, :])
    light, skies = np.zeros(values.shape, np.float32), []
    for phase in _PHASES:
        light[phase], sky = _without_sky(values[phase], good[phase])
        skies.append(sky)
    error = None if image.error is None else np.array(image.error[:, :], np.float32)
    for phase, gain in zip(_PHASES, _gains(light), strict=True):
        light[phase] /= gain
        if error is not None:
            error[phase] /= gain
    light += np.mean(skies)
    light[~good] = np.nan
    return replace(image, data=light, error=error)


def _without_sky(values: NDArray, good: NDArray) -> tuple[NDArray, float]:
    light = np.where(good, values, 0).astype(np.float32)
    mesh = Mesh.over(light.shape, 0, light.shape, _CELL)
    sky, _, count = mesh.clipped(light, ~good)
    sky = without_outliers(fill_gaps(sky, count >= 0.25 * count.max(initial=1)))
    mesh.subtract(light, sky)
    return light * good, float(np.median(sky))


def _gains(light: NDArray) -> NDArray:
    """Return each kind's light over that of its surroundings, under the stars, with a mean of 1."""
    corner = (max(size // 2 - _REACH, 0) & ~1 for size in light.shape)
    light = light[tuple(slice(start, start + 2 * _REACH) for start in corner)]
    smooth = light
    for axis in range(2):
        smooth = ndimage.correlate1d(smooth, [0.25, 0.5, 0.25], axis)
    lit = smooth > _LIT * 1.4826 * np.median(np.abs(light[::3, ::3]))
    ratios = [light[phase][lit[phase]] / smooth[phase][lit[phase]] for phase in _PHASES]
    if min(map(len, ratios)) < _LEAST_LIT:
        return np.ones(4)
    gains = np.maximum([np.median(ratio) for ratio in ratios], 0.1)
    return gains / gains.mean()
