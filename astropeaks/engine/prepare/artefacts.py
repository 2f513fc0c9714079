"""Wild pixels, regions that hold one value, and whether the rest of an image has noise."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.regions import Regions, widen

# Pixels this many times the image's spread from its level are examined. They are wild if they jump
# there by this factor more than a star's edge would, and differ among themselves by less.
FAR, _JUMP = 1e3, 30.0

# Compression dithers a filled region, so pixels are equal within this share of a typical
# difference. Beyond this FWHM, smoothed noise is itself as level about its peaks.
_DITHER, _OVERSAMPLED = 0.06, 8.0


def mask_wild(image: NDArray, bad: NDArray, level: float, spread: float, profile: Profile) -> bool:
    """Mask markers such as -999 or 2³¹, which have no light about them; say if there were any.

    They would otherwise use up the precision of every sum that they enter.
    """
    with np.errstate(over="ignore"):
        low, high = np.float64(level) + FAR * np.array([-spread, spread])
    is_far = ((image < low) | (image > high)) & ~bad
    rows, columns = np.divmod(np.flatnonzero(is_far), image.shape[1])
    if not len(rows):
        return False
    width = image.shape[1] + 1
    regions = Regions.of(rows * width + columns, width)
    excess = np.abs(image[rows, columns].astype(float) / 2 - level / 2)
    least, most = np.full(len(regions.areas), np.inf), np.zeros(len(regions.areas))
    np.minimum.at(least, regions.labels, excess)
    np.maximum.at(most, regions.labels, excess)
    beside = profile.on_grid(np.array([-1.0, 1.0]), np.zeros(1)).min()
    is_wild = (least * beside / _JUMP / FAR > spread / 2) & (most / _JUMP < least)
    wild = is_wild[regions.labels]
    bad[rows[wild], columns[wild]] = True
    return bool(wild.any())


def flat_regions(image: NDArray, bad: NDArray, width: int, fwhm: float) -> NDArray | None:
    """Return where the image is constant over squares of an odd `width` from 5, or None."""
    tolerance = _tolerance(image, bad, fwhm)
    if not _has_flat_run(image, bad, tolerance):
        return None
    corner, differs = image[:-1, :-1], np.ones(image.shape, bool)
    differs[:-1, :-1] = np.abs(corner - image[1:, 1:]) > tolerance
    for other in (image[1:, :-1], image[:-1, 1:]):
        differs[:-1, :-1] |= np.abs(corner - other) > tolerance
    # A pixel is uneven if any of the four squares of two by two that hold it is.
    differs[1:] |= differs[:-1]
    differs[:, 1:] |= differs[:, :-1]
    flat = ~(widen(differs, width // 2 - 1) | bad)
    return widen(flat, width // 2) & ~bad if flat.any() else None


def _tolerance(image: NDArray, bad: NDArray, fwhm: float) -> np.float32:
    """Return the difference below which two neighbours count as equal."""
    step = 3 + len(image) // 64
    left, right = np.s_[::step, :-1:step], np.s_[::step, 1::step]
    differences = np.abs(image[left] - image[right])[~(bad[left] | bad[right])]
    typical = quantile(differences, 0.5) if differences.size else 0.0
    return np.float32(_DITHER * typical / max(fwhm / _OVERSAMPLED, 1) ** 2)


def _has_flat_run(image: NDArray, bad: NDArray, tolerance: np.float32) -> bool:
    """Look for a constant 3×3 square on a lattice that any constant 5×5 square must cover."""
    middles = np.s_[1:-1:3, 1:-1:3]
    is_level = (np.abs(image[middles] - image[1:-1:3, 2::3]) <= tolerance) & ~bad[middles]
    rows, columns = np.divmod(np.flatnonzero(is_level), is_level.shape[1])
    square = np.add.outer(np.arange(3) * image.shape[1], np.arange(3)).reshape(9, 1)
    pixels = 3 * (rows * image.shape[1] + columns) + square
    values = image.take(pixels)
    return bool(
        ((np.abs(values - values[4]) <= 2 * tolerance) & ~bad.take(pixels)).all(axis=0).any()
    )


@compiled
def count_extrema(image: NDArray, bad: NDArray, skip: NDArray, enough: int) -> tuple[int, int, int]:
    """Count strict local minima, maxima and the pixels judged, stopping after `enough` minima.

    A pixel is judged if two opposite neighbours are good, so that no slope passes for either.
    Those in `skip` are neither.
    """
    minima = maxima = judged = 0
    for y in range(1, image.shape[0] - 1):
        for x in range(1, image.shape[1] - 1):
            if skip[y, x]:
                judged += not bad[y, x]
                continue
            pairs = higher = lower = 0
            for j, i in ((0, 1), (1, -1), (1, 0), (1, 1)):
                if not (bad[y + j, x + i] or bad[y - j, x - i]):
                    one, other = image[y + j, x + i], image[y - j, x - i]
                    pairs += 1
                    higher += min(one, other) > image[y, x]
                    lower += max(one, other) < image[y, x]
            judged += pairs > 0
            minima += higher == pairs > 0
            maxima += lower == pairs > 0
        if minima >= enough:
            break
    return minima, maxima, judged
