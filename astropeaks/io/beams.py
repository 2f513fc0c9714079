"""Beam window functions, from text and FITS files."""

import re
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from astropeaks.io.fitsfile import (
    PathLike,
    existing_file,
    open_fits,
    require_complete,
    warn,
)
from astropeaks.io.limits import MAX_MULTIPOLE
from astropeaks.io.text import MULTIPOLE_NAMES, holds_fits, read_text_table

_WINDOW_NAMES = ("bl", "b_l", "b(l)", "b_ell", "temperature", "nominal", "beam", "t", "tt")
# Columns that hold B_l², as the windows of power spectra do; the first is Planck's.
_SQUARED_NAMES = ("tt_2_tt", "bl2", "bl^2", "b_l^2", "b(l)^2", "bl**2", "b_l**2", "b_l2")
# These mostly hold the square too, but HEALPix writes its pixel window so, and that is none.
_DOUBTFUL_NAMES = ("wl", "w_l", "w(l)", "w_ell")
_ALL_NAMES = (*_WINDOW_NAMES, *_SQUARED_NAMES, *_DOUBTFUL_NAMES)
_CHANNEL_EXTENSION = re.compile(r"BEAMWF_(\d{3})X\1")
# A band's centre lies within this fraction of its name: 28.4 GHz is "30".
_CHANNEL_TOLERANCE = 0.1
# Windows are normalised to about 1 at the lowest multipoles, and rise little above that.
_LARGEST_RISE = 2.0

Array = NDArray[np.float64]


def read_beam(path: PathLike, *, frequency: u.Quantity | float | None = None) -> Array:
    """Read a beam window function.

    Parameters
    ----------
    path : str or path-like
        A text file with the column B_l from l = 0, or the columns l and B_l; or a FITS table,
        such as Planck's ``Bl_T`` files and instrument models, or one written by healpy.
        Of a squared window, such as ``TT_2_TT`` in Planck's ``Wl`` files, the root is taken.
    frequency : `~astropy.units.Quantity` or float, optional
        Chooses the channel of a Planck instrument model. A number is in GHz.

    Returns
    -------
    `~numpy.ndarray`
        B_l (not its square) at l = 0, 1, 2, …, in the file's normalisation. Multipoles that
        the file skips are interpolated; those before its first take the first value.
    """
    file = existing_file(path)
    multipoles, window = _from_fits(file, frequency) if holds_fits(file) else _from_text(file)
    if window.size < 3 or not np.isfinite(window).all():
        raise ValueError(f"{file}: a beam window needs at least 3 values, all finite")
    if multipoles is not None:
        window = _on_every_multipole(multipoles, window, file)
    low = window[:3].max()
    if low <= 0 or np.abs(window).max() > _LARGEST_RISE * low or window[-1] > low:
        raise ValueError(f"{file}: not a beam window, which is positive at low l and then falls")
    return window


def _from_text(file: Path) -> tuple[Array | None, Array]:
    table = read_text_table(file)
    multipole, window = table.find(*MULTIPOLE_NAMES), table.find(*_ALL_NAMES)
    name = "" if window is None else table.names[window]
    if table.width == 1 or (multipole is None and window == 0):
        return None, _unsquared(table.numbers(0), name, file)
    multipole = multipole or 0
    if window is None:
        window = 1 if multipole == 0 else 0
    return table.multipoles(multipole), _unsquared(table.numbers(window), name, file)


def _unsquared(values: Array, name: str, file: Path) -> Array:
    if name in _DOUBTFUL_NAMES:
        warn(f"{file}: the column {name} is taken to hold the square of B_l; if not, name it B_l")
    is_squared = name in (*_SQUARED_NAMES, *_DOUBTFUL_NAMES)
    return np.sqrt(np.maximum(values, 0)) if is_squared else values


def _from_fits(file: Path, frequency: u.Quantity | float | None) -> tuple[Array | None, Array]:
    with open_fits(file) as hdus:
        require_complete(hdus, file)
        hdu = _choose_table(hdus, frequency, file)
        if hdu.size > 1000 * MAX_MULTIPOLE or ("NSIDE" in hdu.header and "ORDERING" in hdu.header):
            raise ValueError(f"{file}: holds a map or a large table, not a beam window")
        names = [name.strip().lower() for name in hdu.columns.names]
        multipole = next((names.index(n) for n in MULTIPOLE_NAMES if n in names), None)
        first = 1 if multipole == 0 and len(names) > 1 else 0
        window = next((names.index(n) for n in _ALL_NAMES if n in names), first)
        if hdu.data.field(window).dtype.kind not in "fiu":
            raise ValueError(f"{file}: column {names[window]!r} is not a beam window")
        values = np.array(hdu.data.field(window), dtype=float).ravel()
        if re.fullmatch(r"[teb]{2}_2_[teb]{2}", names[window]) and names[window] != "tt_2_tt":
            raise ValueError(f"{file}: column {names[window]!r} is no window of the intensity")
        values = _unsquared(values, names[window], file)
        if multipole is None:
            return None, values
        return np.array(hdu.data.field(multipole), dtype=float).ravel(), values


def _choose_table(
    hdus: fits.HDUList, frequency: u.Quantity | float | None, file: Path
) -> fits.BinTableHDU | fits.TableHDU:
    tables = [hdu for hdu in hdus if type(hdu) in (fits.BinTableHDU, fits.TableHDU) and hdu.size]
    if not tables:
        raise ValueError(f"{file}: holds no table, so no beam window")
    channels = {int(m[1]): hdu for hdu in tables if (m := _CHANNEL_EXTENSION.fullmatch(hdu.name))}
    if not channels:
        return next((hdu for hdu in tables if hdu.name == "TT"), tables[0])
    listed = ", ".join(map(str, channels))
    if frequency is None:
        if len(channels) > 1:
            raise ValueError(f"{file}: holds the beams of {listed} GHz; give the frequency")
        return next(iter(channels.values()))
    ghz = u.Quantity(frequency, u.GHz).value
    nearest = min(channels, key=lambda channel: abs(channel - ghz))
    if not abs(nearest - ghz) <= _CHANNEL_TOLERANCE * nearest:
        raise ValueError(f"{file}: holds the beams of {listed} GHz, and none for {ghz:g} GHz")
    return channels[nearest]


def _on_every_multipole(multipoles: Array, window: Array, file: Path) -> Array:
    order = np.argsort(multipoles)
    multipoles, window = multipoles[order], window[order]
    if not (multipoles[0] >= 0 and multipoles[-1] >= 2 and np.all(np.diff(multipoles) > 0)):
        raise ValueError(
            f"{file}: the first of several columns must be the multipole l, each value once"
        )
    if multipoles[-1] > MAX_MULTIPOLE:
        raise ValueError(f"{file}: l = {multipoles[-1]:g} is past the limit of {MAX_MULTIPOLE:,}")
    return np.interp(np.arange(int(multipoles[-1]) + 1), multipoles, window)
