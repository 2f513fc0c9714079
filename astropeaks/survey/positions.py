"""Measure an image at the peaks of another: Q and U at those of I, or a band at those of all."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks.engine import SOURCE_LEVEL, Findings, unmeasured

# An image's own source is the one that is meant if it lies within this many FWHM of a place.
SAME_PLACE = 0.55


def measure_at_peaks(
    found: Findings, places: NDArray, is_source: NDArray, corner: tuple[int, int] = (0, 0)
) -> NDArray:
    """Return a PEAK with an amplitude and its error for each row of x and y; NaN where masked.

    The sources among them, and the places where this image has a source, are held in its fit. The
    peaks of the noise are read from the residual, since fitting them would disturb the sources by
    an amount that depended on the criterion. `corner` is the x and y at which the maps begin.
    """
    assert found.maps is not None
    assert found.measure is not None
    model, own = (
        found.calibration.model,
        found.peaks.compress(found.peaks["bare_snr"] >= SOURCE_LEVEL),
    )
    peaks, reach = unmeasured(places, 0, model), max(SAME_PLACE * model.profile.fwhm, 1.0)
    is_held = is_source | (cKDTree(places_of(own)).query(places)[0] < reach)
    if is_held.any():
        peaks[is_held] = found.measure(places[is_held])
    if (faint := np.flatnonzero(~is_held)).size:
        error = at_pixels(found.maps.noise, places[faint] - corner)
        amplitude = read(np.nan_to_num(found.maps.residual), places[faint] - corner)
        peaks["amplitude"][faint] = np.where(np.isnan(error), np.nan, amplitude)
        peaks["amplitude_err"][faint], peaks["area"][faint] = error, model.profile.area
    return peaks


def read(image: NDArray, places: NDArray) -> NDArray:
    """Interpolate a filtered image at places (x, y), by a quintic through the pixels about each."""
    corner = np.floor(places).astype(int)
    t = (places - corner).T[..., None]
    nodes = np.arange(-2, 4)
    weights = np.ones((2, len(places), len(nodes)))
    for node in nodes:
        weights *= np.where(
            nodes == node, 1.0, (t - node) / np.where(nodes == node, 1, nodes - node)
        )
    columns, rows = (
        np.clip(corner[:, axis, None] + nodes, 0, image.shape[1 - axis] - 1) for axis in (0, 1)
    )
    return np.einsum(
        "nj,nji,ni->n", weights[1], image[rows[:, :, None], columns[:, None]], weights[0]
    )


def at_pixels(image: NDArray, places: NDArray) -> NDArray:
    """Return the values of the pixels that hold places (x, y), or of the nearest."""
    return ndimage.map_coordinates(image, places.T[::-1], order=0, mode="nearest")


def places_of(peaks: NDArray) -> NDArray:
    """Return the x and y of peaks."""
    return np.column_stack([peaks["x"], peaks["y"]])
