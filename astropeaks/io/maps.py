"""HEALPix maps, as Planck, WMAP and healpy write them."""

from dataclasses import dataclass, field
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from astropeaks.io import fitsfile
from astropeaks.io.fitsfile import HduKey, PathLike, keyword, warn
from astropeaks.io.maptable import column_names, find_layout, has_healpix_cards, read_columns
from astropeaks.io.units import header_unit, parse_unit

_INTENSITY_NAMES = ("I_STOKES", "TEMPERATURE", "I", "T", "INTENSITY", "SIGNAL")
_STOKES_ENDINGS = ("_STOKES", "_POLARISATION", "_POLARIZATION", "", "-POLARISATION", "_POL")
_HIT_NAMES = ("HITS", "N_OBS", "NOBS", "N_HITS", "NHITS", "HIT")
# The power of the standard deviation that a column of each name holds.
_NOISE_POWERS = {"VARIANCE": 2, "VAR": 2, "COV": 2, "IVAR": -2} | dict.fromkeys(
    ("ERROR", "ERR", "SERROR", "SIGMA", "RMS"), 1
)
_FRAMES = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "icrs": ("C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "barycentricmeanecliptic": ("E", "ECL", "ECLIPTIC"),
}


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A HEALPix map, and what its file says about it.

    Attributes
    ----------
    values : `~numpy.ndarray`
        One value for each pixel of the sky, in the file's ordering; NaN where there is none.
    nest : bool
        True for NESTED ordering, False for RING.
    nside : int
        The resolution: the sky has 12·nside² pixels.
    frame : str or None
        The name of an astropy frame; None if the file does not say.
    unit : `~astropy.units.UnitBase` or None
        The unit of ``values``.
    temperature : {"cmb", "rj", None}
        Whether the unit names a thermodynamic or a Rayleigh-Jeans temperature.
    variance : `~numpy.ndarray` or None
        The noise variance of each pixel, in ``unit`` squared.
    hits : `~numpy.ndarray` or None
        The number of observations of each pixel; read only if the file has no variance.
    header : `~astropy.io.fits.Header`
        The table's cards, followed by those of the primary header.
    path : `~pathlib.Path`
        The file.
    column : str
        The name of the column that was read.
    notes : tuple of str
        What was chosen or assumed.
    hdu : int or None
        The index of the table in its file.
    """

    values: NDArray[np.floating]
    nest: bool
    nside: int
    frame: str | None
    unit: u.UnitBase | None
    temperature: str | None
    variance: NDArray[np.floating] | None
    hits: NDArray[np.floating] | None
    header: fits.Header = field(repr=False)
    path: Path
    column: str
    notes: tuple[str, ...]
    hdu: int | None = None


def read_map(
    path: PathLike,
    *,
    column: str | int | None = None,
    hdu: HduKey | None = None,
    noise: bool = True,
) -> SkyMap:
    """Read one column of a HEALPix file, with its variance or hit count if the file has one.

    Parameters
    ----------
    path : str or path-like
        A FITS file, compressed or not, of the whole sky or a part of it.
    column : str or int, optional
        A name in any letter case, or a number from 0 that does not count a partial map's pixel
        column. By default the intensity, or else the first column.
    hdu : int, str or (str, int), optional
        The table to read. By default the first HEALPix table.
    noise : bool, optional
        Whether to read the variance or the hit count.

    Returns
    -------
    SkyMap
        Only the columns in it are held in memory.
    """
    file = fitsfile.existing_file(path)
    with fitsfile.open_fits(file, memmap=False) as hdus:
        index = _choose_table(hdus, hdu, file)
        table, (header, _) = hdus[index], fitsfile.merged_header(hdus, index)
        layout, names = find_layout(table, header, file), column_names(table)
        signal = _choose_column(names, column, int(layout.partial), file)
        beside, power = _noise_column(names, signal) if noise else (None, 0)
        wanted = [signal] if beside is None else [signal, beside]
        values, *others = read_columns(table, wanted, layout, keyword(header, "BAD_DATA"), file)
        notes = [f"Read column {names[signal]} of {fitsfile.describe_hdu(hdus, index)}."]
    notes += layout.notes
    unit, temperature = header_unit(keyword(header, f"TUNIT{signal + 1}", "BUNIT"), file)
    variance = hits = None
    if beside is not None and power:
        variance = _as_variance(others[0], power, header, beside, unit, file)
    elif beside is not None:
        hits = others[0]
    if beside is not None and (variance is not None or hits is not None):
        notes.append(f"The noise follows column {names[beside]}.")
    return SkyMap(
        values=values,
        nest=layout.nest,
        nside=layout.nside,
        frame=_frame(header, file),
        unit=unit,
        temperature=temperature,
        variance=variance,
        hits=hits,
        header=header,
        path=file,
        column=names[signal],
        notes=tuple(notes),
        hdu=index,
    )


def read_polarization(intensity: SkyMap) -> tuple[list[SkyMap], list[float]]:
    """Read the Q and U beside a map, and the factors that give them the unit of its column."""
    header, count = intensity.header, intensity.header["TFIELDS"]
    names = [str(keyword(header, f"TTYPE{i + 1}")).upper() for i in range(count)]
    # Planck pairs I_STOKES_INP with Q_STOKES_INP, and so on.
    variant = intensity.column.removeprefix("I_STOKES") if "I_STOKES" in intensity.column else ""
    wanted = [
        next((name for end in _STOKES_ENDINGS if (name := stokes + end + variant) in names), None)
        for stokes in "QU"
    ]
    if None in wanted:
        raise ValueError(
            f"{intensity.path}: polarization needs Q and U, and the map has only {', '.join(names)}"
        )
    noise = intensity.variance is not None or intensity.hits is not None
    maps = [read_map(intensity.path, column=c, hdu=intensity.hdu, noise=noise) for c in wanted]
    own, _ = parse_unit(keyword(header, f"TUNIT{names.index(intensity.column) + 1}", "BUNIT"))
    return maps, [1.0 if own is None or m.unit is None else float(m.unit.to(own)) for m in maps]


def _choose_table(hdus: fits.HDUList, key: HduKey | None, file: Path) -> int:
    tables = [i for i, hdu in enumerate(hdus) if type(hdu) is fits.BinTableHDU]
    if key is not None:
        index = fitsfile.find_hdu(hdus, key, file)
        if index not in tables:
            raise ValueError(f"{file}: {fitsfile.describe_hdu(hdus, index)} is not a HEALPix table")
        return index
    if not tables:
        fitsfile.require_complete(hdus, file)
        raise ValueError(f"{file}: holds no binary table, so no HEALPix map")
    return next((i for i in tables if has_healpix_cards(hdus[i].header)), tables[0])


def _choose_column(names: list[str], column: str | int | None, first: int, file: Path) -> int:
    choices = names[first:]
    if not choices:
        raise ValueError(f"{file}: the partial map has pixel numbers but no values")
    if column is None:
        return next((names.index(name) for name in _INTENSITY_NAMES if name in choices), first)
    if isinstance(column, str) and column.strip().upper() in choices:
        return names.index(column.strip().upper())
    if isinstance(column, int | np.integer) and 0 <= column < len(choices):
        return first + int(column)
    raise ValueError(f"{file}: no column {column!r}; the map has {', '.join(choices)}")


def _noise_column(names: list[str], signal: int) -> tuple[int | None, int]:
    """The column of the signal's noise, and the power of σ in it: 0 for a hit count."""
    name = names[signal]
    is_intensity = name in _INTENSITY_NAMES
    stokes = "I" if is_intensity else name.removesuffix("_STOKES").removesuffix("_POLARISATION")
    powers = {f"{stokes * 2}_COV": 2}
    for prefix in (f"{name}_", f"{stokes}_", *([""] if is_intensity or signal == 0 else [])):
        powers |= {prefix + suffix: power for suffix, power in _NOISE_POWERS.items()}
    powers |= dict.fromkeys(_HIT_NAMES, 0)
    found = next((other for other in powers if other in names and other != name), None)
    return (None, 0) if found is None else (names.index(found), powers[found])


def _as_variance(
    noise: NDArray[np.floating],
    power: int,
    header: fits.Header,
    index: int,
    unit: u.UnitBase | None,
    file: Path,
) -> NDArray[np.floating] | None:
    """Turn a noise column into a variance in the map's unit squared, in place."""
    own_unit, _ = parse_unit(keyword(header, f"TUNIT{index + 1}"))
    if power != 2:
        noise[noise <= 0] = np.nan
        noise **= 2 // power
    # healpy writes the map's unit on every column, whatever the column holds.
    if unit is None or own_unit is None or own_unit == unit:
        return noise
    try:
        noise *= (own_unit ** (2 // power)).to(unit**2)
    except u.UnitsError:
        warn(f"{file}: noise in {own_unit} does not suit a map in {unit}, and is left out")
        return None
    return noise


def _frame(header: fits.Header, file: Path) -> str | None:
    text = keyword(header, "COORDSYS", "SKYCOORD")
    for frame, spellings in _FRAMES.items():
        if str(text).upper() in spellings:
            return frame
    if text is not None and str(text).lower() != "unknown":
        warn(f"{file}: the coordinate system {text!r} is not understood")
    return None
