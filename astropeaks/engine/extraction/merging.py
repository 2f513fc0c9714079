"""Put one wide source in the place of fitted points that are only its pieces."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.rivals.blends import strictness
from astropeaks.engine.rivals.galaxies import merge_galaxies
from astropeaks.engine.rivals.hills import group_by_hill, join_groups, unresolved_pairs
from astropeaks.engine.scene import POINT

# Hills are counted over squares of this many FWHM.
_CROWD_CELL = 20.0

# In FWHM: the smoothing of the image, and of the noiseless model, before their hills are told.
_IMAGE_BLUR, _MODEL_BLUR = 0.8, 0.4

# Two points closer than this many FWHM are one source, unless the PSF is exact.
_UNRESOLVED = 0.7

# Points this many FWHM from all others are no pieces.
_APART = 3.0


def merge_into_galaxies(fit: Fit) -> bool:
    """Test the sources that share a hill against a galaxy; say whether one ever won."""
    points = np.flatnonzero(fit.entries["kind"] == POINT)
    # A steep background hides the shape of a galaxy, whose points are then its best model.
    if len(points) < 2 or not fit.model.rivals or fit.filter.is_steep:
        return False
    scene, blur = fit.scene, _IMAGE_BLUR * fit.template.fwhm
    members, starts, tops, shared = group_by_hill(scene.data, fit.entries.take(points), blur, blur)
    densities = _densities(fit, *np.divmod(tops, scene.bad.shape[1]))[shared]
    groups = points[members], starts, densities
    if won := merge_galaxies(scene, fit.template, fit.filter.response, fit.entries, *groups):
        fit.renew()
    return bool(won)


def join_unresolved(fit: Fit) -> None:
    """Measure as one the points that only an exact PSF could tell apart. They stay subtracted."""
    scene, fwhm = fit.scene, fit.template.fwhm
    if np.sum(fit.entries["kind"] == POINT) < 2 or not fit.model.rivals:
        return
    if not strictness(fit.template.doubt):
        return
    if not fit.filter.is_steep:
        points = np.flatnonzero(fit.entries["kind"] == POINT)
        members = unresolved_pairs(fit.entries.take(points), _UNRESOLVED * fwhm).ravel()
        _join(fit, points[members], np.arange(0, len(members) + 1, 2))
        return
    if not cKDTree(np.column_stack([fit.entries["x"], fit.entries["y"]])).query_pairs(
        _APART * fwhm
    ):
        return
    # Pieces have one summit in the filtered image, or else in the sum of their models.
    for light, blur in (
        (fit.filter.apply(scene.data), 0.1),
        (scene.data - scene.residual, _MODEL_BLUR),
    ):
        points = np.flatnonzero(fit.entries["kind"] == POINT)
        members, starts, *_ = group_by_hill(light, fit.entries.take(points), blur * fwhm, 0.0)
        _join(fit, points[members], starts)


def _join(fit: Fit, members: NDArray, starts: NDArray) -> None:
    if len(members):
        join_groups(fit.scene.filtered, fit.filter.response, fit.entries, members, starts)


def _densities(fit: Fit, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the number of hills per square FWHM about each."""
    side = _CROWD_CELL * fit.template.fwhm
    cell = (rows / side).astype(int), (columns / side).astype(int)
    counts = np.zeros([int(size / side) + 1 for size in fit.scene.bad.shape])
    np.add.at(counts, cell, 1)
    return ndimage.uniform_filter(counts, 3, mode="constant")[cell] / _CROWD_CELL**2
