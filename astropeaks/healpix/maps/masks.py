"""Masks on the sphere: from the user's at any nside, and of the sources found."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.pixels import (
    healpy,
    is_power_of_two,
    nside_of,
    pixel_at,
    pixel_vectors,
)
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import run_indices, whole_rings
from astropeaks.io.maps import SkyMap, read_map

Mask = NDArray[np.bool_]

# An apodised mask keeps the sky where it passes more than half of it.
_KEEP_ABOVE = 0.5
# Pixels converted at once: their indices and vectors then take tens of megabytes.
_CHUNK = 2**20


def excluded_pixels(
    mask: Any, nside: int, nest: bool, frame: str, like: tuple[bool, str] | None = None
) -> Mask:
    """The user's mask on the pixels of a map.

    An array is True where the sky is excluded, and has the ordering and frame ``like``, by default
    the map's. A file, or what `read_map` made of one, is 1 where the sky is kept, and states
    its own.
    """
    if isinstance(mask, str | os.PathLike):
        mask = read_map(mask)
    if isinstance(mask, SkyMap):
        turn = None if mask.frame in (None, frame) else rotation(frame, mask.frame)
        return _regrade(~(mask.values > _KEEP_ABOVE), mask.nest, nside, nest, turn)
    mask = np.ma.filled(mask, True) if np.ma.isMaskedArray(mask) else np.asarray(mask)
    if mask.dtype != bool:
        raise TypeError(
            f"mask must be boolean, True where excluded, not {mask.dtype}; "
            "for a survey's mask, where 1 means keep, pass mask == 0"
        )
    if mask.ndim != 1:
        raise ValueError(f"mask must be one HEALPix map, but has shape {mask.shape}")
    own_nest, own_frame = like or (nest, frame)
    turn = None if own_frame == frame else rotation(frame, own_frame)
    return _regrade(mask, own_nest, nside, nest, turn)


def _regrade(mask: Mask, mask_nest: bool, nside: int, nest: bool, turn: Floats | None) -> Mask:
    """Change a mask's pixels. A coarse pixel is excluded if any part of it was."""
    own = nside_of(mask.size, mask_nest, "the mask")
    if turn is None and (own, mask_nest) == (nside, nest):
        return mask
    if turn is None and is_power_of_two(own) and is_power_of_two(nside):
        mask = mask if mask_nest else _reorder(mask, own, to_nest=True)
        if own > nside:
            mask = np.asarray(mask.reshape(12 * nside**2, -1).any(axis=1))
        else:
            mask = np.repeat(mask, (nside // own) ** 2)
        return mask if nest else _reorder(mask, nside, to_nest=False)
    turn = np.eye(3) if turn is None else turn
    result = np.empty(12 * nside**2, bool)
    for pixels in _chunks(result.size):
        result[pixels] = mask[pixel_at(own, pixel_vectors(nside, pixels, nest) @ turn.T, mask_nest)]
    if own > nside:
        for pixels in _chunks(mask.size):
            centres = pixel_vectors(own, pixels[mask[pixels]], mask_nest)
            result[pixel_at(nside, centres @ turn, nest)] = True
    return result


def _chunks(size: int) -> Iterator[NDArray[np.int64]]:
    return (np.arange(start, min(start + _CHUNK, size)) for start in range(0, size, _CHUNK))


def _reorder(mask: Mask, nside: int, *, to_nest: bool) -> Mask:
    result = np.empty_like(mask)
    start, rings = 0, max(_CHUNK // (4 * nside), 1)
    for ring in range(1, 4 * nside, rings):
        nested = run_indices(nside, whole_rings(nside, ring, min(ring + rings, 4 * nside)), True)
        ringed = slice(start, start + nested.size)
        start = ringed.stop
        if to_nest:
            result[nested] = mask[ringed]
        else:
            result[ringed] = mask[nested]
    return result


def disc_mask(nside: int, nest: bool, centres: Floats, radii: Floats) -> Mask:
    """True in the pixel of each centre, and in those whose own centre is within its radius."""
    mask = np.zeros(12 * nside**2, bool)
    mask[pixel_at(nside, centres, nest)] = True
    for centre, radius in zip(centres, radii, strict=True):
        mask[healpy().query_disc(nside, centre, radius, nest=nest)] = True
    return mask
