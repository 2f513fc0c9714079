"""Stack stars on a fine grid, into one image of the PSF with the weight of each node."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.learning.locus import Locus, ellipse_of
from astropeaks.engine.learning.spots import Spots
from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.tables import deposit, read_table

# Nodes to the minor FWHM, which a cubic spline follows to 0.1%; and the most to a pixel.
_NODES, _MOST_OVERSAMPLING = 4.0, 4

# Wings are followed to at most so many pixels, or to the edge of the core, in FWHM.
_REACH_PIXELS, _CORE = 64, 2.5

# The cores of so many stars are stacked, and the wings of so many, within a number of pixels.
_MOST_CORES, _MOST_WINGS, _MOST_PIXELS = 120, 24, 120_000

# No star weighs more than the one of this rank, or than a third of the way down a short list,
# so that none brings in its own surroundings.
_TOP_RANK = 6

# Stars differ from one another by this share of their light.
_DISSENT = 0.02

_STEPS = 5


@dataclass(frozen=True)
class Stack:
    """The typical star, of about unit peak, and the inverse variance of each of its nodes."""

    table: NDArray
    weights: NDArray
    oversampling: int
    fwhm: float
    count: int  # of the stars that have a say

    @property
    def offsets(self) -> NDArray:
        """Of the nodes from the middle along each axis, in pixels."""
        return (np.arange(len(self.table)) - len(self.table) // 2) / self.oversampling


@dataclass
class _Pixels:
    """The pixels of all the stars, in the terms of the typical one."""

    star: NDArray
    u: NDArray  # in nodes
    v: NDArray
    light: NDArray
    variance: NDArray


def stack_stars(spots: Spots, stars: NDArray, locus: Locus, wings: float) -> Stack:
    """Stack the brightest of `stars`, each stretched to the typical shape and fitted to the rest.

    The wings are followed to `wings` FWHM.
    """
    ellipse = ellipse_of(locus.typical)
    minor, major = np.linalg.eigvalsh(ellipse) * FWHM_PER_SIGMA
    fwhm, oversampling = (
        np.sqrt(major * minor),
        int(min(np.ceil(_NODES / minor), _MOST_OVERSAMPLING)),
    )
    core = int(_CORE * major) + 1
    reach = max(int(min(wings * fwhm, _REACH_PIXELS)), core)
    stars = stars[np.argsort(-stars["snr"], kind="stable")]
    stars = stars[: int(np.clip(_MOST_PIXELS / (2 * core + 1) ** 2, 2 * _TOP_RANK, _MOST_CORES))]
    whole = int(np.clip(_MOST_PIXELS / (2 * reach + 1) ** 2, _TOP_RANK, _MOST_WINGS))
    top = stars["snr"][min(len(stars) // 3, _TOP_RANK - 1)]
    radii = np.where(np.arange(len(stars)) < whole, reach, core)
    pixels = _gather(spots, stars, locus, radii, oversampling, top)

    offsets = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
    radii = np.linalg.solve(ellipse, np.stack(np.meshgrid(offsets, offsets), 1))
    table = np.exp(-0.5 * np.sum(radii**2, axis=1))
    inner = np.flatnonzero(np.hypot(pixels.u, pixels.v) < 1.3 * major * oversampling)
    for step in range(_STEPS):
        model = read_table(table, pixels.u, pixels.v)
        misfit, variance = pixels.light - model[0], pixels.variance + (_DISSENT * model[0]) ** 2
        # At first this makes a median. Once the table is near, it drops neighbours and hits.
        spread = 1 + misfit**2 / (6 * variance)
        weights = 1 / (variance * (np.sqrt(spread) if step < _STEPS - 2 else spread))
        if step > 1:
            misfit = _realign(pixels, inner, model, misfit, weights, len(stars))
        sums, total = deposit(len(table), pixels.u, pixels.v, misfit, weights)
        table = table + sums / np.maximum(total, 1e-300)
    # The rim's nodes have pixels on one side only, which do not hold them.
    total *= np.hypot(offsets, offsets[:, None]) < reach - 1
    count = int(np.count_nonzero(stars["snr"] > top / 4))
    return Stack(table, total / spots.excess, oversampling, fwhm, count)


def _gather(
    spots: Spots, stars: NDArray, locus: Locus, radii: NDArray, oversampling: int, top: float
) -> _Pixels:
    matrices = locus.to_typical(stars["x"], stars["y"]) * oversampling
    parts = []
    for radius in np.unique(radii):
        chosen = np.flatnonzero(radii == radius)
        some, steps = stars[chosen], np.arange(-radius, radius + 1)
        light, rms = spots.cut(some, int(radius))
        rms *= np.maximum(some["snr"] / top, 1)[:, None, None]
        dx, dy = ((np.floor(some[axis] + 0.5) - some[axis])[:, None] + steps for axis in "xy")
        used = np.isfinite(rms) & (np.hypot(steps, steps[:, None]) <= radius)
        star, row, column = np.nonzero(used)
        dx, dy, (a, b, c, d) = (
            dx[star, column],
            dy[star, row],
            matrices[chosen].reshape(-1, 4)[star].T,
        )
        parts.append((chosen[star], a * dx + b * dy, c * dx + d * dy, light[used], rms[used] ** 2))
    pixels = _Pixels(*(np.concatenate(part) for part in zip(*parts, strict=True)))
    _equalise(pixels, ellipse_of(locus.typical) * oversampling, len(stars))
    return pixels


def _equalise(pixels: _Pixels, ellipse: NDArray, count: int) -> None:
    """Scale each star so that the typical star's Gaussian fits it with unit peak."""
    square = np.sum((np.linalg.inv(ellipse) @ [pixels.u, pixels.v]) ** 2, axis=0)
    near = square < 12
    star, gaussian = pixels.star[near], np.exp(-0.5 * square[near])
    peaks = np.bincount(star, gaussian * pixels.light[near], count) / np.maximum(
        np.bincount(star, gaussian**2, count), 1e-9
    )
    scale = np.maximum(peaks, 0.1)[pixels.star]
    pixels.light /= scale
    pixels.variance /= scale**2


def _realign(
    pixels: _Pixels, inner: NDArray, model: NDArray, misfit: NDArray, weights: NDArray, count: int
) -> NDArray:
    """Fit each star's flux and position to the table; return the misfits that this leaves."""
    star, terms, weight = pixels.star[inner], model[:, inner], weights[inner]
    matrix = [[np.bincount(star, weight * one * other, count) for one in terms] for other in terms]
    vector = [np.bincount(star, weight * one * misfit[inner], count) for one in terms]
    steps = (np.linalg.pinv(np.transpose(matrix)) @ np.transpose(vector)[..., None])[..., 0]
    # What all the stars share belongs to the table.
    flux, du, dv = np.clip(steps - np.median(steps, axis=0), -0.5, 0.5)[pixels.star].T
    pixels.u, pixels.v, pixels.light = pixels.u + du, pixels.v + dv, pixels.light / (1 + flux)
    return pixels.light - model[0] - du * model[1] - dv * model[2]
