"""Which spots are stars: those whose shapes agree, or change smoothly over the image.

A shape is three numbers, the logarithm of its ellipse: the size, and the stretches along the axes
and along the diagonals. Galaxies and blends are larger than stars, hits smaller, and all differ.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import FWHM_PER_SIGMA
from astropeaks.numerics.moments import axes_of

LEAST_STARS = 3

# The σ, in pixels, of the narrowest star. A track or a hot pixel is narrower.
_NARROWEST = 0.45

# The shapes of one image's stars agree to between these, apart from noise.
_TIGHT, _LOOSE = 0.012, 0.04

# How far, in the logarithm, the stars may be smaller and larger than the first guess.
_SMALLER, _LARGER = 0.4, 0.8

# A polynomial needs this many stars to each term, and each term must gain this much χ².
_STARS_PER_TERM, _TERM_PRICE, _HIGHEST_DEGREE = 4, 6.0, 4

# A change with a smaller rms than this is not worth following.
_LEAST_CHANGE = 0.012


@dataclass(frozen=True)
class Locus:
    """The shape of stars, as a polynomial over an image."""

    degree: int
    coefficients: NDArray  # [term, number of the shape]
    limits: NDArray  # the least and the greatest of each number, between which it is believed
    typical: NDArray
    image_shape: tuple[int, ...]

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """Return the shapes at positions, as (n, 3)."""
        terms = _terms(x, y, self.image_shape, self.degree)
        return np.clip(terms @ self.coefficients, *self.limits)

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
    spots: NDArray, guess: float, image_shape: tuple[int, ...]
) -> tuple[Locus, NDArray] | None:
    """Return the stars' shape and the spots that have it, or None. `guess` is a FWHM."""
    major, minor, angle = axes_of(spots["xx"], spots["xy"], spots["yy"])
    wide = minor > _NARROWEST
    if np.count_nonzero(wide) < LEAST_STARS:
        return None
    spots, major, minor, turn = spots[wide], major[wide], minor[wide], np.radians(2 * angle[wide])
    stretch = np.log(major / minor) / 2
    shapes = np.column_stack(
        [np.log(major * minor) / 2, stretch * np.cos(turn), stretch * np.sin(turn)]
    )
    noise, scatter = spots["snr"] ** -2.0, _LOOSE
    expected = _narrowest_mode(shapes, noise, guess)
    terms = _terms(spots["x"], spots["y"], image_shape, _HIGHEST_DEGREE)
    # The stars that a polynomial takes in let the next one reach farther.
    for _ in range(8):
        squares = np.sum((shapes - expected) ** 2, axis=1)
        members = squares < 12 * (scatter**2 + noise)
        if np.count_nonzero(members) < LEAST_STARS:
            return None
        degree, coefficients = _polynomial(
            terms[members], shapes[members], scatter**2 + noise[members]
        )
        expected = terms[:, : len(coefficients)] @ coefficients
        squares = np.sum((shapes - expected)[members] ** 2, axis=1)
        # The median of χ² with three degrees of freedom is 2.37.
        scatter = np.sqrt(np.clip(np.median(squares / 2.37 - noise[members]), _TIGHT**2, _LOOSE**2))
    low, high = expected[members].min(axis=0), expected[members].max(axis=0)
    limits = np.array([low - 0.3 * (high - low), high + 0.3 * (high - low)])
    return Locus(degree, coefficients, limits, expected[members].mean(axis=0), image_shape), spots[
        members
    ]


def _narrowest_mode(shapes: NDArray, noise: NDArray, guess: float) -> NDArray:
    """Return the smallest of the shapes that many spots share."""
    kept = np.argsort(noise, kind="stable")[:: 1 + len(noise) // 400]
    shapes, noise = shapes[kept], noise[kept]
    variance = _LOOSE**2 + noise[:, None] + noise
    squares = np.sum((shapes[:, None] - shapes) ** 2, axis=2)
    kinship = np.exp(-0.5 * squares / variance) * _LOOSE**2 / variance
    offset = shapes[:, 0] - np.log(guess / FWHM_PER_SIGMA)
    density = (kinship.sum(axis=1) - kinship.diagonal()) * np.exp(
        -0.5 * (offset / np.where(offset < 0, _SMALLER, _LARGER)) ** 2
    )
    dense = np.flatnonzero(density >= 0.4 * density.max())
    best = dense[np.argmin(shapes[dense, 0])]
    for _ in range(3):
        near = np.flatnonzero(squares[best] < (2 * _LOOSE) ** 2)
        best = near[np.argmax(density[near])]
    return np.average(shapes, axis=0, weights=kinship[best])


def _terms(x: NDArray, y: NDArray, image_shape: tuple[int, ...], degree: int) -> NDArray:
    u, v = 2 * x / image_shape[1] - 1, 2 * y / image_shape[0] - 1
    return np.column_stack([u ** (n - k) * v**k for n in range(degree + 1) for k in range(n + 1)])


def _polynomial(terms: NDArray, shapes: NDArray, variance: NDArray) -> tuple[int, NDArray]:
    """Return the degree that the shapes call for, and the coefficients."""
    root, fits = variance[:, None] ** -0.5, []
    for degree in range(_HIGHEST_DEGREE + 1):
        count = (degree + 1) * (degree + 2) // 2
        if degree and count * _STARS_PER_TERM > len(shapes):
            break
        coefficients = np.linalg.lstsq(terms[:, :count] * root, shapes * root)[0]
        fitted = terms[:, :count] @ coefficients
        cost = np.sum(((shapes - fitted) * root) ** 2) + 3 * count * _TERM_PRICE
        if not degree or np.sqrt(fitted.var(axis=0).sum()) > _LEAST_CHANGE:
            fits.append((cost, degree, coefficients))
    return min(fits, key=lambda fit: fit[0])[1:]
