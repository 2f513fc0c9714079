"""Choose the columns of a list that hold its positions, and read them as the file defines them."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import ICRS, Angle, Galactic, SkyCoord
from numpy.typing import NDArray

from astropeaks.io import text
from astropeaks.io.fitsfile import PathLike, existing_file, warn
from astropeaks.io.positions import plain, tables
from astropeaks.io.positions.columns import (
    DEC,
    PIXELS,
    RA,
    Column,
    Listing,
    frame_in,
    suffix_of,
    unit_in,
)

_GALACTIC = ("glon _glon l gal_l gal_lon", "glat _glat b gal_b gal_lat")
_FRAME_WORDS = re.compile(
    r"(?<![a-z])(?:icrs|fk[45]|b19[05]0(?![\d+-])|j2000|equinox\W+[bj]?\d{4})"
)
# Angles in several columns, as the journals' tables have them.
_FIELDS = (
    "rah ra_h", "ram ra_m", "ras ra_s", "ded decd dec_d", "dem decm dec_m", "des decs dec_s"
)  # fmt: skip


def read_positions(path: PathLike) -> NDArray[np.float64] | SkyCoord:
    """Read a list of positions.

    Parameters
    ----------
    path : str or path-like
        Plain text, or a FITS, VOTable, ECSV, IPAC, SExtractor, DAOPHOT or machine-readable table,
        of any name and perhaps compressed. It has columns for the right ascension and declination,
        for ``glon`` and ``glat``, or for ``x`` and ``y`` (pixels from 0), preferred in that order.
        The frame, equinox and unit that the file states are used; by default ICRS, and degrees or
        sexagesimal hours. Two columns of numbers without names are x and y.

    Returns
    -------
    `~numpy.ndarray` or `~astropy.coordinates.SkyCoord`
        Pixel positions (x, y) from 0, of shape (N, 2), or sky positions. NaN where a table has
        no value.
    """
    file = existing_file(path)
    for listing in _listings(file):
        if isinstance(listing, SkyCoord):
            return listing
        for read in (_from_fields, _equatorial, _galactic, _pixels):
            if (positions := read(listing, file)) is not None:
                return positions
    raise ValueError(f"{file}: needs columns named x and y, ra and dec, or glon and glat")


def _listings(file: Path) -> Iterator[Listing | SkyCoord]:
    """The tables of a file, or the ways to read its one, by its content."""
    if text.holds_fits(file):
        yield from tables.from_fits(file)
        return
    content = text.read_bytes(file)
    lines = text.decode(content, file)
    if re.search("<VOTABLE", lines[:10_000], re.I):
        yield from tables.from_votable(content, file)
    elif lines.startswith("# Region file"):
        raise ValueError(f"{file}: regions are not read; save them from DS9 as a list of x and y")
    elif name := tables.text_format(lines):
        yield tables.from_text(lines, name, file)
    else:
        yield from plain.readings(lines, file)


def _equatorial(listing: Listing, file: Path) -> SkyCoord | None:
    pair = _equatorial_pair(listing)
    if pair is None:
        return None
    longitude = _angles(pair[0], u.hourangle, listing, file)
    latitude = _angles(pair[1], u.deg, listing, file)
    return _on_sky(longitude, latitude, _frame(pair, listing, file), file)


def _equatorial_pair(listing: Listing) -> tuple[Column, Column] | None:
    """By name, those that need no conversion first; or else by their content descriptors."""
    ras, decs = ([c for c in listing.columns if name.fullmatch(c.name)] for name in (RA, DEC))
    if not (ras and decs):
        ras, decs = (
            sorted(
                (c for c in listing.columns if re.match(rf"pos[._]eq[._]{axis}", c.ucd)),
                key=lambda column: "main" not in column.ucd,
            )
            for axis in ("ra", "dec")
        )
    pairs = [(a, d) for a in ras for d in decs if _same(_named_frame(a), _named_frame(d))]
    if ras and decs and not pairs:  # one label may serve both, as in "RA Dec (B1950)"
        pairs = [(a, d) for a in ras for d in decs if None in (_named_frame(a), _named_frame(d))]

    def rank(pair: tuple[Column, Column]) -> tuple[bool, ...]:
        frame = _named_frame(pair[0])
        is_old = not (frame is None or isinstance(frame, ICRS))
        return is_old, suffix_of(pair[0]) != suffix_of(pair[1]), pair[0].name != "ra"

    return min(pairs, key=rank, default=None)


def _named_frame(column: Column) -> Any:
    return frame_in(f"{suffix_of(column)} {column.label}")


def _same(one: Any, other: Any) -> bool:
    return one is other if None in (one, other) else one.is_equivalent_frame(other)


def _frame(pair: tuple[Column, ...], listing: Listing, file: Path) -> Any:
    """The nearer a statement stands to the columns, the more it counts."""
    stated = [*(c.frame for c in pair), *map(_named_frame, pair), listing.frame]
    frame = next((frame for frame in stated if frame is not None), None)
    if isinstance(frame, str):
        raise ValueError(f"{file}: positions in the system {frame!r} cannot be converted")
    return _frame_in_prose(pair[0].description, listing.comments, file) if frame is None else frame


def _frame_in_prose(description: str, comments: str, file: Path) -> Any:
    """Prose can mention a frame for any reason, so any but ICRS costs a warning."""
    words = description.lower() if _FRAME_WORDS.search(description.lower()) else comments
    marks = _FRAME_WORDS.findall(words)
    frames = [frame for mark in marks if (frame := frame_in(mark)) is not None]
    if all(isinstance(frame, ICRS) for frame in frames):
        return ICRS()
    named = " ".join(dict.fromkeys(marks)).upper()
    if re.search(r"\bfrom\b|j2000|icrs", words):
        warn(f"{file}: the positions are taken to be ICRS, though its text mentions {named}")
        return ICRS()
    warn(f"{file}: the positions are taken to be {named}, as its text says")
    return frame_in(named)


def _from_fields(listing: Listing, file: Path) -> SkyCoord | None:
    columns = [column for names in _FIELDS if (column := listing.find(*names.split()))]
    if len(columns) < len(_FIELDS):
        return None
    hours, *ra, degrees, minutes, seconds = (np.asarray(c.read(), float) for c in columns)
    sign = listing.find("de-", "dec-", "decsign", "sign")
    is_south = np.signbit(degrees) | (sign.read() == "-" if sign else False)
    if not sign and columns[3].unit and (degrees == 0).any() and not is_south[degrees == 0].any():
        warn(f"{file}: a declination of -0 degrees may have lost its sign")
    longitude = (hours + ra[0] / 60 + ra[1] / 3600) * 15 * u.deg
    latitude = np.where(is_south, -1, 1) * (abs(degrees) + minutes / 60 + seconds / 3600) * u.deg
    return _on_sky(longitude, latitude, _frame(tuple(columns), listing, file), file)


def _galactic(listing: Listing, file: Path) -> SkyCoord | None:
    pair = [column for names in _GALACTIC if (column := listing.find(*names.split()))]
    if len(pair) < 2:
        return None
    longitude, latitude = (_angles(column, u.deg, listing, file) for column in pair)
    return _on_sky(longitude, latitude, Galactic(), file)


def _pixels(listing: Listing, file: Path) -> NDArray[np.float64] | None:
    for name, first in PIXELS.items():
        x, y = listing.find(name), listing.find(name.replace("x", "y", 1))
        if x is None or y is None:
            continue
        if (unit := unit_in(f"{x.unit} {x.label}")) is not None:
            raise ValueError(f"{file}: {x.name} is in {unit}, and no pixel; name it ra or glon")
        values = np.column_stack([x.read(), y.read()])
        if values.dtype.kind != "f" or values.shape[1] != 2:
            raise ValueError(f"{file}: {x.name} and {y.name} must each hold one number in a row")
        return values - first
    return None


def _angles(column: Column, sexagesimal: u.UnitBase, listing: Listing, file: Path) -> u.Quantity:
    """A column in degrees; `sexagesimal` is the unit of such angles if the file states none."""
    words = f"{column.unit} {column.label} {suffix_of(column)}"
    unit, values = unit_in(words), column.read()
    if values.ndim != 1:
        raise ValueError(f"{file}: the column {column.name} has several values in a row")
    if values.dtype.kind != "f" and not any(map(plain.is_sexagesimal, values)):
        try:
            values = np.where(values == "", "nan", values).astype(float)
        except ValueError:
            raise ValueError(f"{file}: the column {column.name} holds no angles") from None
    if values.dtype.kind == "f":
        if column.unit.strip(" -") and unit_in(column.unit) is None:
            raise ValueError(f"{file}: the unit {column.unit!r} of {column.name} is not understood")
        if re.search("hms|dms|m:s", words):
            raise ValueError(f"{file}: {column.name} is said to be sexagesimal, and holds numbers")
        return (values * (unit or u.deg)).to(u.deg)
    if unit == u.deg != sexagesimal:
        # "deg" above 12:30:00 is mostly a slip, unless a value lies past 24.
        if re.search("dms|d:m", words) or any(re.match(r"2[4-9]|[3-9]\d|\d{3}", v) for v in values):
            sexagesimal = u.deg
        else:
            warn(f"{file}: {column.name} is headed as degrees, but is sexagesimal; read as hours")
    return _sexagesimal(values, sexagesimal, listing, file)


def _sexagesimal(values: NDArray, unit: u.UnitBase, listing: Listing, file: Path) -> u.Quantity:
    degrees = np.full(len(values), np.nan)
    for row, cell in enumerate(map(str, values)):
        try:
            if cell and not plain.is_sexagesimal(cell):  # degrees here would be taken for hours
                raise ValueError
            if cell:
                degrees[row] = Angle(cell.replace(",", ".").replace("′′", "″"), unit).deg
        except ValueError:
            where = f"{file}, {listing.place(row)}"
            raise ValueError(f"{where}: {cell!r} is not a sexagesimal angle") from None
    return degrees * u.deg


def _on_sky(longitude: u.Quantity, latitude: u.Quantity, frame: Any, file: Path) -> SkyCoord:
    beyond = latitude[np.abs(latitude) > 90 * u.deg]
    if beyond.size:
        raise ValueError(f"{file}: the latitude {beyond[0]:g} lies beyond the pole")
    return SkyCoord(longitude, latitude, frame=frame)
