"""The paper's detector with local weights: height and curvature, combined with least variance.

The filtered image has four channels at each pixel: its height, and its three second differences.
Taking from each difference what a source of that height would give leaves three that no source
moves. Where they are correlated with the height, the background is in it, and they predict how
much. On a quiet sky they are not, and the detector is the matched filter. On an uncertain sky the
weight moves to the curvature, and beside an edge or a ridge to the curvature along that.

The covariance is measured on a ring, so a peak has no say in its own weights or in its noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.filtering.response import Channels, Filter
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.convolution import correlate_separable
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.mesh import Mesh, collect
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.shrinkage import ramp

# Products are summed in cells of this size. The ring runs from two cells to four, with this taper,
# and holds about forty independent samples.
_CELL_FWHM, _CELL_PIXELS = 1.25, 3.5
_OUTER = np.array([0.1, 0.3, 1, 0, 0, 0, 1, 0.3, 0.1], np.float32)
_WHOLE = np.where(_OUTER > 0, _OUTER, 1).astype(np.float32)

# Local weights are believed as they come to cut the variance by these factors. Chance gives up to
# 1.6, and stars that are not yet fitted give 2.
_GAIN = (2.5, 5.0)

# The ring's variance is believed too as these shares of it come to lie so many sigma deep. Stars
# make no troughs, but a curved edge does, and under a steep filter no weights are rid of that.
_DEEP_SHARE, _DEEP = (0.03, 0.07), 3.5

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

    @cached_property
    def _corners(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The weights at the cells' middles and beyond the rim, and each pixel's place in those."""
        grids = np.array([np.pad(self.grid(w), 1, "edge") for w in self.weights[1:]], np.float32)
        rows, columns = (
            np.interp(np.arange(size) + 0.5, edges[[0, -1]], [0.5, len(edges) - 0.5])
            for edges, size in zip(
                (self.mesh.rows, self.mesh.columns), self.mesh.padded_shape, strict=True
            )
        )
        return grids, rows, columns, np.searchsorted(columns, np.arange(grids.shape[2]))

    def apply(self, filtered: NDArray) -> NDArray:
        """Return the detector's amplitude at each pixel of a filtered image."""
        out = filtered.copy()
        _add_channels(filtered, self.channels.step, self.channels.source, *self._corners, out)
        return out

    def grid(self, values: NDArray, elsewhere: float = 0.0) -> NDArray:
        """Return a value for each of `cells` on the whole mesh."""
        grid = np.full(self.mesh.shape, elsewhere)
        grid.flat[self.cells] = values
        return grid

    def noise_factor(self, noise: NDArray) -> NDArray:
        """Return the rms of the detector over `noise`, the map of that of a quiet sky."""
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
        return self.mesh.interpolate(self.grid(np.maximum(factor, 1e-3), 1.0))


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
    quiet = float(np.percentile(frame.mesh.centres(noise), 10))
    if starry.min() >= _STARRY[1] or _is_calm(filtered, quiet, fwhm):
        return None
    cell = max(_CELL_PIXELS, _CELL_FWHM * fwhm)
    mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)
    sums, each = _ring_sums(filtered, noise, skip, mesh, channels)
    # No weights gain much unless the height is far louder than some other channel.
    loudness = sums[:10][_ROWS == _COLUMNS] / np.diag(channels.noise)[:, None].astype(np.float32)
    is_whole = sums[-1] > 0.2 * _WHOLE.sum() ** 2 * mesh.cell_area / channels.step
    is_whole &= ~(mesh.centres(skip) & ~mesh.centres(frame.bad)).ravel()
    is_deep = sums[10] > _DEEP_SHARE[0] * sums[-1]
    cells = np.flatnonzero(
        ((loudness[0] > _CHANCE * loudness[1:].min(axis=0)) | is_deep) & is_whole
    )
    covariance = _matrices(sums[:10, cells] / sums[-1, cells])
    weights, gain = _least_variance(covariance + _RIDGE * channels.noise[..., None] * quiet**2)
    rows, columns = np.divmod(cells, mesh.shape[1])
    stars = frame.mesh.at(starry, mesh.columns[columns] + cell / 2, mesh.rows[rows] + cell / 2)
    share = np.maximum(ramp(gain, *_GAIN), ramp(sums[10, cells] / sums[-1, cells], *_DEEP_SHARE))
    share *= 1 - ramp(stars, *_STARRY)
    if not (kept := np.flatnonzero(share)).size:
        return None
    share, weights, covariance = share[kept], weights[:, kept], covariance[..., kept]
    weights[1:] *= share
    # Where structure runs into a gap, or off the image, it has a corner that no ring shows.
    missing = ndimage.uniform_filter(
        1.0 * mesh.centres(frame.bad), 3, mode="constant", cval=1
    ).flat[cells[kept]]
    plain, on_ring = covariance[0, 0], np.maximum(_form(covariance, weights), 0)
    inner, height = _inner_variances(each, cells[kept], weights)
    inner = np.minimum(inner, _CONCENTRATION * on_ring * height / np.maximum(plain, 1e-30))
    measured = np.minimum(on_ring, _INNER * inner) + (missing / 2) ** 2 * plain
    return LocalWeights(mesh, channels, cells[kept], share, weights, plain, on_ring, measured)


def _inner_variances(each: NDArray, cells: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance of the detector within the rings of some cells, and that of the height.

    The second is the third highest of the nine cells. An edge fills as many, and a star does not.
    """
    rows, columns = (
        np.clip(index + np.arange(-1, 2)[:, None], 0, size - 1)
        for index, size in zip(np.divmod(cells, each.shape[2]), each.shape[1:], strict=True)
    )
    nine = each[:, rows[:, None], columns].reshape(len(each), 9, -1)
    sums, heights = nine.sum(axis=1), np.sort(nine[0] / np.maximum(nine[-1], 1), axis=0)
    inner = _form(_matrices(sums[:10] / np.maximum(sums[-1], 1)), weights)
    return np.maximum(inner, 0), heights[-3]


def _matrices(products: NDArray) -> NDArray:
    matrices = np.empty((4, 4, products.shape[1]))
    matrices[_ROWS, _COLUMNS] = matrices[_COLUMNS, _ROWS] = products
    return matrices


def _is_calm(filtered: NDArray, quiet: float, fwhm: float) -> bool:
    """Say whether no ring can be loud enough to matter, which spares measuring them all."""
    step, side = max(int(fwhm / 2), 1), 5 * fwhm
    return not _has_loud_block(filtered, _DEEP * quiet, step, side, 2 * (fwhm / step) ** 2)


@compiled
def _has_loud_block(image: NDArray, level: float, step: int, side: float, least: float) -> bool:
    """Say whether any square block has so many of every `step`-th pixel beyond ±`level`."""
    counts = np.zeros((int(image.shape[0] / side) + 1, int(image.shape[1] / side) + 1))
    for y in range(0, image.shape[0], step):
        for x in range(0, image.shape[1], step):
            if abs(image[y, x]) > level:
                counts[int(y / side), int(x / side)] += 1
                if counts[int(y / side), int(x / side)] >= least:
                    return True
    return False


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


def _ring_sums(
    filtered: NDArray, noise: NDArray, bad: NDArray, mesh: Mesh, channels: Channels
) -> tuple[NDArray, NDArray]:
    """Sum the ten products, the deep pixels and the good ones: on each ring, and in each cell."""
    (rows, columns), gap = mesh.shape, len(_OUTER) // 2
    cells = np.zeros((12, rows + gap, columns), np.float32)

    def sum_rows(part: slice) -> None:
        room, shared = np.zeros((16, bad.shape[1]), np.float32), (filtered, noise, bad)
        step, source, first, last = channels.step, channels.source, part.start, part.stop
        _sum_products(*shared, step, source, mesh.rows, mesh.columns, first, last, room, cells)

    in_ranges(sum_rows, rows, 6 * bad.size / rows)
    # As two separable parts. A difference of two squares would lose the ring beside a bright star.
    parts = np.array([_OUTER, _WHOLE - _OUTER]), np.array([_WHOLE, _OUTER])
    rings = correlate_separable(cells.reshape(-1, columns), *parts)
    return rings.reshape(cells.shape)[:, :rows].reshape(12, -1), cells[:, :rows]


@subroutine
def _channels_at(
    image: NDArray, y: int, n: int, step: int, source: NDArray
) -> tuple[float, float, float, float]:
    """Return the channels at the pixel in row `y` and column `n` + `step`."""
    left, x, right = np.uint64(n), np.uint64(n + step), np.uint64(n + 2 * step)
    low, row, high = np.uint64(y - step), np.uint64(y), np.uint64(y + step)
    height = image[row, x]
    xx = image[row, left] + image[row, right] - source[0] * height
    yy = image[low, x] + image[high, x] - source[1] * height
    xy = image[low, left] + image[high, right] - image[low, right] - image[high, left]
    return height, xx, yy, xy - source[2] * height


@compiled
def _sum_products(
    image: NDArray,
    noise: NDArray,
    bad: NDArray,
    step: int,
    source: NDArray,
    rows: NDArray,
    columns: NDArray,
    first: int,
    last: int,
    room: NDArray,
    out: NDArray,
) -> None:
    sums, lines = room[:12], room[12:]
    for i in range(first, last):
        for y in range(rows[i], rows[i + 1], step):
            for n in range(image.shape[1] - 2 * step):
                a, b, c, d = _channels_at(image, y, n, step, source)
                x = np.uint64(n + step)
                good = np.float32(not bad[y, x])
                lines[0, x], lines[1, x], lines[2, x], lines[3, x] = (
                    a * good,
                    b * good,
                    c * good,
                    d * good,
                )
                sums[10, x] += good * np.float32(a < np.float32(-_DEEP) * noise[y, x])
                sums[11, x] += good
            for k in range(10):
                p, q = _ROWS[k], _COLUMNS[k]
                for n in range(image.shape[1]):
                    sums[k, n] += lines[p, n] * lines[q, n]
        collect(sums, columns, out, i)


@compiled
def _add_channels(
    image: NDArray,
    step: int,
    source: NDArray,
    grids: NDArray,
    rows: NDArray,
    columns: NDArray,
    starts: NDArray,
    out: NDArray,
) -> None:
    """Add the channels with weights that are interpolated, wherever those are not all zero."""
    ends = np.zeros((3, grids.shape[2]), np.float32)
    for y in range(step, image.shape[0] - step):
        i = int(rows[y])
        up = np.float32(rows[y] - i)
        for k in range(3):
            for j in range(grids.shape[2]):
                ends[k, j] = grids[k, i, j] + up * (grids[k, i + 1, j] - grids[k, i, j])
        for j in range(grids.shape[2] - 1):
            if ends[0, j] == 0 and ends[0, j + 1] == 0:
                continue
            for x in range(max(starts[j], step), min(starts[j + 1], image.shape[1] - step)):
                _, b, c, d = _channels_at(image, y, x - step, step, source)
                left = ends[0, j] * b + ends[1, j] * c + ends[2, j] * d
                right = ends[0, j + 1] * b + ends[1, j + 1] * c + ends[2, j + 1] * d
                out[y, x] += left + (columns[x] - j) * (right - left)
