"""The sky and the noise of a cut-out, or of small windows in a mask.

A star may fill so much of such an island that clipping takes it for noise. The quietest account
of the pixels is believed: all of them, their rim, or what a fitted star leaves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import leastsq

from astropeaks.numerics.mesh import Mesh, fill_gaps

# A mask that leaves more than this share of an image has windows with room for the sky.
_MOST_GOOD = 0.3

# Fewer pixels than the first cannot tell a star from the sky, nor a rim of the second its noise.
_LEAST_PIXELS, _LEAST_RIM = 9, 24

# Another account must be quieter by this factor, which chance seldom gives.
_QUIETER = 1.5

# The rim of an island under this many FWHM across is still in its star's light.
_TIGHT = 4.5


class Island(NamedTuple):
    """Good pixels that are too few for a map of their sky."""

    box: tuple[slice, slice]
    good: NDArray  # within the box


def find_islands(bad: NDArray, mesh: Mesh, cell: float) -> list[Island]:
    """Return the islands of a padded mask, if its good pixels are nothing else."""
    inner = slice(mesh.rows[0], mesh.rows[-1]), slice(mesh.columns[0], mesh.columns[-1])
    count = bad.size - np.count_nonzero(bad)
    if len(mesh.rows) == len(mesh.columns) == 2:
        return [Island(inner, ~bad[inner])] if count >= _LEAST_PIXELS else []
    if count > _MOST_GOOD * bad[inner].size:
        return []
    labels, _ = ndimage.label(~bad, np.ones((3, 3)))
    sizes, boxes = np.bincount(labels.ravel())[1:], ndimage.find_objects(labels)
    large = np.flatnonzero(sizes >= _LEAST_PIXELS)
    widest = max((side.stop - side.start for box in boxes for side in box), default=0)
    if widest > 1.5 * cell or sizes[large].sum() < 0.9 * count:
        return []
    return [Island(boxes[n], labels[boxes[n]] == n + 1) for n in large]


def level_islands(
    data: NDArray, islands: list[Island], mesh: Mesh, fwhm: float, step: float
) -> NDArray:
    """Subtract in place the sky of each island; return the rms of a pixel in each cell."""
    skies, noises = np.transpose([_read(data[box], good, fwhm, step) for box, good in islands])
    data -= np.median(skies)
    sums = np.zeros((2, len(mesh.rows) - 1, len(mesh.columns) - 1))
    for (box, good), sky, noise in zip(islands, skies - np.median(skies), noises, strict=True):
        data[box] -= np.float32(sky) * good
        edges = zip((mesh.rows, mesh.columns), box, strict=True)
        row, column = (np.searchsorted(e[1:-1], (s.start + s.stop) // 2) for e, s in edges)
        sums[:, row, column] += noise, 1
    return fill_gaps(sums[0] / np.maximum(sums[1], 1), sums[1] > 0)


def _read(values: NDArray, good: NDArray, fwhm: float, step: float) -> tuple[float, float]:
    """Return the sky and the rms of one island."""
    whole = Mesh(np.array([0, len(good)]), np.array([0, good.shape[1]]), good.shape)
    values = np.ascontiguousarray(values)
    sky, rms, _ = whole.clipped(values, ~good, quantum=step).ravel()
    width, others = max(2, min(good.shape) // 10), []
    inside = ndimage.minimum_filter(good, 2 * width + 1, mode="constant")
    rim_sky, rim_rms, count = whole.clipped(values, inside | ~good, quantum=step).ravel()
    if count >= _LEAST_RIM and rim_rms > 0:
        others.append((rim_rms, rim_sky))
    if np.count_nonzero(good) < (_TIGHT * fwhm) ** 2 and rms > 0:
        others.append(_under_star(values, good, fwhm))
    quietest, level = min(others, default=(np.inf, sky))
    return (level, quietest) if quietest < rms / _QUIETER else (sky, rms)


def _under_star(values: NDArray, good: NDArray, fwhm: float) -> tuple[float, float]:
    """Return the rms about a Gaussian of about this width on a level sky, and that sky."""
    (y, x), pixels = np.nonzero(good), values[good].astype(float)

    def shape(place: NDArray) -> NDArray:
        width = fwhm * 2 ** np.tanh(place[2])
        return np.exp2(-4 * ((x - place[0]) ** 2 + (y - place[1]) ** 2) / width**2)

    def height(star: NDArray) -> float:
        star = star - star.mean()
        return max(float(star @ pixels), 0.0) / max(float(star @ star), 1e-12)

    def misfit(place: NDArray) -> NDArray:
        star = shape(place)
        left = pixels - height(star) * star
        return left - left.mean()

    weights = np.maximum(pixels - np.median(pixels), 0) ** 2 + 1e-30
    start = [*np.average([x, y], axis=1, weights=weights), 0.01]
    place = leastsq(misfit, start, ftol=1e-3, maxfev=60, full_output=True)[0]
    star = shape(place)
    rms = np.sqrt(np.sum(misfit(place) ** 2) / (len(pixels) - 5))
    return float(rms), float(np.mean(pixels - height(star) * star))
