"""Read a filtered image at exact positions, free of the sources that stand near them."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

from astropeaks.engine import Maps
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.convolution import transform

# A source within this many FWHM of a position is the one that is measured there.
_SAME_SOURCE = 0.75

# Keeps the system solvable for sources on top of one another, and moves no other by a thousandth.
_RIDGE = 1e-4

# A spline of this order reads a filtered source of three pixels to a few parts in a thousand.
_ORDER = 5


def measure_at(
    maps: Maps, kernel: NDArray, profile: Profile, places: NDArray, sources: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the amplitudes at `places` and their errors; NaN where the image is masked.

    `places` and `sources` are rows of x and y in the pixels of `maps`, which `kernel` made. The
    sources are fitted together, whatever their signs, and taken from the places beside them.
    """
    gaps = np.isnan(maps.filtered)
    if gaps.all() or not len(places):
        return np.full(len(places), np.nan), np.full(len(places), np.nan)
    spline = ndimage.spline_filter(np.where(gaps, 0, maps.filtered), _ORDER, mode="mirror")
    amplitude = _read(spline, places)
    if len(sources):
        response = _response(kernel, profile)
        together = _overlaps(sources, sources, response, 0.0)
        together += _RIDGE * sparse.eye_array(len(sources))
        fitted = np.atleast_1d(spsolve(together.tocsc(), _read(spline, sources)))
        amplitude -= _overlaps(places, sources, response, _SAME_SOURCE * profile.fwhm) @ fitted
    error = ndimage.map_coordinates(maps.noise, places.T[::-1], float, order=0, mode="nearest")
    return np.where(np.isnan(error), np.nan, amplitude), error


def _read(spline: NDArray, places: NDArray) -> NDArray:
    return ndimage.map_coordinates(
        spline, places.T[::-1], order=_ORDER, mode="mirror", prefilter=False
    )


def _response(kernel: NDArray, profile: Profile) -> NDArray:
    """Return the spline of a filtered source of unit amplitude, centred in a square."""
    half = max(max(kernel.shape) // 2, int(np.ceil(profile.reach)))
    offsets = np.arange(-half, half + 1.0)
    shape = (4 * half + 1,) * 2
    modes = transform(profile.sample(offsets, offsets[:, None]), shape) * transform(kernel, shape)
    middle = slice(half, 3 * half + 1)
    return ndimage.spline_filter(fft.fftshift(fft.irfft2(modes, shape))[middle, middle], _ORDER)


def _overlaps(places: NDArray, sources: NDArray, response: NDArray, least: float) -> sparse.sparray:
    """Return what each source adds at each place that is `least` or more pixels from it."""
    half = len(response) // 2
    pairs = cKDTree(places).sparse_distance_matrix(cKDTree(sources), half, output_type="ndarray")
    pairs = pairs[pairs["v"] >= least]
    values = _read(response, places[pairs["i"]] - sources[pairs["j"]] + half)
    return sparse.csr_array((values, (pairs["i"], pairs["j"])), (len(places), len(sources)))
