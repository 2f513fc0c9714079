"""A peak as a part of a cosmic ray's track: a straight line, narrower than the optics allow.

A faint track has no pixel that stands out by itself. It is weighed against a star, and against a
line as wide as the stars, which is what a row of them makes.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.hits import Cutouts
from astropeaks.numerics.interpolation import nearest

# Lines are tried in these directions, and at these distances from the middle pixel.
_DIRECTIONS = np.exp(1j * np.pi * np.arange(16) / 16)
_OFFSETS = np.arange(-3, 4) / 2

# The FWHM of a track, in pixels, once it is binned. Stars must be this many times wider.
_WIDTH, _CONTRAST = 1.4, 1.6

# A short track has about this length, in pixels.
_SHORT = 5.0

# A track is followed for at most this many pixels each way, which its direction is good for.
_LONGEST = 14

# The χ² that the choice of a direction and an offset gains by chance.
_PRICE = 8.0


def track_evidence(cutouts: Cutouts, fwhm: float, odds: float) -> tuple[NDArray, NDArray]:
    """Return the χ² by which each peak's best track beats all else, and which line that is."""
    count, side = cutouts.own.shape[:2]
    if fwhm < _CONTRAST * _WIDTH or not count:
        return np.full(count, -np.inf), np.zeros(count, int)
    own, star = cutouts.own.reshape(count, -1), cutouts.star.reshape(count, -1)
    weight = cutouts.error.reshape(count, -1) ** -2
    weighted, rows = weight * own, np.arange(count)
    as_star = _gain((weighted * star).sum(axis=1), (weight * star**2).sum(axis=1))
    narrow, wide = (
        np.maximum(*(_gain(weighted @ lines, weight @ lines**2) for lines in _lines(side, width)))
        for width in (_WIDTH, fwhm)
    )
    best = narrow.argmax(axis=1)
    as_row = wide.reshape(count, len(_DIRECTIONS), -1).max(axis=2)[rows, best // len(_OFFSETS)]
    as_pixel = (weighted * own).max(axis=1)
    others = np.maximum(
        np.maximum(as_star + max(odds, odds / 2), as_pixel) + _PRICE, as_row + _PRICE / 2
    )
    return narrow[rows, best].astype(float) - others, best


def pixels_of_tracks(image: NDArray, middles: NDArray, lines: NDArray) -> NDArray:
    """Return the places x + iy along the tracks that were found in stamps about `middles`."""
    along = _DIRECTIONS[lines // len(_OFFSETS)][:, None]
    start = middles[:, None] + 1j * along * _OFFSETS[lines % len(_OFFSETS), None]
    steps = np.arange(-_LONGEST, _LONGEST + 1)
    places = (start + along * steps)[..., None] + 1j * along[..., None] * np.arange(-3, 4)
    ridge = nearest(image, places) @ [-0.75, -0.75, 1, 1, 1, -0.75, -0.75]
    height = ridge[:, _LONGEST - 2 : _LONGEST + 3].mean(axis=1, keepdims=True)
    # The track goes on, past gaps and stars, as far as it is more often there than not.
    presence = np.clip(ridge / np.where(height == 0, 1, height) - 0.4, -0.6, 0.6)
    ahead, behind = (
        np.cumsum(part, axis=1).argmax(axis=1)[:, None] + 2
        for part in (presence[:, _LONGEST + 1 :], presence[:, _LONGEST - 1 :: -1])
    )
    halves = np.arange(-2 * _LONGEST - 2, 2 * _LONGEST + 3) / 2
    places = (start + along * halves)[..., None] + 1j * along[..., None] * np.arange(-1, 2)
    return places[(halves <= ahead) & (halves >= -behind)].ravel()


def _gain(product: NDArray, square: NDArray) -> NDArray:
    # Dividing first keeps the square within single precision.
    return np.maximum(product, 0) * (product / np.maximum(square, 1e-30))


@lru_cache(maxsize=8)
def _lines(side: int, fwhm: float) -> tuple[NDArray, NDArray]:
    """Return long lines and short ones, with a triangular section, as [pixel, line]."""
    steps = np.arange(side) - side // 2
    turned = ((steps + 1j * steps[:, None]).reshape(-1, 1) / _DIRECTIONS)[..., None]
    long = np.maximum(1 - np.abs(turned.imag - _OFFSETS) / fwhm, 0).astype(np.float32)
    short = long * np.clip(_SHORT / 2 + 0.5 - np.abs(turned.real), 0, 1).astype(np.float32)
    return long.reshape(side**2, -1), short.reshape(side**2, -1)
