"""Take out of an image the plateaus of chips, ghosts and clouds, whose edges would give peaks.

The jumps along such an edge are the whole of the plateau's gradient. Integrating that gradient, and
no other, gives the plateau, whatever its outline.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from astropeaks.engine.prepare.edges import FAINT, LONG, SOFT, SPANS, Edges, find_edges
from astropeaks.numerics.regions import widen

# An edge is blurred if this share of the pixels along it is off once its plateau is gone.
_BLURRED = 0.15

# The rim of a star that is as high as a plateau covers fewer pixels than this times its FWHM.
_STAR_RIM = 60


def remove_steps(image: NDArray, bad: NDArray, fwhm: float) -> None:
    """Subtract the plateaus in place, and mask the pixels that their edges run through."""
    if (edges := find_edges(image, bad, fwhm)) is None:
        return
    # The noise and the stars beside an edge have small jumps, which are no part of it.
    typical = np.sqrt(np.abs(_mean_over(edges.found, edges.jumps**2, LONG)))
    edges = edges._replace(found=edges.found & (edges.jumps > typical / 2))
    band = widen(_closed(edges.found, 3), 1) & ~bad
    # Means along the edge have none of the noise, and little of the stars, of one place.
    height, middle = (_mean_over(edges.found, values, LONG // 2) for values in (edges.jumps, image))
    _complete(image, bad, edges, fwhm, (band, height, middle))
    image -= _integrated(image > middle, band * height) * ~bad
    _remove_flanks(image, bad, band, edges.rms)


def _complete(
    image: NDArray, bad: NDArray, edges: Edges, fwhm: float, outline: tuple[NDArray, ...]
) -> None:
    """Extend an outline's band, height and middle along the steep contour halfway up high edges.

    Tips and small plateaus show no jumps, and an outline with gaps would integrate to a slope.
    """
    band, *values = outline
    height, middle = far = [_mean_over(edges.found, v, 8 * LONG) for v in (edges.jumps, image)]
    is_steep = ndimage.morphological_gradient(image, 2 * SPANS[-1] + 1) > height / 2
    is_rim = widen(image > middle, 2) & widen(image <= middle, 2)
    labels, count = ndimage.label(is_rim & is_steep & (height > SOFT * edges.rms) & ~bad)
    is_taken = np.bincount(labels[band], minlength=count + 1) > 0
    is_taken |= np.bincount(labels.ravel()) > _STAR_RIM * fwhm
    more = is_taken[labels] & (labels > 0) & ~band
    band |= more
    for own, typical in zip(values, far, strict=True):
        own[more] = typical[more]


def _remove_flanks(image: NDArray, bad: NDArray, band: NDArray, rms: float) -> None:
    """Mask what a blurred edge leaves in and beside its band, and level the two sides of that."""
    wide = widen(band, SPANS[-1]) & ~bad
    off = np.abs(image - _mean_over(~wide & ~bad, image, LONG // 2 + 2 * SPANS[-1])) / rms
    is_off = band & (off > FAINT)
    is_off &= _mean_over(band, is_off, LONG) > _BLURRED
    if is_off.any():
        flanks = ndimage.binary_propagation(is_off, mask=wide & (off > FAINT / 2))
        flanks |= band & widen(is_off, 2) & _closed(flanks, 1)
        bad |= flanks
        # The jumps missed the ends of the slope. No star is sought here, so all its rise can go.
        level = np.where(flanks, image, _mean_over(~bad, image, 3))
        image -= _integrated(level, widen(flanks, 1))
    image[bad] = 0


def _closed(mask: NDArray, distance: int) -> NDArray:
    return ~widen(~widen(mask, distance), distance)


def _mean_over(chosen: NDArray, values: NDArray, side: int) -> NDArray:
    sums, count = (
        ndimage.uniform_filter(part, side | 1, float) for part in (values * chosen, 1.0 * chosen)
    )
    return sums / np.maximum(count, 1e-4)


def _integrated(levels: NDArray, heights: NDArray) -> NDArray:
    """Solve Poisson's equation for the image whose rises are those of `levels` times `heights`."""
    source, side = np.zeros(heights.shape), levels.astype(float)
    for lines, height, out in ((side, heights, source), (side.T, heights.T, source.T)):
        rises = np.diff(lines) * np.minimum(height[:, 1:], height[:, :-1])
        out[:, :-1] += rises
        out[:, 1:] -= rises
    y, x = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in heights.shape)
    stiffness = y[:, None] + x
    stiffness[0, 0] = np.inf
    plateaus = fft.idctn(fft.dctn(source) / stiffness)
    return (plateaus - np.median(plateaus[::8, ::8])).astype(np.float32)
