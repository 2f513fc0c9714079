"""Regions that hold one value, and whether the rest of an image has noise."""

from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.jit import compiled


def flat_regions(image: NDArray, bad: NDArray, width: int) -> NDArray | None:
    """Return where the image is constant over squares of an odd `width` from 5, or None."""
    if not _has_flat_run(image, bad):
        return None
    flat = (ndimage.maximum_filter(image, width) == ndimage.minimum_filter(image, width)) & ~bad
    return ndimage.maximum_filter(flat, width) & ~bad if flat.any() else None


@compiled
def _has_flat_run(image: NDArray, bad: NDArray) -> bool:
    """Look for a constant 3×3 square on a lattice that any constant 5×5 square must cover."""
    for y in range(1, image.shape[0] - 1, 3):
        for x in range(1, image.shape[1] - 1, 3):
            if image[y, x] != image[y, x + 1] or bad[y, x]:
                continue
            same = 0
            for j in range(y - 1, y + 2):
                for i in range(x - 1, x + 2):
                    same += image[j, i] == image[y, x] and not bad[j, i]
            if same == 9:
                return True
    return False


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
