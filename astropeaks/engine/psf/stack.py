"""Stack stars on a fine grid, into one image of the PSF with the weight of each node."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.psf.locus import Locus, ellipse_of
from astropeaks.engine.psf.stars import Candidates
from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.tables import deposit, read_table

# Nodes to the minor FWHM, which a cubic spline follows to 0.1%; and the most to a pixel.
_NODES, _MOST_OVERSAMPLING = 4.0, 4

# So many of the brightest stars are stacked beyond their cores.
_MOST_WHOLE = 24

# No star weighs more than the one of this rank, or than a third of the way down a short list,
# so that none brings in its own surroundings.
_TOP_RANK = 6

# Stars differ from one another by this share of their light.
_DISSENT = 0.02

_STEPS = 4


@dataclass(frozen=True)
class Stack:
    """The typical star, of about unit peak, and the inverse variance of each of its nodes."""

    table: NDArray
    weights: NDArray
    oversampling: int
    fwhm: float
    count: float  # of the stars that have a weight
    scale: float  # the table's unit over the stars' peaks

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


def stack_stars(
    candidates: Candidates, stars: NDArray, skies: NDArray, locus: Locus, radii: tuple[float, float]
) -> Stack:
    """Stack stars, brightest first, each stretched to the typical shape and fitted to the rest.

    `skies` are over the stars' peaks. All are stacked out to the first of `radii`, in pixels, and
    the brightest to the second.
    """
    ellipse = ellipse_of(locus.typical)
    minor, major = np.linalg.eigvalsh(ellipse) * FWHM_PER_SIGMA
    oversampling, reach = int(min(np.ceil(_NODES / minor), _MOST_OVERSAMPLING)), int(radii[1]) + 1
    ranks = np.cumsum(stars["weight"]) - stars["weight"] / 2
    top = np.interp(min(ranks[-1] / 3, _TOP_RANK - 1), ranks, stars["snr"])
    each = np.where(np.arange(len(stars)) < _MOST_WHOLE, reach, int(0.8 * radii[0]) + 1)
    pixels = _gather(
        candidates, stars, skies, locus.to_typical(stars["x"], stars["y"]) * oversampling, each
    )
    pixels.variance *= np.maximum(stars["snr"] / top, 1)[pixels.star] ** 2
    peaks = _equalise(pixels, ellipse * oversampling, len(stars))

    offsets = np.arange(-reach * oversampling, reach * oversampling + 1) / oversampling
    table = np.exp(
        -0.5
        * np.sum((np.linalg.inv(ellipse) @ np.stack(np.meshgrid(offsets, offsets), 1)) ** 2, axis=1)
    )
    inner = np.flatnonzero(pixels.u**2 + pixels.v**2 < (1.3 * major * oversampling) ** 2)
    prior = stars["weight"][pixels.star]
    for step in range(_STEPS):
        model = read_table(table, pixels.u, pixels.v)
        misfit, variance = pixels.light - model[0], pixels.variance + (_DISSENT * model[0]) ** 2
        # At first this makes a median. Once the table is near, it drops neighbours and hits.
        spread = 1 + misfit**2 / (6 * variance)
        weights = prior / (variance * (np.sqrt(spread) if step < _STEPS - 2 else spread))
        if step > 1:
            misfit = _realign(pixels, inner, model, misfit, weights, stars["weight"])
        sums, total = deposit(len(table), pixels.u, pixels.v, misfit, weights)
        table = table + sums / np.maximum(total, 1e-300)
    # The rim's nodes have pixels on one side only, which do not hold them.
    total *= np.hypot(offsets, offsets[:, None]) < reach - 1
    count = float(
        np.sum(np.minimum(2 * stars["weight"], 1) * np.minimum(4 * stars["snr"] / top, 1))
    )
    scale = 1 / np.average(peaks, weights=stars["weight"] * np.minimum(stars["snr"], top) ** 2)
    return Stack(
        table, total / candidates.excess, oversampling, np.sqrt(major * minor), count, scale
    )


def _gather(
    candidates: Candidates, stars: NDArray, skies: NDArray, matrices: NDArray, radii: NDArray
) -> _Pixels:
    parts = []
    for radius in np.unique(radii):
        chosen, steps = np.flatnonzero(radii == radius), np.arange(-radius, radius + 1)
        some = stars[chosen]
        light = candidates.stamps(some, int(radius)) - skies[chosen, None, None]
        dx, dy = ((np.floor(some[axis] + 0.5) - some[axis])[:, None] + steps for axis in "xy")
        used = np.isfinite(light) & (np.hypot(steps, steps[:, None]) <= radius)
        (a, b), (c, d) = matrices[chosen].transpose(1, 2, 0)[..., None, None]
        u, v = (one * dx[:, None] + other * dy[..., None] for one, other in ((a, b), (c, d)))
        parts.append((np.repeat(chosen, used.sum(axis=(1, 2))), u[used], v[used], light[used]))
    star, u, v, light = (np.concatenate(part) for part in zip(*parts, strict=True))
    return _Pixels(star, u, v, light, ((stars["noise"] / stars["peak"]) ** 2)[star])


def _equalise(pixels: _Pixels, ellipse: NDArray, count: int) -> NDArray:
    """Scale each star to unit peak under the typical star's Gaussian; return the peaks."""
    square = np.sum((np.linalg.inv(ellipse) @ [pixels.u, pixels.v]) ** 2, axis=0)
    near = square < 12
    star, gaussian = pixels.star[near], np.exp(-0.5 * square[near])
    peaks = np.bincount(star, gaussian * pixels.light[near], count)
    peaks = np.maximum(peaks / np.maximum(np.bincount(star, gaussian**2, count), 1e-9), 0.1)
    pixels.light /= peaks[pixels.star]
    pixels.variance /= peaks[pixels.star] ** 2
    return peaks


def _realign(
    pixels: _Pixels,
    inner: NDArray,
    model: NDArray,
    misfit: NDArray,
    weights: NDArray,
    prior: NDArray,
) -> NDArray:
    """Fit each star's flux and position to the table; return the misfits that this leaves."""
    star, terms, weight, count = pixels.star[inner], model[:, inner], weights[inner], len(prior)
    matrix = [[np.bincount(star, weight * one * other, count) for one in terms] for other in terms]
    vector = [np.bincount(star, weight * one * misfit[inner], count) for one in terms]
    normal = np.transpose(matrix) + (1e-6 * matrix[0][0] + 1e-300)[:, None, None] * np.eye(3)
    steps = np.clip(np.linalg.solve(normal, np.transpose(vector)[..., None])[..., 0], -0.5, 0.5)
    # What all the stars share belongs to the table.
    flux, du, dv = np.clip(steps - prior @ steps / prior.sum(), -0.5, 0.5)[pixels.star].T
    pixels.u, pixels.v, pixels.light = pixels.u + du, pixels.v + dv, pixels.light / (1 + flux)
    return pixels.light - model[0] - du * model[1] - dv * model[2]
