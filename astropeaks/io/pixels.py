"""The pixels of an image HDU in physical units, left on disk wherever that is possible."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from astropeaks.io.fitsfile import describe_hdu, keyword, require_whole, warn
from astropeaks.io.limits import MAX_IMAGE_PIXELS, MAX_UNPACKED_PIXELS

# Keeps the temporary arrays of a pass over an image at some MiB.
_BLOCK_PIXELS = 2**20
SCALING_CARDS = ("BSCALE", "BZERO", "BLANK", "BSOFTEN", "BOFFSET")
# Pan-STARRS stores asinh magnitudes, of which this many would be 10¹² times the noise.
_LARGEST_ASINH = 30.0


def is_image(hdu: Any) -> bool:
    """Whether an HDU holds an array of pixels, of any number of axes."""
    kinds = (fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU)
    return (
        isinstance(hdu, kinds)
        and not isinstance(hdu, fits.GroupsHDU)
        and len(hdu.shape) > 0
        and min(hdu.shape) > 0
    )


def plane_shape(hdu: Any) -> tuple[int, ...]:
    """The shape without its axes of length one."""
    return tuple(length for length in hdu.shape if length > 1)


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Slices that cover an image a few rows at a time."""
    step = max(1, _BLOCK_PIXELS // shape[1])
    return (slice(start, start + step) for start in range(0, shape[0], step))


def read_pixels(
    hdus: fits.HDUList, index: int, path: Path, layer: int | None = None
) -> NDArray[Any]:
    """The 2-D array, or a `layer`, of an HDU opened unscaled: scaled, with NaN for ``BLANK``."""
    hdu, label = hdus[index], f"{path}: {describe_hdu(hdus, index)}"
    shape = plane_shape(hdu)
    if len(shape) != 2 and layer is None:
        kind = "a cube" if len(shape) > 2 else "one-dimensional,"
        raise ValueError(f"{label} is {kind} of shape {hdu.shape}; a 2-D image is needed")
    if (bits := hdu.header["BITPIX"]) not in (8, 16, 32, 64, -32, -64):
        raise ValueError(f"{label} has BITPIX = {bits}, which is no type of FITS")
    scale, zero, blank = _scaling(hdu.header, label)
    packed = isinstance(hdu, fits.CompImageHDU) or hdu.fileinfo()["file"].compression
    limit = MAX_UNPACKED_PIXELS if packed or (scale, zero) != (1, 0) else MAX_IMAGE_PIXELS
    if math.prod(shape) > limit:
        side = math.isqrt(limit)
        raise ValueError(f"{label} claims the shape {shape}, past the limit of {side}² pixels")
    require_whole(hdu, path)
    try:
        stored = hdu.data.reshape(shape)
    except MemoryError:
        raise
    except Exception as error:  # each decompressor has exceptions of its own
        raise OSError(f"{label} cannot be read: {error}") from error
    if layer is not None:
        stored, shape = stored[layer], shape[1:]
    if blank is not None and not any((stored[rows] == blank).any() for rows in row_blocks(shape)):
        blank = None
    values = stored if (scale, zero, blank) == (1, 0, None) else _scaled(stored, scale, zero, blank)
    return _linear(values, hdu.header, label)


def _linear(values: NDArray[Any], header: fits.Header, label: str) -> NDArray[Any]:
    """Undo the asinh scaling of Pan-STARRS's stacks.

    The formula is that of svn.pan-starrs.ifa.hawaii.edu/trac/ipp/wiki/asinh_compression.
    """
    soften, offset = keyword(header, "BSOFTEN"), keyword(header, "BOFFSET")
    if not (isinstance(soften, int | float) and isinstance(offset, int | float) and soften):
        return values
    if any((np.abs(values[rows]) > _LARGEST_ASINH).any() for rows in row_blocks(values.shape)):
        warn(f"{label} has BSOFTEN, but values too large for asinh; they are taken to be linear")
        return values
    pixels = np.empty(values.shape, np.result_type(values, np.float32))
    for rows in row_blocks(values.shape):
        pixels[rows] = offset + 2 * soften * np.sinh(0.4 * np.log(10) * values[rows].astype(float))
    return pixels


def _scaling(header: fits.Header, label: str) -> tuple[float, float, int | None]:
    scale, zero, blank = (keyword(header, name) for name in ("BSCALE", "BZERO", "BLANK"))
    try:
        scale, zero = float(1 if scale is None else scale), float(zero or 0)
    except ValueError:
        raise ValueError(f"{label} has BSCALE = {scale!r}, BZERO = {zero!r}: not numbers") from None
    # The standard gives BLANK a meaning only for integers.
    return scale, zero, blank if header["BITPIX"] > 0 and isinstance(blank, int) else None


def _scaled(stored: NDArray[Any], scale: float, zero: float, blank: int | None) -> NDArray[Any]:
    size = stored.dtype.itemsize
    if stored.dtype.kind == "i" and (scale, zero, blank) == (1, 2 ** (8 * size - 1), None):
        unsigned = stored.astype(f"u{size}")
        unsigned ^= unsigned.dtype.type(int(zero))
        return unsigned
    # Single precision must still resolve one step of the integers on top of the offset.
    is_short = size <= 2 and abs(zero) <= 2**17 * abs(scale)
    pixels = np.empty(stored.shape, np.float32 if is_short else np.float64)
    for rows in row_blocks(stored.shape):
        pixels[rows] = stored[rows].astype(np.float64) * scale + zero
        if blank is not None:
            pixels[rows][stored[rows] == blank] = np.nan
    return pixels
