"""What a sample of an image's pixels shows before any search: its scatter and its bright peaks."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine import Box, Image

# An image is sampled in windows of about this side, of which each axis has at most so many.
_WINDOW, _MOST_WINDOWS = 128, 8

# Peaks are the islands above the first number of sigma that reach the second. Two pixels would let
# a hot pixel and one of noise pass for a source.
_ISLAND_SIGMA, _PEAK_SIGMA, _LEAST_PIXELS = 3.0, 7.0, 3

# In a star of FWHM 1.5, two opposite neighbours of the top pixel hold at least these shares of it:
# along the axes, and along the diagonals. A cosmic ray or a bad column is narrower in some way.
_DIRECTIONS = {(0, 1): 0.5, (1, 0): 0.5, (1, 1): 0.15, (1, -1): 0.15}

# Pixels this far apart share little noise, even in an image that was resampled or smoothed.
_WIDE_LAG = 12

# So many pixels give a quartile of their scatter to a tenth. Each window gives so many rows.
_LEAST_SAMPLES, _SAMPLE_ROWS = 500, 16

# Noise turns between rising and falling at 2/3 of its pixels, and still at this share of them after
# smoothing over ten pixels. An image without noise turns only at its sources.
_LEAST_TURNS = 0.12

# The lower quartile and the median of the absolute values of a Gaussian, over its rms.
_QUARTILE, _MEDIAN = 0.3186, 0.6745


class Peaks(NamedTuple):
    """Bright peaks: their top pixels, whether they are as wide as stars, and whether masked."""

    rows: NDArray
    columns: NDArray
    starlike: NDArray
    hidden: NDArray


def windows(shape: tuple[int, ...]) -> Iterator[Box]:
    """Yield parts of an image that are spread evenly over it, and cover a small one."""
    sides = []
    for size in shape:
        edges = np.linspace(0, size, max(size // _WINDOW, 1) + 1).astype(int)
        chosen = np.linspace(0, len(edges) - 2, min(len(edges) - 1, _MOST_WINDOWS)).astype(int)
        sides.append([slice(edges[n], edges[n + 1]) for n in chosen])
    return product(sides[0], sides[1])


def bright_peaks(image: Image) -> Peaks:
    """Return the peaks of the sample, under the mask as well as beside it."""
    assert image.mask is not None
    found = [np.zeros((4, 0), int)]
    for box in windows(image.data.shape):
        corner = np.array([[box[0].start], [box[1].start], [0], [0]])
        found.append(_peaks_in(_in_sigma(image.data[box]), image.mask[box]) + corner)
    rows, columns, starlike, hidden = np.hstack(found)
    return Peaks(rows, columns, starlike > 0, hidden > 0)


@np.errstate(all="ignore")
def _in_sigma(values: NDArray) -> NDArray:
    """Return the heights above the sky over the rms, in which a gradient counts; 0 if unknown."""
    values = values.astype(float)
    sample = values.ravel()[::7]
    if not (sample := sample[np.isfinite(sample)]).size:
        return np.zeros(values.shape)
    sky = np.median(sample)
    heights = (values - sky) * (_MEDIAN / np.median(np.abs(sample - sky)))
    return np.where(np.isfinite(heights), heights, 0.0)


def _peaks_in(heights: NDArray, mask: NDArray) -> NDArray:
    """Return the fields of `Peaks` as four rows. A peak is hidden if its upper half is masked."""
    islands, count = ndimage.label(heights > _ISLAND_SIGMA)
    y, x = np.nonzero(islands)
    order = np.lexsort((heights[y, x], islands[y, x]))
    y, x = y[order], x[order]
    island, height = islands[y, x] - 1, heights[y, x]
    sizes = np.bincount(island, minlength=count)
    tops = np.cumsum(sizes) - 1
    seen = np.bincount(island, (height > height[tops][island] / 2) & ~mask[y, x], count)
    y, x, height = y[tops], x[tops], height[tops]
    kept = (height > _PEAK_SIGMA) & (sizes >= _LEAST_PIXELS)
    kept &= (y > 0) & (x > 0) & (y < len(heights) - 1) & (x < heights.shape[1] - 1)
    y, x, height = y[kept], x[kept], height[kept]
    wide = [
        heights[y + dy, x + dx] / height + heights[y - dy, x - dx] / height > share
        for (dy, dx), share in _DIRECTIONS.items()
    ]
    return np.array([y, x, np.all(wide, axis=0), seen[kept] == 0], int)


def masked_share(image: Image) -> float:
    """Return the share of the sample's finite pixels that the mask covers."""
    assert image.mask is not None
    finite = masked = 0
    for box in windows(image.data.shape):
        is_finite = np.isfinite(image.data[box])
        finite += int(is_finite.sum())
        masked += int((is_finite & image.mask[box]).sum())
    return masked / max(finite, 1)


@np.errstate(all="ignore")
def error_over_scatter(image: Image) -> float:
    """Return the stated errors over the scatter of the pixels; 1 if they agree or it is unknown.

    Neighbours may share their noise, and distant pixels differ by their skies. So the scatter is
    known to lie between those at two lags, and the ratio is to the nearer of them.
    """
    strips = [_strip(image, box) for box in windows(image.data.shape)]
    near, far = (
        np.concatenate([_bends(*strip, lag) for strip in strips]) for lag in (1, _WIDE_LAG)
    )
    if min(near.size, far.size) < _LEAST_SAMPLES or not _has_noise([s[0] for s in strips]):
        return 1.0
    # Sources raise a quartile less than a median, and rounding lowers a median less.
    least, most = np.quantile(near, 0.25) / _QUARTILE, np.median(far) / _MEDIAN
    if least > 1:
        return float(1 / least)
    return float(1 / most) if 0 < most < 1 else 1.0


def _strip(image: Image, box: Box) -> tuple[NDArray, NDArray]:
    """Return some rows of a window, with NaN where they are not to be used, and their errors."""
    assert image.error is not None
    rows, columns = box
    key = slice(rows.start, rows.stop, max((rows.stop - rows.start) // _SAMPLE_ROWS, 1)), columns
    values, good = image.pixels(key)
    errors = image.error[key].astype(float)
    return np.where(good & (errors > 0), values.astype(float), np.nan), errors


def _bends(values: NDArray, errors: NDArray, lag: int) -> NDArray:
    """Return the absolute second differences along rows, over the rms that the errors give them."""
    middle = np.s_[:, lag:-lag]
    bends = values[:, : -2 * lag] - 2 * values[middle] + values[:, 2 * lag :]
    bends = np.abs(bends) / (np.sqrt(6) * errors[middle])
    return bends[np.isfinite(bends)]


def _has_noise(strips: list[NDArray]) -> bool:
    steps = [np.diff(strip) for strip in strips]
    # A gradient in single precision has steps that differ by rounding, and never change sign.
    turns = np.concatenate([(np.sign(s[:, 1:]) * np.sign(s[:, :-1])).ravel() for s in steps])
    return bool(np.mean(turns[np.isfinite(turns)] < 0) > _LEAST_TURNS)
