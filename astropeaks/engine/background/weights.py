"""The paper's detector with local weights: height and curvature, combined with least variance.

The filtered image has four channels at each pixel: its height, and its three second differences.
Taking from each difference what a source of that height would give leaves three that no source
moves. Where they are correlated with the height, the background is in it, and they predict how
much. On a quiet sky they are not, and the detector is the matched filter. On an uncertain sky the
weight moves to the curvature, and beside an edge or a ridge to the curvature along that.

The covariance is measured on a ring, so a peak has no say in its own weights or in its noise.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.rings import (
    REACH,
    SQUARE_CELLS,
    cell_side,
    channels_at,
    near_loud,
    ring_sums,
)
from astropeaks.engine.filtering.response import Channels, Filter
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import Mesh
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import paint_discs

# Local weights are believed as they come to cut the variance by these factors. Chance gives up to
# 1.6, and stars that are not yet fitted give 2.
_GAIN = (2.5, 5.0)

# The ring's variance is believed too as these shares of it come to lie deep in a trough. Stars
# make no troughs, but a curved edge does, and under a steep filter no weights are rid of that.
_DEEP_SHARE = (0.03, 0.07)

# They give way to the fit as stars come to have these shares of the variance.
_STARRY = (0.3, 0.9)

# This share of the noise is added to the covariance, which keeps it from being singular.
_RIDGE = 0.25

# A ring's variance is within this factor of the noise by chance.
_CHANCE = 1.6

# An edge fills only about a third of a ring, so its variance on the edge is this many times more.
_CONCENTRATION = 3.0

# Structure on a ring counts for at most this many times the variance within it. What is calm there
# has no false peak, whatever passes by.
_INNER = 2.0

# A detector with e times as many peaks needs 1/ν² more S/N for the same false rate. This is ν².
_THRESHOLD_SQUARED = 25.0

_ROWS, _COLUMNS = (np.array(axis) for axis in np.triu_indices(4))


@dataclass(frozen=True)
class LocalWeights:
    """The detector in the `cells` of a mesh where it is not the filter alone.

    Attributes
    ----------
    cells : ndarray
        Flat indices. The other arrays have a value for each.
    share : ndarray
        From 0 to 1, how far the weights of least variance are followed.
    weights : ndarray, shape (4, n)
        Of the channels.
    plain, on_ring : ndarray
        The variance on the ring of the height alone, and of the detector.
    measured : ndarray
        That of the detector, as far as it bears on the middle.
    """

    mesh: Mesh
    channels: Channels
    cells: NDArray
    share: NDArray
    weights: NDArray
    plain: NDArray
    on_ring: NDArray
    measured: NDArray

    def _padded(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """Return rows of values for `cells` on grids with a rim, and the squares they touch."""
        grids = np.zeros((len(values), self.mesh.shape[0] + 2, self.mesh.shape[1] + 2), np.float32)
        row, column = np.divmod(self.cells, self.mesh.shape[1])
        grids[:, row + 1, column + 1] = values
        grids[:, 0], grids[:, -1] = grids[:, 1], grids[:, -2]
        grids[..., 0], grids[..., -1] = grids[..., 1], grids[..., -2]
        used = grids[0] != 0
        return grids, np.flatnonzero(used[:-1, :-1] | used[1:, :-1] | used[:-1, 1:] | used[1:, 1:])

    def apply(self, filtered: NDArray) -> NDArray:
        """Return the detector's amplitude at each pixel of a filtered image."""
        out, (grids, squares), step = (
            filtered.copy(),
            self._padded(self.weights[1:]),
            self.channels.step,
        )
        _add_channels(
            filtered, step, self.channels.source, grids, *_places(self.mesh, step), squares, out
        )
        return out

    def grid(self, values: NDArray) -> NDArray:
        """Return a value for each of `cells` on the whole mesh, with 0 in the others."""
        grid = np.zeros(self.mesh.shape)
        grid.flat[self.cells] = values
        return grid

    def scaled(self, image: NDArray, factors: NDArray) -> NDArray:
        """Return an image times a factor for each of `cells`, which is 1 in all others."""
        out, (grid, squares) = image.copy(), self._padded(factors[None] - 1)
        _scale(grid, *_places(self.mesh, 0), squares, out)
        return out

    def clear(self, weights: NDArray, chosen: NDArray) -> None:
        """Set to zero the pixels about some of `cells`, in an image of one byte to a pixel."""
        mesh, (rows, columns) = self.mesh, np.divmod(self.cells[chosen], self.mesh.shape[1])
        x, y = (
            (edges[cell] + edges[cell + 1] - 1) / 2
            for edges, cell in ((mesh.columns, columns), (mesh.rows, rows))
        )
        paint_discs(weights, x, y, 0.75 * np.sqrt(mesh.cell_area), 0)

    def noise_factors(self, noise: NDArray) -> NDArray:
        """Return for each of `cells` the detector's rms over that of a quiet sky, in `noise`."""
        quiet = self.mesh.centres(noise).ravel()[self.cells].astype(float) ** 2
        cost, slopes = (_form(m[..., None], self.weights) for m in self.channels[2:])
        measured = self.measured / quiet
        # Where no place is quiet the noise map is too high, and the ring shows by how much.
        floor = cost + self.share * np.minimum(
            2 * np.maximum(measured, self.on_ring / quiet) - cost, 0
        )
        excess = _CONCENTRATION * self.share * np.maximum(measured - _CHANCE * cost, 0)
        more_peaks = np.log(np.maximum(slopes / cost, 1))
        factor = np.sqrt(floor + excess) * (1 + more_peaks / _THRESHOLD_SQUARED)
        return np.maximum(factor, 1e-3)


@lru_cache(maxsize=8)
def _places(mesh: Mesh, rim: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the places of pixel rows and columns in a padded grid, and each square's first ones.

    The squares leave out the pixels within `rim` of the array's edges.
    """
    places = [
        np.interp(np.arange(size) + 0.5, edges[[0, -1]], [0.5, len(edges) - 0.5])
        for edges, size in zip((mesh.rows, mesh.columns), mesh.padded_shape, strict=True)
    ]
    tops, lefts = (
        line[rim : len(line) - rim].searchsorted(np.arange(count + 2)) + rim
        for line, count in zip(places, mesh.shape, strict=True)
    )
    return places[0], places[1], tops, lefts


def local_weights(
    filtered: NDArray,
    noise: NDArray,
    skip: NDArray,
    frame: Frame,
    filter_: Filter,
    starry: NDArray,
) -> LocalWeights | None:
    """Measure the weights in a filtered residual, or return None if the filter alone is best.

    `noise` is the map of that residual's rms away from structure, and `starry` the share of its
    variance that is stars, in the cells of the sky.
    """
    channels, fwhm = filter_.channels, filter_.fwhm
    quiet = quantile(frame.mesh.centres(noise), 0.1)
    if starry.min() >= _STARRY[1]:
        return None
    cell = cell_side(fwhm)
    mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)
    wanted = near_loud(filtered, skip, quiet, mesh, channels.step, fwhm)
    wanted &= ~mesh.centres(skip) | mesh.centres(frame.bad)
    cells = np.flatnonzero(wanted)
    rows, columns = np.divmod(cells, mesh.shape[1])
    stars = frame.mesh.at(starry, mesh.columns[columns] + cell / 2, mesh.rows[rows] + cell / 2)
    cells, stars = cells[stars < _STARRY[1]], stars[stars < _STARRY[1]]
    if not len(cells):
        return None
    sums, each = ring_sums(filtered, noise, skip, mesh, channels, cells)
    # No weights gain much unless the height is far louder than some other channel.
    loudness = sums[:10][_ROWS == _COLUMNS] / np.diag(channels.noise)[:, None].astype(np.float32)
    is_whole = sums[-1] > 0.2 * SQUARE_CELLS * mesh.cell_area / channels.step**2
    is_deep = sums[10] > _DEEP_SHARE[0] * sums[-1]
    some = np.flatnonzero(((loudness[0] > _CHANCE * loudness[1:].min(axis=0)) | is_deep) & is_whole)
    cells, stars, means = cells[some], stars[some], sums[:11, some] / sums[-1, some]
    covariance = _matrices(means[:10])
    weights, gain = _least_variance(covariance + _RIDGE * channels.noise[..., None] * quiet**2)
    share = np.maximum(ramp(gain, *_GAIN), ramp(means[10], *_DEEP_SHARE))
    share *= 1 - ramp(stars, *_STARRY)
    if not (kept := np.flatnonzero(share)).size:
        return None
    share, weights, covariance = share[kept], weights[:, kept], covariance[..., kept]
    weights[1:] *= share
    # Where structure runs into a gap, or off the image, it has a corner that no ring shows.
    rows, columns = np.divmod(cells[kept], mesh.shape[1])
    missing = 1 - _nine(np.pad(~mesh.centres(frame.bad), 1), rows + 1, columns + 1).mean(axis=0)
    plain, on_ring = covariance[0, 0], np.maximum(_form(covariance, weights), 0)
    inner, height = _inner_variances(_nine(each, rows + REACH, columns + REACH), weights)
    inner = np.minimum(inner, _CONCENTRATION * on_ring * height / np.maximum(plain, 1e-30))
    measured = np.minimum(on_ring, _INNER * inner) + (missing / 2) ** 2 * plain
    return LocalWeights(mesh, channels, cells[kept], share, weights, plain, on_ring, measured)


def _nine(grid: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the values of some cells and of their neighbours, along a new first axis."""
    down, across = np.divmod(np.arange(9)[:, None], 3)
    return grid[rows + down - 1, columns + across - 1]


def _inner_variances(nine: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance of the detector within some rings, and that of the height.

    The second is the third highest of the nine cells. An edge fills as many, and a star does not.
    """
    sums, heights = nine.sum(axis=0).T, np.sort(nine[..., 0] / np.maximum(nine[..., -1], 1), axis=0)
    inner = _form(_matrices(sums[:10] / np.maximum(sums[-1], 1)), weights)
    return np.maximum(inner, 0), heights[-3]


def _matrices(products: NDArray) -> NDArray:
    matrices = np.empty((4, 4, products.shape[1]))
    matrices[_ROWS, _COLUMNS] = matrices[_COLUMNS, _ROWS] = products
    return matrices


def _form(matrices: NDArray, vectors: NDArray) -> NDArray:
    return ((matrices * vectors).sum(axis=1) * vectors).sum(axis=0)


def _least_variance(covariance: NDArray) -> tuple[NDArray, NDArray]:
    """Regress the height on the other channels; return the weights and the variance's fall."""
    plain, weights = covariance[0, 0].copy(), np.zeros(covariance.shape[1:])
    slopes = []
    for k in (3, 2, 1):
        slopes.append(covariance[k, :k] / np.maximum(covariance[k, k], 1e-7 * plain))
        covariance[:k, :k] -= slopes[-1][:, None] * covariance[k, :k]
    weights[0] = 1.0
    for k, slope in enumerate(slopes[::-1], 1):
        weights[k] = -np.sum(slope * weights[:k], axis=0)
    return weights, plain / np.maximum(covariance[0, 0], 1e-7 * plain)


@compiled
def _add_channels(
    image: NDArray,
    step: int,
    source: NDArray,
    grids: NDArray,
    rows: NDArray,
    columns: NDArray,
    tops: NDArray,
    lefts: NDArray,
    squares: NDArray,
    out: NDArray,
) -> None:
    """Add the channels with weights that are interpolated, in some squares between the cells."""
    for square in squares:
        i, j = square // (grids.shape[2] - 1), square % (grids.shape[2] - 1)
        for y in range(tops[i], tops[i + 1]):
            for x in range(lefts[j], lefts[j + 1]):
                channels, total = channels_at(image, y, x - step, step, source), 0.0
                for k in range(3):
                    total += _between(grids, k, i, j, rows[y], columns[x]) * channels[k + 1]
                out[y, x] += total


@compiled
def _scale(
    grids: NDArray,
    rows: NDArray,
    columns: NDArray,
    tops: NDArray,
    lefts: NDArray,
    squares: NDArray,
    out: NDArray,
) -> None:
    for square in squares:
        i, j = square // (grids.shape[2] - 1), square % (grids.shape[2] - 1)
        for y in range(tops[i], tops[i + 1]):
            for x in range(lefts[j], lefts[j + 1]):
                out[y, x] *= 1 + _between(grids, 0, i, j, rows[y], columns[x])


@subroutine
def _between(grids: NDArray, k: int, i: int, j: int, row: float, column: float) -> float:
    low = grids[k, i, j] + (column - j) * (grids[k, i, j + 1] - grids[k, i, j])
    high = grids[k, i + 1, j] + (column - j) * (grids[k, i + 1, j + 1] - grids[k, i + 1, j])
    return low + (row - i) * (high - low)
