"""Unpack what a user passes as an image, without copying or changing it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import NDData
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from astropeaks.detection.stokes import check_polarization, u_sign
from astropeaks.engine import Image, has_mosaic, without_mosaic
from astropeaks.io.planes.quality import Flags, Rule

_MOSAIC = "The pixels form a 2 by 2 colour mosaic; its four skies and gains were made equal."


@dataclass(frozen=True)
class StokesPlane:
    """Q or U, and the factor that gives it the unit of I and the IAU's convention."""

    image: Image
    factor: float


@dataclass(frozen=True)
class Observation:
    """An image with what is known about it."""

    image: Image
    unit: u.UnitBase | None
    wcs: Any
    header: Mapping[str, Any]
    relative_error: bool  # the errors give only the pattern of the noise, as weights do
    stokes: tuple[StokesPlane, ...] = ()  # Q and U, if they are to be measured
    notes: tuple[str, ...] = ()
    flags: tuple[Flags, ...] = ()  # the planes of a file that are behind its part of the mask
    given_mask: Any = None  # the part that was passed beside the image
    file_errors: bool = False  # whether the errors are a file's, and not the user's
    trusts_gain: bool = True  # False once the pixels have contradicted the header's gain

    def factor_of(self, setting: Any, name: str) -> float:
        """Return what takes a setting to the image's unit; a plain number is taken to be in it."""
        is_plain = not isinstance(setting, u.Quantity)
        return 1.0 if is_plain else _conversion(setting.unit, self.unit, name)

    @property
    def sparse(self) -> tuple[slice, ...]:
        """The index of an even sample of the pixels."""
        return tuple(slice(None, None, 1 + size // 128) for size in self.image.data.shape)

    def pixels(self, key: Any) -> tuple[NDArray, NDArray]:
        """Return a part of the image, and which of its pixels are unmasked and finite."""
        return self.image.pixels(key)

    def without(self, mask: Any) -> "Observation":
        """Return it with more pixels masked."""
        image, added = self.image, _union([mask], self.image.data.shape)
        image = replace(image, mask=_joined(image.mask, added))
        return replace(self, image=image, given_mask=_joined(self.given_mask, added))

    def with_flags(self, flags: tuple[Flags, ...]) -> "Observation":
        """Return it without the masking that only the old rules of its file's flags asked for."""
        old, new = (
            _joined(*(_Derived(partial(Rule.rejects, f.rule), f.values) for f in planes))
            for planes in (self.flags, flags)
        )
        kept = _joined(new, self.given_mask)

        def freed(image: Image) -> Image:
            mask: Any = _Derived(_released, image.mask, old, kept)
            return replace(image, mask=mask)

        return replace(self._with_images(freed), flags=flags)

    def without_errors(self) -> "Observation":
        """Return it with no errors. The pixels that had none stay masked."""
        unknown = _Derived(_not_finite, self.image.error)
        return self._with_images(lambda i: replace(i, mask=_joined(i.mask, unknown), error=None))

    def _with_images(self, change: Callable[[Image], Image]) -> "Observation":
        stokes = tuple(replace(plane, image=change(plane.image)) for plane in self.stokes)
        return replace(self, image=change(self.image), stokes=stokes)

    def windows(self, shape: tuple[int, ...]) -> "Observation":
        """Return a view in which a pixel's index gives the window that starts there."""
        parts = (self.image.data, self.image.mask, self.image.error)
        return replace(self, image=Image(*(_windows(part, shape) for part in parts)))


class _Derived:
    """An array that is worked out a part at a time, so that a huge image is never copied."""

    def __init__(self, function: Callable[..., NDArray], *arrays: Any) -> None:
        self.function, self.arrays = function, arrays

    def __getitem__(self, key: Any) -> NDArray:
        return self.function(*(array[key] for array in self.arrays))


def _windows(array: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(array, _Derived):
        return _Derived(array.function, *(_windows(part, shape) for part in array.arrays))
    return None if array is None else sliding_window_view(array, shape)


def unpack(
    data: Any, mask: Any, error: Any, wcs: Any, polarization: bool | str = False
) -> Observation:
    """Gather the pixels, masks, errors, unit, WCS and header; with `polarization`, Q and U too."""
    check_polarization(polarization)
    if not polarization:
        return _unpack(data, mask, error, wcs)
    first, *others = _layers(data)
    seen = _unpack(first, _layer(mask, 0), _layer(error, 0), wcs)
    sign, note = u_sign(polarization, seen.header, "IAU")
    planes = []
    for index, layer, factor in zip((1, 2), others, (1.0, sign), strict=True):
        own = _unpack(layer, _layer(mask, index), None, None)
        if own.image.data.shape != seen.image.data.shape:
            shapes = seen.image.data.shape, own.image.data.shape
            raise ValueError("I has shape {}, but Q or U has shape {}".format(*shapes))
        image = Image(own.image.data, _joined(own.image.mask, seen.image.mask), seen.image.error)
        scale = 1.0 if own.unit is None else _conversion(own.unit, seen.unit, "Q, U")
        planes.append(StokesPlane(image, factor * scale))
    return replace(seen, stokes=tuple(planes), notes=(note,))


def _layers(data: Any) -> list[Any]:
    """Return I, Q and U from a file's image, a list or a cube."""
    if getattr(data, "stokes", None):
        return [data, *data.stokes]
    if isinstance(data, list | tuple) and len(data) == 3:
        return list(data)
    shape = np.shape(data.data if isinstance(data, NDData) else data)
    if len(shape) != 3 or shape[0] != 3:
        raise ValueError(
            "polarization needs I, Q and U, as a cube of shape (3, ny, nx); "
            f"this image has shape {shape}, and no Q and U"
        )
    if not isinstance(data, NDData):
        return list(data)
    parts = {"unit": data.unit, "meta": data.meta, "wcs": data.wcs}
    noise = _layer(data.uncertainty, 0)
    return [NDData(data.data[n], noise, _layer(data.mask, n), **parts) for n in range(3)]


def _layer(array: Any, index: int) -> Any:
    """Return one layer of a mask or of errors, if they have one for each of I, Q and U."""
    return array[index] if np.ndim(getattr(array, "array", array)) == 3 else array


def _unpack(data: Any, mask: Any, error: Any, wcs: Any) -> Observation:
    masks, unit, uncertainty = [mask], None, None
    header: Mapping[str, Any] = {}
    flags, file_errors = getattr(data, "file_flags", ()), error is None and _has_file_errors(data)
    if isinstance(data, NDData):
        masks.append(data.mask)
        unit, header, uncertainty = data.unit, data.meta or {}, data.uncertainty
        wcs, data = data.wcs if wcs is None else wcs, data.data
    if hasattr(data, "unmasked"):  # astropy's Masked
        masks.append(data.mask)
        data = data.unmasked
    if isinstance(data, np.ma.MaskedArray):
        masks.append(data.mask)
        data = data.data
    if isinstance(data, u.Quantity):
        unit, data = data.unit, data.value
    pixels = _pixels(data)
    unit = None if unit == u.dimensionless_unscaled else unit
    error = uncertainty if error is None else error
    image = Image(pixels, _union(masks, pixels.shape), _rms(error, pixels.shape, unit))
    seen = Observation(image, unit, _sky(wcs), header, getattr(error, "relative", False))
    seen = replace(seen, flags=flags, given_mask=_union([mask], pixels.shape))
    seen = replace(seen, file_errors=file_errors)
    if (header.get("BAYERPAT") and min(pixels.shape) > 1) or has_mosaic(image):
        # The copy has NaN under the mask, so no pixel could be given back.
        flags = tuple(plane for plane in flags if not plane.rule.is_guess)
        return replace(seen, image=without_mosaic(image), notes=(_MOSAIC,), flags=flags)
    return seen


def _has_file_errors(data: Any) -> bool:
    """Say whether an image has the errors that were read with it, or a part of them."""
    read = getattr(data, "file_errors", None)
    if read is None or data.uncertainty is None:
        return False
    return np.may_share_memory(read, data.uncertainty.array)


def _pixels(data: Any) -> NDArray:
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"data must be an image; read {data} with astropeaks.io.read_image first")
    pixels = np.asarray(data)
    if pixels.dtype.kind not in "fiub":
        what = f"of type {pixels.dtype}" if pixels.ndim else f"a {type(data).__name__}"
        raise TypeError(f"data must be an array of real numbers, not {what}")
    if pixels.ndim != 2 or pixels.size == 0:
        hint = "; I, Q and U need polarization=True" * (pixels.ndim == 3 and len(pixels) == 3)
        raise ValueError(
            f"data must be a 2-D image with pixels in it, not of shape {pixels.shape}{hint}"
        )
    return pixels


def _union(masks: list[Any], shape: tuple[int, ...]) -> Any:
    arrays = []
    for mask in masks:
        if mask is None:
            continue
        mask = np.asarray(mask)
        if mask.dtype.kind not in "fiub":
            raise TypeError(f"mask must be boolean, not of type {mask.dtype}")
        if mask.shape not in (shape, ()):
            raise ValueError(f"mask has shape {mask.shape}, but data has shape {shape}")
        if mask.ndim or mask:
            arrays.append(np.broadcast_to(mask, shape))
    return _Derived(_any, *arrays) if arrays else None


def _joined(*masks: Any) -> Any:
    """Return the union of those masks that are not None, or None."""
    present = [mask for mask in masks if mask is not None]
    return _Derived(_any, *present) if present else None


def _not_finite(values: NDArray) -> NDArray:
    return ~np.isfinite(values)


def _released(mask: NDArray, released: NDArray, kept: NDArray) -> NDArray:
    return mask & (kept | ~released)


def _any(*masks: NDArray) -> NDArray:
    return np.logical_or.reduce([mask.astype(bool, copy=False) for mask in masks])


def _rms(error: Any, shape: tuple[int, ...], unit: u.UnitBase | None) -> Any:
    if error is None:
        return None
    kind = getattr(error, "uncertainty_type", "std")
    if kind not in ("std", "var", "ivar", "unknown"):
        raise TypeError(f"error must be an rms, a variance or its inverse, not {kind!r}")
    power = {"var": 0.5, "ivar": -0.5}.get(kind, 1.0)
    own_unit = getattr(error, "unit", None)
    factor = 1.0 if own_unit is None else _conversion(own_unit**power, unit, "error")
    array = getattr(error, "array", getattr(error, "value", error))
    array, hidden = np.asarray(array), np.asarray(getattr(array, "mask", False))
    if array.dtype.kind not in "fiu":
        raise TypeError(f"error must be an array of real numbers, not of type {array.dtype}")
    if array.shape not in (shape, ()):
        raise ValueError(f"error has shape {array.shape}, but data has shape {shape}")
    parts = (array, hidden) if hidden.any() else (array,)
    return _Derived(partial(_to_rms, power, factor), *(np.broadcast_to(p, shape) for p in parts))


def _to_rms(power: float, factor: float, values: NDArray, hidden: NDArray | None = None) -> NDArray:
    if hidden is not None:
        values = np.where(hidden, np.nan, values)
    if power == 1 and factor == 1:
        return values
    # A weight of zero becomes an infinite error, and so is masked.
    with np.errstate(all="ignore"):
        return values.astype(float) ** power * factor


def _conversion(given: u.UnitBase, wanted: u.UnitBase | None, name: str) -> float:
    try:
        return float(given.to(wanted or u.dimensionless_unscaled))
    except (u.UnitsError, ValueError):
        have = "none" if wanted is None else f"'{wanted}'"
        message = f"{name} and data must have the same units: {name} has '{given}', data has {have}"
        raise u.UnitsError(message) from None


def _sky(wcs: Any) -> Any:
    """Return the WCS if it leads to the sky, else None."""
    if wcs is None:
        return None
    if not hasattr(wcs, "pixel_to_world"):
        raise TypeError(f"wcs must be an astropy WCS, not {type(wcs).__name__}")
    if hasattr(wcs, "has_celestial"):
        # The image's axes are the first two, whatever else the WCS has.
        on_sky = wcs.has_celestial and {wcs.wcs.lng, wcs.wcs.lat} == {0, 1}
        return (wcs if wcs.naxis == 2 else wcs.celestial) if on_sky else None
    return wcs
