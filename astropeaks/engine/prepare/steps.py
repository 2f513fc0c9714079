"""Take out of an image the plateaus whose edges are sharper than any star: chips, ghosts, clouds.

The jumps along such an edge are the whole of the plateau's gradient. Integrating that gradient, and
no other, gives the plateau, whatever its outline.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from astropeaks.numerics.linear import quantile
from astropeaks.numerics.regions import widen

# In the rms of a difference: an edge is followed down to the first jump, if its mean is the second.
_FAINT, _CLEAR = 3.0, 4.5

# The differences on both sides of a jump are under this share of it. Those of a star with a FWHM
# of three pixels are at least half of its steepest, and those of a narrower one are more.
_FLAT = 0.3

# An edge is at least so many pixels long, and is first sought along every so many rows and columns.
_LONG, _SPARSE = 24, 6
_CHAIN = _LONG // _SPARSE + 1

# A plateau is level for so many pixels beside its edge.
_WIDE = 6

# An edge is blurred if this share of the pixels along it is off once its plateau is gone.
_BLURRED = 0.15


def remove_steps(image: NDArray, bad: NDArray) -> None:
    """Subtract the plateaus in place, and mask the pixels that their edges run through."""
    if min(image.shape) < 2 * _LONG:
        return
    views = (image, bad), (image.T, bad.T)
    sample = np.abs(np.diff(image[::_SPARSE, : 8 * _LONG]))[~bad[::_SPARSE, 1 : 8 * _LONG]]
    rms = quantile(sample, 0.68) if sample.size else 0.0
    if not rms or not any(_has_chain(*view, _CLEAR * rms) for view in views):
        return
    along, across = (_jumps(a, b, _FAINT * rms) for a, b in views)
    jumps = np.maximum(np.abs(along), np.abs(across.T))
    if (found := _long_edges(jumps, (along > 0) | (across.T > 0), _CLEAR * rms)).any():
        # The noise and the stars beside an edge have small jumps, which are no part of it.
        found &= jumps > 0.5 * np.sqrt(np.abs(_mean_over(found, jumps**2, _LONG)))
        band = widen(~widen(~widen(found, 3), 3), 1) & ~bad
        # Means along the edge have none of the noise, and little of the stars, of one place.
        height, middle = (_mean_over(found, values, _LONG // 2) for values in (jumps, image))
        image -= _integrated(image > middle, band * height) * ~bad
        # An edge that is not quite sharp leaves its flanks.
        is_off = band & (np.abs(image - _mean_over(~band & ~bad, image, 9)) > _FAINT * rms)
        bad |= is_off & (_mean_over(band, is_off, _LONG) > _BLURRED)
        image[bad] = 0


def _mean_over(chosen: NDArray, values: NDArray, side: int) -> NDArray:
    sums, count = (
        ndimage.uniform_filter(part, side | 1, float) for part in (values * chosen, 1.0 * chosen)
    )
    return sums / np.maximum(count, 1e-4)


def _jumps(lines: NDArray, bad: NDArray, least: float) -> NDArray:
    """Return the height of the jump that each pixel is beside, or else 0.

    A jump may have a pixel or two partway up. It is negative unless both sides are plateaus.
    """
    rises, heights = np.diff(lines), np.zeros(lines.shape, np.float32)
    rows, at = np.divmod(np.flatnonzero(np.abs(rises) > 0.5 * least), rises.shape[1])
    if not len(rows):
        return heights
    beside = at[:, None] + [-1, 1, -2, 2]
    near = rises[rows[:, None], beside % rises.shape[1]] * (beside % rises.shape[1] == beside)
    shares = near[:, :2] / rises[rows, at, None]
    is_partial = np.abs(near[:, :2]) * np.sign(shares) > least * 2 / 3
    jump = np.abs(rises[rows, at] + np.sum(near[:, :2] * is_partial, axis=1))
    near[:, :2] *= ~is_partial
    is_jump = np.abs(near).max(axis=1) < _FLAT * np.abs(rises[rows, at]) + least / 3
    is_jump &= (shares.max(axis=1) <= 1) & (jump > least) & ~bad[rows, at] & ~bad[rows, at + 1]
    if not is_jump.any():
        return heights
    rows, at, jump = rows[is_jump], at[is_jump], jump[is_jump]
    places = at[:, None, None] + [np.arange(-_WIDE - 1, -1), np.arange(3, _WIDE + 3)]
    sides = lines[rows[:, None, None], places % lines.shape[1]]
    is_wide = np.ptp(sides, axis=2).max(axis=1) < _FLAT * jump / 2 + least
    is_wide &= np.abs(np.abs(np.diff(sides.mean(axis=2))[:, 0]) / jump - 1) < _FLAT
    is_wide &= (at > _WIDE) & (at < lines.shape[1] - _WIDE - 2)
    heights[rows, at] = heights[rows, at + 1] = np.where(is_wide, jump, -jump)
    return heights


def _has_chain(lines: NDArray, bad: NDArray, least: float) -> bool:
    """Say whether several lines in turn have a like step at about the same place."""
    # One line of any chain is among these, and most images end here.
    if not (_jumps(lines[:: _CHAIN * _SPARSE], bad[:: _CHAIN * _SPARSE], least) > 0).any():
        return False
    jumps = _jumps(lines[::_SPARSE], bad[::_SPARSE], least)
    rows, at = np.divmod(np.flatnonzero(jumps > 0), jumps.shape[1])
    near = np.clip(at[:, None] + np.arange(-5 * _SPARSE, 5 * _SPARSE + 1), 0, jumps.shape[1] - 1)
    later = (jumps[(rows[:, None] + step) % len(jumps), near] for step in range(1, _CHAIN))
    alike = [np.abs(line / jumps[rows, at, None] - 1).min(axis=1) < _FLAT for line in later]
    return bool(np.all(alike, axis=0).any())


def _long_edges(jumps: NDArray, is_wide: NDArray, clear: float) -> NDArray:
    """Return the pixels of the chains of jumps that are long and high."""
    found = jumps > 0
    labels, count = ndimage.label(widen(found, 1))
    number, total, wide = (
        np.bincount(labels[found], w, count + 1) for w in (None, jumps[found], is_wide[found])
    )
    boxes = ndimage.find_objects(labels)
    length = np.array([0, *(max(side.stop - side.start for side in box) for box in boxes)])
    is_edge = (
        (length >= _LONG)
        & (number >= 1.5 * length)
        & (total > clear * number)
        & (wide > 0.4 * number)
    )
    if is_edge.any():  # then a short chain of the same height outlines a small plateau
        height = np.median(jumps[found & is_edge[labels]])
        alike = np.bincount(labels[found], np.abs(jumps[found] / height - 1) < _FLAT, count + 1)
        is_edge |= alike >= np.maximum(_LONG, number / 2)
    return found & is_edge[labels]


def _integrated(is_high: NDArray, heights: NDArray) -> NDArray:
    """Solve Poisson's equation for the image that jumps by `heights` where `is_high` changes."""
    source, side = np.zeros(heights.shape), is_high.astype(np.int8)
    for lines, height, out in ((side, heights, source), (side.T, heights.T, source.T)):
        rises = np.diff(lines) * np.minimum(height[:, 1:], height[:, :-1])
        out[:, :-1] += rises
        out[:, 1:] -= rises
    y, x = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in heights.shape)
    stiffness = y[:, None] + x
    stiffness[0, 0] = np.inf
    plateaus = fft.idctn(fft.dctn(source) / stiffness)
    return (plateaus - np.median(plateaus[::8, ::8])).astype(np.float32)
