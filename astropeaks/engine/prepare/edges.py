"""Find the long edges between plateaus, as those of chips, ghosts and clouds are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.numerics.linear import quantile
from astropeaks.numerics.regions import widen

# In the rms of a difference: an edge is followed down to the first jump, if its mean is the second.
FAINT, _CLEAR = 3.0, 4.5

# An edge that the optics have blurred is sharp among every second or third pixel. It is followed
# from this height, in the same unit, since the local weights deal with a lower one.
SPANS, SOFT = (1, 2, 3), 12.0

# The differences on both sides of a jump are under this share of it. Those of a star with a FWHM
# of three pixels are at least half of its steepest, and those of a narrower one are more.
_FLAT = 0.3

# An edge is at least so many pixels long, and is first sought along every so many rows and columns.
LONG, _SPARSE = 24, 6
_CHAIN = LONG // _SPARSE + 1

# A plateau is level for so many pixels beside its edge.
_WIDE = 6


class Edges(NamedTuple):
    """The pixels beside long edges, the jumps at all pixels, and the rms of a difference."""

    found: NDArray
    jumps: NDArray
    rms: float


def find_edges(image: NDArray, bad: NDArray, fwhm: float) -> Edges | None:
    """Return the edges of an image, if it has any."""
    if min(image.shape) < 2 * LONG:
        return None
    views = (image, bad), (image.T, bad.T)
    sample = np.abs(np.diff(image[::_SPARSE, : 8 * LONG]))[~bad[::_SPARSE, 1 : 8 * LONG]]
    if not (rms := quantile(sample, 0.68)) > 0:
        return None
    # A star that is far out of focus is itself a plateau with a soft edge.
    spans = SPANS if fwhm < LONG / 2 else SPANS[:1]
    least = {spans[-1]: SOFT * rms, 1: _CLEAR * rms}
    if not any(_has_chain(a[:, ::n], b[:, ::n], least[n]) for n in least for a, b in views):
        return None
    along, across = (_soft_jumps(*view, rms, spans) for view in views)
    jumps = np.maximum(np.abs(along), np.abs(across.T))
    found = _long_edges(jumps, (along > 0) | (across.T > 0), _CLEAR * rms)
    return Edges(found, jumps, rms) if found.any() else None


def _soft_jumps(lines: NDArray, bad: NDArray, rms: float, spans: Sequence[int]) -> NDArray:
    """Return `_jumps`, and where those fall short, the steps between pixels farther apart."""
    heights = _jumps(lines, bad, FAINT * rms)
    for span in spans[1:]:
        soft = np.zeros(lines.shape, np.float32)
        for first in range(span):
            every = np.s_[:, first::span]
            soft[every] = _jumps(lines[every], bad[every], SOFT * rms)
        is_short = ndimage.maximum_filter1d(np.abs(heights), 4 * span + 1) < (1 - _FLAT / 2) * soft
        heights[is_short] = soft[is_short]
    return heights


def _jumps(lines: NDArray, bad: NDArray, least: float, is_tried: Any = True) -> NDArray:
    """Return the height of the jump that each pixel is beside, or else 0.

    A jump may have a pixel or two partway up. It is negative unless both sides are plateaus.
    """
    rises, heights = np.diff(lines), np.zeros(lines.shape, np.float32)
    rows, at = np.divmod(np.flatnonzero((np.abs(rises) > 0.5 * least) & is_tried), rises.shape[1])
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
    lines = np.ascontiguousarray(lines[::_SPARSE])
    # A plateau keeps its height beyond the jump, as neither the noise nor the flank of a star does.
    near, far = (np.roll(lines, -1 - n, 1) - np.roll(lines, n, 1) for n in (_WIDE // 2, _WIDE))
    is_tried = (np.minimum(near, far) > 0.4 * least) | (np.maximum(near, far) < -0.4 * least)
    jumps = _jumps(lines, bad[::_SPARSE], least, is_tried[:, :-1])
    rows, at = np.divmod(np.flatnonzero(jumps > 0), jumps.shape[1])
    if len(rows) < _CHAIN:
        return False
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
        (length >= LONG)
        & (number >= 1.5 * length)
        & (total > clear * number)
        & (wide > 0.4 * number)
    )
    if is_edge.any():  # then a short chain of the same height outlines a small plateau
        height = np.median(jumps[found & is_edge[labels]])
        alike = np.bincount(labels[found], np.abs(jumps[found] / height - 1) < _FLAT, count + 1)
        is_edge |= alike >= np.maximum(LONG, number / 2)
    return found & is_edge[labels]
