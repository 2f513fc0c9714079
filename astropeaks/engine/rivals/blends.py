"""A fitted point as a piece of a brighter source, on whose slope it has no summit of its own.

The fit knows only points, and so breaks a galaxy or a bloated star into them. A true companion
makes such a shoulder too. Which is likelier follows from the image itself: stars land on each
other by chance as often as their density says, and any further shoulders are pieces.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.interpolation import sample
from astropeaks.numerics.neighbours import best_of_each, pairs_within

# This many σ apart, sources that differ by a factor of a million have a dip between them.
_ALWAYS_RESOLVED = 6.0

# A piece lies within this many FWHM of the next brighter one.
LINK = 2.5

# The image is smoothed by this σ, in FWHM, and a summit stands so many sigma above the mean of any
# two opposite points that are one of these numbers of FWHM away.
_SMOOTHING, _LEAST_CREST, _SPANS = 0.25, 3.2, (1.0, 0.55)

# In a direction in which the PSF itself falls by less than this share, nothing is asked.
_LEAST_FALL = 0.3

# The density of sources is counted within this many FWHM.
_NEIGHBOURHOOD = 10.0

# A companion is a shoulder over about this many square FWHM about its star.
_SHOULDER_AREA = 6.0

# The share of stars that their PSF breaks into pieces is at least this many times its error.
_MISSHAPEN = 10.0

# A false row is as bad as so many stars that are missed.
_FALSE_ROW = 3.0


class Points(NamedTuple):
    """Peaks at places x + iy, with signed amplitudes."""

    place: NDArray
    amplitude: NDArray
    snr: NDArray


def hosts_of(peaks: Points, sources: Points, fwhm: float, metric: tuple[float, ...]) -> tuple:
    """Return the brighter source that weighs most on each peak, or -1, and if it hides the peak.

    Two Gaussians of this FWHM, on the axes that `metric` makes round, must keep a dip between them.
    """
    xx, xy, yy = metric
    axes = np.linalg.cholesky(np.linalg.inv([[xx, xy], [xy, yy]])) * FWHM_PER_SIGMA / fwhm
    one, other = (
        p.place.real * complex(*axes[0]) + p.place.imag * complex(*axes[1])
        for p in (peaks, sources)
    )
    peak, source, distance = pairs_within(one, _ALWAYS_RESOLVED, other)
    ratio = sources.amplitude[source] / peaks.amplitude[peak]
    peak, source, distance, ratio = (part[ratio > 1] for part in (peak, source, distance, ratio))
    half = np.maximum(distance / 2, 1)
    # The logarithm of the largest ratio at which the two keep two maxima (Sparrow's limit).
    excess = np.log(ratio) - 2 * (half * np.sqrt(half**2 - 1) - np.arccosh(half))
    best = best_of_each(peak, excess - 1e-3 * distance, len(one))
    return np.r_[source, -1][best], np.r_[excess, -1.0][best] > 0


def lack_crests(image: NDArray, peaks: Points, profile: Profile) -> NDArray:
    """Say which peaks fail to be summits of an image that holds all the sources."""
    sigma, reach = _SMOOTHING * profile.fwhm, int(2 * profile.widths[0]) + 2
    line = np.exp(-0.5 * (np.arange(-int(3 * sigma) - 1, int(3 * sigma) + 2) / sigma) ** 2)
    line, offsets = line / line.sum(), np.arange(-reach, reach + 1.0)
    ring = np.outer(_SPANS, np.exp(1j * np.pi * np.arange(6) / 6)).ravel()

    def falls(image: NDArray, places: NDArray) -> NDArray:
        values = sample(smoothed(image, line), places, profile.fwhm, np.r_[0, ring, -ring])
        return values[:, :1] - (values[:, 1 : 1 + ring.size] + values[:, 1 + ring.size :]) / 2

    star = profile.on_grid(offsets, offsets).astype(np.float32)
    own = falls(np.ascontiguousarray(star), np.array([reach * (1 + 1j)]))[0]
    least = (_LEAST_CREST / peaks.snr)[:, None] * np.tile(own[:6], 2) / np.maximum(own, 1e-3)
    clear = falls(image, peaks.place) / peaks.amplitude[:, None] >= least * own
    clear[:, 6:] &= own[6:] > 0
    return ~(clear[:, :6] | clear[:, 6:] | (own[:6] < _LEAST_FALL)).all(axis=1)


def roots_of(parent: NDArray) -> NDArray:
    """Follow each index to its parent until one is its own."""
    while not np.array_equal(grandparent := parent[parent], parent):
        parent = grandparent
    return parent


def are_pieces(sources: Points, root: NDArray, fwhm: float, psf_error: float) -> NDArray:
    """Say which shoulders are likelier to be pieces of their `root` than chance companions."""
    count, size = len(root), np.abs(sources.amplitude)
    is_shoulder = root != np.arange(count)
    if not is_shoulder.any():
        return is_shoulder
    summits, hosts = np.flatnonzero(~is_shoulder), root[is_shoulder]
    chance, members = np.zeros(count), np.bincount(hosts, minlength=count)
    others = _counts_about(sources.place[summits], sources.place, _NEIGHBOURHOOD * fwhm)
    chance[summits] = (
        np.maximum(others - members[summits], 1) * _SHOULDER_AREA / (2 * _NEIGHBOURHOOD) ** 2
    )
    # A companion is fainter than its star, and is as common as other stars of its brightness.
    brighter = 1 - np.searchsorted(np.sort(size), size) / (count + 1)
    expected = np.sum(-np.expm1(-(chance * (1 - brighter))[summits]))
    extended = (max(np.count_nonzero(members) - expected, 0) + 0.5) / (len(summits) / 2 + 1)
    extended = max(extended, _MISSHAPEN * psf_error)
    each = np.log(2 * chance[hosts] * brighter[is_shoulder])
    as_stars = np.bincount(hosts, each, count)
    # Each further piece of an extended source is half as common.
    as_pieces = np.log(_FALSE_ROW * extended) - np.log(2) * members
    return (as_stars < as_pieces)[root] & is_shoulder


def _counts_about(centres: NDArray, points: NDArray, reach: float) -> NDArray:
    """Count the points within about so far of each centre along both axes, with soft edges."""
    side = reach / 3
    cells = (np.array([points.imag, points.real]) / side + 0.5).astype(int)
    grid = np.zeros(cells.max(axis=1) + 2, np.float32)
    np.add.at(grid, tuple(cells), 1)
    line = np.array([0.25, 0.75, 1, 1, 1, 1, 1, 0.75, 0.25]) * 6 / 7
    return sample(smoothed(grid, line), centres / side, 1.0, np.zeros(1, complex))[:, 0]
