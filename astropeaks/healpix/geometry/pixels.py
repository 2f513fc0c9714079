"""What the package needs to know of HEALPix pixels, and its one import of healpy."""

import math
from functools import cache
from types import ModuleType

import numpy as np

from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import pixel_size

# The shapes of pixels hardly change with nside, so those of one coarse map stand for all.
_SHAPE_NSIDE = 16
# The window is tabulated to this many radians of phase across a pixel, where it is below 0.03.
_WINDOW_REACH = 25.0


def healpy() -> ModuleType:
    """The healpy module, which is slow to import and is not built for Windows."""
    try:
        import healpy
    except ImportError as error:
        raise ImportError(
            "HEALPix maps need healpy (pip install healpy); on Windows, use WSL"
        ) from error
    return healpy


def nside_of(size: int, nest: bool, name: str = "the map") -> int:
    """The nside of a map of ``size`` values."""
    nside = math.isqrt(size // 12)
    if size == 0 or 12 * nside**2 != size:
        raise ValueError(f"{name} has {size:,} values, but a HEALPix map has 12 * nside**2")
    if nest and not is_power_of_two(nside):
        raise ValueError(f"{name} has nside {nside}, but NESTED ordering needs a power of two")
    return nside


def is_power_of_two(nside: int) -> bool:
    """Whether a map of this nside can be NESTED."""
    return nside & (nside - 1) == 0


def pixel_vectors(nside: int, pixels: np.ndarray, nest: bool) -> Floats:
    """Unit vectors of the pixels' centres, along a last axis."""
    return np.stack(healpy().pix2vec(nside, pixels, nest=nest), axis=-1)


def pixel_at(nside: int, vectors: Floats, nest: bool) -> np.ndarray:
    """The pixels that hold vectors along a last axis."""
    return healpy().vec2pix(nside, *np.moveaxis(vectors, -1, 0), nest=nest)


def pixel_window(nside: int, ell: Floats) -> Floats:
    """The HEALPix pixel window at multipoles ``ell``, for any nside and without healpy's files."""
    phases, window = _window_table()
    return np.interp(ell * pixel_size(nside), phases, window, right=0.0)


@cache
def _window_table() -> tuple[Floats, Floats]:
    """The rms transform of the pixels, each taken as a parallelogram, over all directions."""
    # Any northern face and any equatorial one hold every shape; the former are twice as many.
    face = np.arange(0, _SHAPE_NSIDE**2, 3)
    pixels = np.concatenate([face, face + _SHAPE_NSIDE**2 + 1, face + 4 * _SHAPE_NSIDE**2])
    corners = healpy().boundaries(_SHAPE_NSIDE, pixels, nest=True) / pixel_size(_SHAPE_NSIDE)
    north, west, south, east = np.moveaxis(corners, -1, 0)
    first, second = (north - west + east - south) / 2, (north - east + west - south) / 2
    lengths = np.linalg.norm([first, second], axis=-1)
    between = np.arccos((first * second).sum(axis=-1) / lengths.prod(axis=0))
    directions = np.random.default_rng(0).uniform(0, np.pi / 8, len(pixels))
    directions = directions + np.arange(8)[:, None] * np.pi / 8
    spans = lengths[:, None] * np.cos([directions, directions - between])
    phases = _WINDOW_REACH * np.linspace(0, 1, 160) ** 1.5
    transforms = np.sinc(np.multiply.outer(phases / (2 * np.pi), spans)).prod(axis=1)
    return phases, np.sqrt((transforms**2).mean(axis=(1, 2)))
