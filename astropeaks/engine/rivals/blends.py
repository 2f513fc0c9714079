"""A fitted source as a part of its neighbours' light, with no summit of its own.

Such a source rests on the PSF alone, and on all that is near it being points. Where the bright
stars follow their PSF to within the noise of its interpolation, the fit is believed. Where they do
not, a source with neighbours must be a peak, both in the model and in the image. It is subtracted
either way.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks.engine.filtering.response import Filter
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import smoothed

# Between these doubts of the PSF, the tests go from none to their full strength.
_EXACT, INEXACT = 0.008, 0.013

# Two sources must keep a dip between them if they are this much wider (Sparrow's limit).
_WIDER = 1.2

# The image is smoothed by this σ, in FWHM, and the peak must stand so many sigma above the mean
# of any two opposite points that are one of these numbers of FWHM away.
_SMOOTHING, _LEAST_CREST, _SPANS = 0.25, 3.2, (1.0, 0.55)

# In a direction in which the PSF itself falls by less than this share, nothing is asked.
_LEAST_FALL = 0.3

# This many σ apart, sources that differ by a factor of a million have a dip between them.
_ALWAYS_RESOLVED = 6.0

# A hill whose brightest piece has this S/N is a source, even if its top is too flat for a summit.
_CLEAR = 15.0


def are_shoulders(
    peaks: NDArray,
    sources: NDArray,
    filter_: Filter,
    doubt: float,
) -> NDArray:
    """Say which peaks are hidden by one of `sources`."""
    # A steep filter sharpens the sources.
    wider = 1.0 if filter_.is_steep else _WIDER
    sigma = strictness(doubt) * wider * filter_.response.fwhm / FWHM_PER_SIGMA
    hidden = np.zeros(len(peaks), bool)
    if not (sigma and len(peaks) and len(sources)):
        return hidden
    xx, xy, yy = filter_.response.metric  # which makes a source round
    axes = np.linalg.cholesky(np.linalg.inv([[xx, xy], [xy, yy]])) / sigma
    one, other = (
        cKDTree(
            np.column_stack([part["x"], part["y"]]) @ axes, balanced_tree=False, compact_nodes=False
        )
        for part in (peaks, sources)
    )
    pairs = one.sparse_distance_matrix(other, _ALWAYS_RESOLVED, output_type="ndarray")
    ratio = sources["amplitude"][pairs["j"]] / _largest_ratio(pairs["v"])
    faint = peaks["amplitude"][pairs["i"]]
    hidden[pairs["i"][(np.abs(ratio) > np.abs(faint)) & (np.sign(ratio) == np.sign(faint))]] = True
    return hidden


def lack_crests(
    data: NDArray, places: NDArray, amplitude: NDArray, snr: NDArray, profile: Profile, doubt: float
) -> NDArray:
    """Say which sources, at places x + iy, fail to be summits of an image."""
    strict = strictness(doubt)
    if not (strict and len(places)):
        return np.zeros(len(places), bool)
    sigma, reach = _SMOOTHING * profile.fwhm, int(2 * profile.widths[0]) + 2
    line = np.exp(-0.5 * (np.arange(-int(3 * sigma) - 1, int(3 * sigma) + 2) / sigma) ** 2)
    line, offsets = (line / line.sum()).astype(np.float32), np.arange(-reach, reach + 1.0)
    ring = np.outer(_SPANS, profile.fwhm * np.exp(1j * np.pi * np.arange(6) / 6)).ravel()

    def falls(image: NDArray, places: NDArray) -> NDArray:
        places = places[:, None] + np.r_[0, ring, -ring]
        smooth = smoothed(image, line)
        values = ndimage.map_coordinates(smooth, [places.imag, places.real], order=1)
        return values[:, :1] - (values[:, 1 : 1 + ring.size] + values[:, 1 + ring.size :]) / 2

    own = falls(profile.on_grid(offsets, offsets).astype(np.float32), np.array([reach * (1 + 1j)]))[
        0
    ]
    least = (_LEAST_CREST / snr)[:, None] * np.tile(own[:6], 2) / np.maximum(own, 1e-3)
    # The better the PSF, the deeper the hollow of a neighbour's light in which a source may lie.
    least += 1 - strict**-2
    clear = falls(data, places) / amplitude[:, None] >= least * own
    clear[:, 6:] &= own[6:] > 0
    return ~(clear[:, :6] | clear[:, 6:] | (own[:6] < _LEAST_FALL)).all(axis=1)


def last_of_their_hills(peaks: NDArray, lost: NDArray, radius: float) -> NDArray:
    """Return the lost peaks that are clear, and brighter than all within a radius."""
    clear = np.flatnonzero(lost & (peaks["snr"] > _CLEAR))
    if not len(clear):
        return clear
    places, height = np.column_stack([peaks["x"], peaks["y"]]), np.abs(peaks["amplitude"])
    near = cKDTree(places).query_ball_point(places[clear], radius)
    return clear[[height[n] >= height[some].max() for n, some in zip(clear, near, strict=True)]]


def strictness(doubt: float) -> float:
    """Return how far, from 0 to 1, a PSF of some doubt is too inexact to split a hill by."""
    return float(np.interp(doubt, [_EXACT, INEXACT], [0, 1]))


def _largest_ratio(distance: NDArray) -> NDArray:
    """Return the largest ratio at which two Gaussians, so many σ apart, keep two maxima."""
    half = np.maximum(distance / 2, 1)
    return np.exp(2 * half * np.sqrt(half**2 - 1) - 2 * np.arccosh(half))
