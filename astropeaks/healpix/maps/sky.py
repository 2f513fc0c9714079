"""A HEALPix map, from any of the forms in which users have one."""

import os
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.healpix.geometry.frames import frame_name
from astropeaks.healpix.geometry.pixels import nside_of
from astropeaks.healpix.geometry.rings import run_indices, whole_rings
from astropeaks.healpix.maps.filling import fill_value
from astropeaks.healpix.maps.masks import Mask, excluded_pixels
from astropeaks.io.maps import SkyMap, read_map

UNSEEN = -1.6375e30
# UNSEEN changes in its eighth digit on passing through float32.
_UNSEEN_TOLERANCE = 1e-5
# So many rings cross any part of the sky that is large enough to matter.
_SAMPLE_RINGS = 96
# Pixels copied at once, whose indices then take 8 MB.
_CHUNK = 2**20

Pixels = tuple[np.ndarray, np.ndarray | None]
"""The values of some pixels, NaN where unusable, and their variances."""


@dataclass(frozen=True, eq=False)
class Sky:
    """A map and what is known about it. The arrays are the user's own: nothing writes to them.

    Attributes
    ----------
    values : ndarray
        One value a pixel.
    missing, excluded : ndarray or None
        The mask of a masked array, and the user's mask.
    variance, hits : ndarray or None
        The noise of each pixel, as a variance in ``variance_scale`` times ``unit`` squared or
        as a number of observations. At most one is given.
    file : SkyMap or None
        The file that the map came from.
    fill : float or None
        A constant that stands for missing sky.
    """

    values: np.ndarray
    nside: int
    nest: bool
    frame: str
    unit: u.UnitBase | None
    temperature: str | None
    missing: Mask | None
    excluded: Mask | None
    variance: np.ndarray | None
    variance_scale: float
    hits: np.ndarray | None
    file: SkyMap | None
    notes: tuple[str, ...]
    fill: float | None = None

    def along_rings(self, first: int, last: int) -> np.ndarray:
        """The values of evenly spaced rings from ``first`` to ``last``, one ring after another."""
        rings = np.unique(np.linspace(first, last, _SAMPLE_RINGS).astype(int))
        runs = np.concatenate([whole_rings(self.nside, ring, ring + 1) for ring in rings])
        return self.take(run_indices(self.nside, runs, self.nest))[0]

    def take(self, pixels: NDArray[np.int64]) -> Pixels:
        """Copies of the values at ``pixels``, NaN where unusable, and of their variances."""
        values = _floats(self.values[pixels])
        bad = ~np.isfinite(values)
        if values.size and not values.min() > UNSEEN / 2:
            bad |= abs(values - UNSEEN) < -UNSEEN * _UNSEEN_TOLERANCE
        if self.fill is not None:
            bad |= values == self.fill
        for mask in (self.missing, self.excluded):
            if mask is not None:
                bad |= mask[pixels]
        variance = self._variance(pixels)
        if variance is not None:
            bad |= ~((variance > 0) & (variance < np.inf))
            variance[bad] = np.nan
        values[bad] = np.nan
        return values, variance

    def copied(self) -> np.ndarray:
        """All the values as floats, NaN where the map itself has none, whatever the user's mask."""
        values, bare = (
            np.empty(self.values.size, _floats(self.values[:1]).dtype),
            replace(self, excluded=None),
        )
        for start in range(0, values.size, _CHUNK):
            values[start : start + _CHUNK] = bare.take(
                np.arange(start, min(start + _CHUNK, values.size))
            )[0]
        return values

    def _variance(self, pixels: NDArray[np.int64]) -> np.ndarray | None:
        if self.variance is not None:
            return _floats(self.variance[pixels]) * self.variance_scale
        if self.hits is not None:
            with np.errstate(divide="ignore"):
                return 1 / _floats(self.hits[pixels])
        return None


def _floats(values: np.ndarray) -> np.ndarray:
    """Native floats that hold the values exactly."""
    return values.astype(np.float32 if np.can_cast(values.dtype, "f4") else float, copy=False)


def as_sky(
    sky: Any,
    *,
    nest: bool | None = None,
    frame: Any = None,
    mask: Any = None,
    variance: Any = None,
    hits: Any = None,
    column: str | int | None = None,
    temperature: str | None = None,
) -> Sky:
    """Gather an array, a Quantity, a `SkyMap` or a file, and its description, as a `Sky`."""
    if isinstance(sky, str | os.PathLike):
        sky = read_map(sky, column=column)
    elif column is not None:
        raise ValueError(f"column={column!r} chooses from a file, but the map is not a file name")
    if variance is not None and hits is not None:
        raise ValueError("give variance or hits, not both")
    if temperature not in (None, "cmb", "rj"):
        raise ValueError(f"temperature must be 'cmb' or 'rj', not {temperature!r}")
    if not isinstance(nest, bool | np.bool_ | None):
        raise TypeError(f"nest must be True or False, not {nest!r}")
    file = sky if isinstance(sky, SkyMap) else None
    values, unit, missing = _unwrap(file.values if file else sky, "the map")
    notes = list(file.notes) if file else []
    frame = None if frame is None else frame_name(frame)
    if file:
        nest = _settle("nest", nest, file.nest, notes)
        frame = _settle("frame", frame, file.frame, notes)
        temperature = _settle("temperature", temperature, file.temperature, notes)
        unit = file.unit
        if variance is None and hits is None and _tells_noise(file):
            variance, hits = file.variance, file.hits
    if nest is None:
        notes.append("The ordering was taken to be RING.")
    if frame is None:
        notes.append("The frame was taken to be Galactic.")
    nest, frame = bool(nest), frame or "galactic"
    nside = nside_of(values.size, nest)
    variance, variance_unit = _noise_map(variance, "variance", values.size)
    gathered = Sky(
        values=values,
        nside=nside,
        nest=nest,
        frame=frame,
        unit=unit,
        temperature=temperature,
        missing=missing,
        excluded=None if mask is None else excluded_pixels(mask, nside, nest, frame),
        variance=variance,
        variance_scale=_variance_scale(variance_unit, unit),
        hits=_noise_map(hits, "hits", values.size)[0],
        file=file,
        notes=tuple(notes),
    )
    if (fill := fill_value(gathered.along_rings(1, 4 * nside - 1))) is None:
        return gathered
    note = f"Pixels that are exactly {fill:g} were taken to be masked."
    return replace(gathered, fill=fill, notes=(*notes, note))


def _settle(name: str, given: Any, stated: Any, notes: list[str]) -> Any:
    """The user's word over the file's, with a note if they differ."""
    if given is not None and stated is not None and given != stated:
        notes.append(f"{name}={given!r} was used, although the file says {stated!r}.")
    return stated if given is None else given


def _tells_noise(file: SkyMap) -> bool:
    """Whether a file's noise column was filled in: some hold only zeros, as placeholders."""
    noise = file.hits if file.variance is None else file.variance
    return noise is not None and bool(np.fmax.reduce(noise) > 0)


def _unwrap(data: Any, name: str) -> tuple[np.ndarray, u.UnitBase | None, Mask | None]:
    """The plain array, the unit and the mask of an array-like, without copying."""
    unit = getattr(data, "unit", None) or getattr(getattr(data, "data", None), "unit", None)
    mask = getattr(data, "mask", False)
    values = np.asarray(getattr(data, "unmasked", data))
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}")
    if values.ndim != 1:
        hint = "; I, Q and U need polarization=True" * (values.ndim == 2 and len(values) == 3)
        raise ValueError(
            f"{name} must be one row of HEALPix pixels, but has shape {values.shape}{hint}"
        )
    return values, unit, np.asarray(mask, bool) if np.ndim(mask) == 1 else None


def _noise_map(data: Any, name: str, size: int) -> tuple[np.ndarray | None, u.UnitBase | None]:
    if data is None:
        return None, None
    values, unit, mask = _unwrap(data, name)
    if values.size != size:
        raise ValueError(f"{name} has {values.size:,} values, but the map has {size:,}")
    return (values if mask is None else np.where(mask, np.nan, values)), unit


def _variance_scale(variance_unit: u.UnitBase | None, unit: u.UnitBase | None) -> float:
    if variance_unit is None:
        return 1.0
    if unit is None or not variance_unit.is_equivalent(unit**2):
        raise ValueError(
            f"a variance in {variance_unit} does not suit a map in {unit or 'no unit'}"
        )
    return float(variance_unit.to(unit**2))
