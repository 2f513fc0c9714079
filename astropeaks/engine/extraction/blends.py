"""Close neighbours: which are blended, and which cannot be told from a brighter one."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.flags import Flag
from astropeaks.filters.profiles import FWHM_PER_SIGMA

# Closer than this many FWHM, sources overlap in the filtered image.
_BLEND = 2.5

# An undersampled PSF changes with its place on the pixel, so none resolves better than one of
# this σ, in pixels.
_FINEST = 1.4

# A companion within this factor is too bright to be the PSF's error, and has a σ of its own.
_TRUSTED_RATIO, _FINEST_TRUSTED = 5.0, 1.25

# This many σ apart, sources that differ by a factor of a million have a dip between them.
_ALWAYS_RESOLVED = 6.0


def separate_sources(sources: NDArray, response: Response) -> NDArray:
    """Return the sources without the unresolved ones, flagged where they have a close neighbour."""
    tree, blend = _tree(sources, response), _BLEND * response.fwhm / _sigma(response)
    pairs = tree.query_pairs(max(blend, _ALWAYS_RESOLVED), output_type="ndarray")
    one, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    distance = np.hypot(*(tree.data[one] - tree.data[other]).T)
    hidden = _are_shoulders(sources, sources, (one, other, distance), response)
    # A shoulder on an extended source is no neighbour, but a part of it.
    part = hidden[other] & (sources["flags"][one] & Flag.EXTENDED > 0)
    sources["flags"][one[(distance < blend) & ~part]] |= Flag.BLENDED
    return sources.compress(~hidden)


def without_shoulders(peaks: NDArray, sources: NDArray, response: Response) -> NDArray:
    """Return the peaks that can be told from the sources."""
    if not len(peaks):
        return peaks
    trees = _tree(peaks, response), _tree(sources, response)
    pairs = trees[0].sparse_distance_matrix(trees[1], _ALWAYS_RESOLVED, output_type="ndarray")
    hidden = _are_shoulders(peaks, sources, (pairs["i"], pairs["j"], pairs["v"]), response)
    return peaks.compress(~hidden)


def _are_shoulders(
    peaks: NDArray, sources: NDArray, pairs: tuple[NDArray, ...], response: Response
) -> NDArray:
    """Say which peaks have no dip between them and a brighter source (Sparrow's limit).

    A companion so close and the error of the brighter one's profile look the same.
    """
    peak, source, distance = pairs
    sharper = _sigma(response) / max(response.fwhm / FWHM_PER_SIGMA, _FINEST_TRUSTED)
    trusted = np.minimum(_largest_ratio(distance * sharper), _TRUSTED_RATIO)
    largest = np.maximum(_largest_ratio(distance), trusted)
    hidden = np.zeros(len(peaks), bool)
    hidden[peak[sources["amplitude"][source] / largest > np.abs(peaks["amplitude"][peak])]] = True
    return hidden


def _largest_ratio(distance: NDArray) -> NDArray:
    """Return the largest ratio at which two Gaussians, so many σ apart, keep two maxima."""
    half = np.maximum(distance / 2, 1)
    return np.exp(2 * half * np.sqrt(half**2 - 1) - 2 * np.arccosh(half))


def _sigma(response: Response) -> float:
    return max(response.fwhm / FWHM_PER_SIGMA, _FINEST)


def _tree(peaks: NDArray, response: Response) -> cKDTree:
    """Index the peaks along axes that make a source round, with unit σ."""
    xx, xy, yy = response.metric
    axes = np.linalg.cholesky(np.linalg.inv([[xx, xy], [xy, yy]])) / _sigma(response)
    points = np.column_stack([peaks["x"], peaks["y"]]) @ axes
    return cKDTree(points, balanced_tree=False, compact_nodes=False)
