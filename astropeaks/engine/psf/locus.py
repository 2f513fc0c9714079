"""Which sources are stars: those whose shapes agree, or change smoothly over the image.

A shape is three numbers, the logarithm of its ellipse: the size, and the stretches along the axes
and along the diagonals. Galaxies and blends are larger than stars, hits smaller, and all differ.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.psf.seam import LEAST_SIDE, Seam
from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.moments import axes_of
from astropeaks.numerics.shrinkage import believed, ramp

# A shape is learned from so many sources, of this weight in all. One alone may be a galaxy.
LEAST_STARS, _LEAST_WEIGHT = 3, 1.5

# The σ, in pixels, of the narrowest star. A track or a hot pixel is narrower.
_NARROWEST = 0.45

# Resampling or a drift widens those up to this σ. They are no stars if they are also under this
# share of the stated width.
_ARTEFACT, _ARTEFACT_SHARE = 0.75, 0.42

# The shapes of one image's stars agree to between these, apart from noise.
_TIGHT, _LOOSE = 0.012, 0.04

# A source has no weight once its shape is off by this χ².
_MEMBERSHIP = 20.0

# How far, in the logarithm, the stars may be smaller and larger than the first guess.
_SMALLER, _LARGER = 0.4, 0.8

# A width that is stated with care is right to about this share.
_STATED = 0.15

# Against that prior, a star of full weight counts as this χ².
_STAR_WORTH = 0.6

# Of two kinds of source, one whose logarithm is stretched by this much is half as likely the stars.
_STRETCHED = 0.25

# A polynomial needs this many stars to each term, and each term must gain this much χ².
_STARS_PER_TERM, _TERM_PRICE, _HIGHEST_DEGREE = 4, 6.0, 4

_DEGREES, _POWERS_OF_Y = np.tril_indices(_HIGHEST_DEGREE + 1)
_TERMS_OF_DEGREE, _IDENTITY = np.bincount(_DEGREES), np.eye(len(_DEGREES))

# A change with a smaller rms than this is not worth following.
_LEAST_CHANGE = 0.012


@dataclass(frozen=True)
class Locus:
    """The shape of stars, as a polynomial over an image."""

    coefficients: NDArray  # [term, number of the shape]
    limits: NDArray  # the least and the greatest of each number, between which it is believed
    typical: NDArray
    image_shape: tuple[int, ...]
    seam: Seam | None = None
    beyond: "Locus | None" = None  # the shape beyond the seam

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """Return the shapes at positions, as (n, 3)."""
        shapes = np.clip(_terms(x, y, self.image_shape) @ self.coefficients, *self.limits)
        if self.seam is not None and self.beyond is not None:
            return np.where(self.seam.side(x, y)[:, None], self.beyond.at(x, y), shapes)
        return shapes

    @property
    def varies(self) -> bool:
        """Whether the shape is not the same everywhere."""
        return bool(self.coefficients[1:].any()) or self.seam is not None

    def to_typical(self, x: NDArray, y: NDArray) -> NDArray:
        """Return the matrices that take the star at each position to the typical one."""
        return ellipse_of(self.typical) @ ellipse_of(-self.at(x, y))


def ellipse_of(shape: NDArray) -> NDArray:
    """Return the matrices that take the unit circle to the 1σ ellipses of shapes."""
    size, plus, cross = np.moveaxis(shape, -1, 0)
    stretch = np.maximum(np.hypot(plus, cross), 1e-9)
    even, odd = np.cosh(stretch), np.sinh(stretch) / stretch
    matrix = np.exp(size) * np.array(
        [[even + odd * plus, odd * cross], [odd * cross, even - odd * plus]]
    )
    return np.moveaxis(matrix, (0, 1), (-2, -1))


def find_locus(
    sources: NDArray, guess: float, image_shape: tuple[int, ...]
) -> tuple[Locus, NDArray] | None:
    """Return the stars' shape and the sources that have it, or None. `guess` is a FWHM.

    A source's weight falls as its shape departs from the stars'.
    """
    if (found := _one_locus(sources, guess, image_shape)) is None:
        return None
    locus, stars = found
    if min(len(stars), len(sources) - len(stars)) < LEAST_SIDE:
        return found
    others = sources[~np.isin(sources["x"], stars["x"])]
    # Only sources that are far from every star can lie beyond a seam.
    if not _keep_apart(stars, others) or (other := _one_locus(others, guess, image_shape)) is None:
        return found
    if (seam := Seam.between(stars, other[1])) is None:
        return found
    typical = (locus.typical + other[0].typical) / 2
    beyond = replace(other[0], typical=typical)
    return replace(locus, typical=typical, seam=seam, beyond=beyond), np.r_[stars, other[1]]


def _keep_apart(stars: NDArray, others: NDArray) -> bool:
    tree = cKDTree(np.column_stack([stars["x"], stars["y"]]))
    spacing = quantile(tree.query(tree.data[:50], 2)[0][:, 1])
    distances = tree.query(np.column_stack([others["x"], others["y"]]))[0]
    return bool(np.count_nonzero(distances > 3 * spacing) >= max(LEAST_SIDE / 2, len(others) / 10))


def _one_locus(
    sources: NDArray, guess: float, image_shape: tuple[int, ...]
) -> tuple[Locus, NDArray] | None:
    major, minor, angle = axes_of(sources["xx"], sources["xy"], sources["yy"])
    sigma = guess / FWHM_PER_SIGMA
    wide = minor > np.clip(_ARTEFACT_SHARE * sigma, _NARROWEST, _ARTEFACT)
    if np.count_nonzero(wide) < LEAST_STARS:
        return None
    stars, major, minor, turn = sources[wide], major[wide], minor[wide], np.radians(2 * angle[wide])
    stretch = np.log(major / minor) / 2
    shapes = np.column_stack(
        [np.log(major * minor) / 2, stretch * np.cos(turn), stretch * np.sin(turn)]
    )
    noise, scatter, terms = (
        stars["snr"] ** -2.0,
        _LOOSE,
        _terms(stars["x"], stars["y"], image_shape),
    )
    expected = _narrowest_mode(shapes, noise, stars["weight"], guess)
    squares = np.sum((shapes - expected) ** 2, axis=1)
    # The stars that a polynomial takes in let the next one reach farther.
    for _ in range(8):
        variance = scatter**2 + noise
        weight = stars["weight"] * np.maximum(1 - squares / (_MEMBERSHIP * variance), 0) ** 2
        if np.count_nonzero(weight) < LEAST_STARS:
            return None
        coefficients = _polynomial(terms, shapes, weight, variance)
        expected, last, last_scatter = terms @ coefficients, expected, scatter
        squares = np.sum((shapes - expected) ** 2, axis=1)
        # Under these weights, χ² with three degrees of freedom has a mean of 2.35.
        excess = (squares / 2.35 - noise) @ (weights := weight / variance**2) / weights.sum()
        scatter = np.sqrt(min(max(excess, _TIGHT**2), _LOOSE**2))
        if np.abs(expected - last).max() + abs(scatter - last_scatter) < _TIGHT / 20:
            break
    low, high = expected[weight > 0].min(axis=0), expected[weight > 0].max(axis=0)
    limits = np.array([low - 0.3 * (high - low), high + 0.3 * (high - low)])
    stars["weight"], typical = weight, np.average(expected, axis=0, weights=weight)
    # A few knots of a nebula agree by chance, so a far larger width needs more stars to show it.
    needed = (max(typical[0] - np.log(sigma), 0) / _LARGER) ** 2 / _STAR_WORTH
    if weight.sum() < max(needed, _LEAST_WEIGHT):
        return None
    return Locus(coefficients, limits, typical, image_shape), stars[weight > 0]


def _narrowest_mode(shapes: NDArray, noise: NDArray, weight: NDArray, guess: float) -> NDArray:
    """Return the smallest of the shapes that many sources share."""
    # Only the middles of the modes are sought, so a sample of the sources will do for those.
    tried = np.argsort(shapes[:, 0], kind="stable")[:: 1 + len(noise) // 100]
    variance = _LOOSE**2 + noise[tried, None] + noise
    lengths = np.sum(shapes**2, axis=1)
    squares = lengths[tried, None] + lengths - 2 * shapes[tried] @ shapes.T
    kinship = np.exp(-0.5 * squares / variance) * _LOOSE**2 / variance * weight
    offset = shapes[tried, 0] - np.log(guess / FWHM_PER_SIGMA)
    density = kinship.sum(axis=1) - kinship[np.arange(len(tried)), tried]
    # The stated width counts as one more star, or a lone star would lose to any two like galaxies.
    # Many sources do not agree by chance, and then it has no say.
    say = 1 / (1 + (density.max() / LEAST_STARS) ** 4)
    density += say * weight[tried] * np.exp(-0.5 * (offset / _STATED) ** 2)
    density *= np.exp(-0.5 * (offset / np.where(offset < 0, _SMALLER, _LARGER)) ** 2)
    density /= 1 + np.sum(shapes[tried, 1:] ** 2, axis=1) ** 2 / _STRETCHED**4
    best = np.argmax(density >= 0.4 * density.max())
    for _ in range(3):
        near = np.flatnonzero(squares[best, tried] < (2 * _LOOSE) ** 2)
        best = near[np.argmax(density[near])]
    return np.average(shapes, axis=0, weights=kinship[best])


def _terms(x: NDArray, y: NDArray, image_shape: tuple[int, ...]) -> NDArray:
    u, v = (
        np.vander((2 * place + 1) / size - 1, _HIGHEST_DEGREE + 1, increasing=True)
        for place, size in zip((x, y), image_shape[::-1], strict=True)
    )
    return u[:, _DEGREES - _POWERS_OF_Y] * v[:, _POWERS_OF_Y]


def _polynomial(terms: NDArray, shapes: NDArray, weight: NDArray, variance: NDArray) -> NDArray:
    """Return the coefficients, with each degree shrunk by how little it adds to the lower ones."""
    weighted = terms.T * (weight / variance)
    normal = weighted @ terms
    inverse = np.linalg.inv(np.linalg.cholesky(normal + 1e-9 * normal[0, 0] * _IDENTITY))
    parts, counts = inverse @ (weighted @ shapes), _TERMS_OF_DEGREE
    shares = believed(np.bincount(_DEGREES, np.sum(parts**2, axis=1)), 3 * _TERM_PRICE * counts)
    shares *= ramp(weight.sum() / np.cumsum(counts) / _STARS_PER_TERM, 0.5, 1.0)
    change = np.sqrt(np.sum((shares[_DEGREES, None] * parts)[1:] ** 2) / normal[0, 0])
    shares *= believed(change, _LEAST_CHANGE)
    shares[0] = 1.0
    return inverse.T @ (shares[_DEGREES, None] * parts)
