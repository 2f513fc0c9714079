"""Lists in the formats that describe their columns: FITS, VOTable, ECSV, IPAC and others."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import ascii, fits, votable
from astropy.table import Table
from numpy.typing import NDArray

from astropeaks.io.fitsfile import keyword, merged_header, open_fits, require_complete
from astropeaks.io.positions.columns import Column, Listing, frame_of_system

# How each format that astropy reads can be told from the start of its text.
_FORMATS = {
    "ecsv": r"\A# %ECSV",
    "sextractor": r"\A#\s+1\s+[A-Z]\w*.*\n#\s+\d+\s+[A-Z]",
    "daophot": r"^#N\s+\w+.*\n#U\s",
    "mrt": r"^\s*Byte-by-byte Description",
    # Unlike those of a table drawn with bars, its rows have none.
    "ipac": r"\A(\\.*\n|\s*\n)*(\|.*\|[ \t]*\n){1,4}\s*[^|\n]*\w[^|\n]*$",
}


def text_format(text: str) -> str | None:
    """The name of a text's format in astropy, if it has one."""
    start = text[:200_000]
    return next((name for name, mark in _FORMATS.items() if re.search(mark, start, re.M)), None)


def from_text(text: str, name: str, path: Path) -> Listing | SkyCoord:
    """The list in a text of one of `_FORMATS`."""
    with _reading(path, name):
        table = ascii.read(text.splitlines(), format=name, guess=False)
    for column in table.itercols():
        if isinstance(column, SkyCoord):
            return table["sky_centroid"] if "sky_centroid" in table.colnames else column
    if name == "daophot" and {"XCENTER", "YCENTER"} <= set(table.colnames):
        table.rename_columns(["XCENTER", "YCENTER"], ["X_IMAGE", "Y_IMAGE"])
    cards = {str(key).upper(): value for key, value in table.meta.items()}
    if isinstance(keywords := table.meta.get("keywords"), Mapping):
        cards |= {k.upper(): v.get("value") for k, v in keywords.items() if isinstance(v, Mapping)}
    system = cards.get("RADESYS") or cards.get("RADECSYS")
    return Listing(_columns(table), frame_of_system(system, cards.get("EQUINOX")))


def from_votable(content: bytes, path: Path) -> Iterator[Listing]:
    """Each table of a VOTable."""
    with _reading(path, "VOTable"):
        document = votable.parse(io.BytesIO(content), verify="ignore")
        elements = [(e, e.to_table(use_names_over_ids=True)) for e in document.iter_tables()]
    systems = {each.ID: (each.system, each.equinox) for each in document.iter_coosys()}
    for element, table in elements:
        columns = []
        for column, field in zip(_columns(table), element.fields, strict=True):
            frame = frame_of_system(*systems.get(field.ref, (None, None)))
            columns.append(replace(column, ucd=(field.ucd or "").lower(), frame=frame))
        only = next(iter(systems.values())) if len(systems) == 1 else (None, None)
        yield Listing(columns, frame_of_system(*only))


def from_fits(path: Path) -> Iterator[Listing]:
    """Each table of a FITS file. SExtractor's LDAC has its sources in the second."""
    with open_fits(path, memmap=False) as hdus:
        require_complete(hdus, path)
        for index, hdu in enumerate(hdus):
            if type(hdu) not in (fits.BinTableHDU, fits.TableHDU):
                continue
            header, _ = merged_header(hdus, index)
            columns = [
                Column(
                    column.name.strip().lower(),
                    partial(_values, hdu.data[column.name]),
                    unit=column.unit or "",
                    ucd=str(keyword(header, f"TUCD{n}", f"TBUCD{n}") or "").lower(),
                    description=str(keyword(header, f"TCOMM{n}") or header.comments[f"TTYPE{n}"]),
                )
                for n, column in enumerate(hdu.columns, start=1)
                if column.name
            ]
            # EPOCH is the old name of EQUINOX, but catalogues now use it for the date observed.
            equinox = keyword(header, "EQUINOX") or (keyword(header, "EPOCH") == 1950 and 1950)
            system = keyword(header, "RADESYS", "RADECSYS")
            yield Listing(columns, frame_of_system(system, equinox))


def _columns(table: Table) -> list[Column]:
    return [
        Column(
            name.lower(),
            partial(_values, column),
            unit=str(getattr(column, "unit", None) or ""),
            description=column.info.description or "",
        )
        for name, column in table.columns.items()
    ]


def _values(column: Any) -> NDArray:
    """Numbers with NaN for those that are missing, or text."""
    values: Any = np.ma.masked_array(np.asarray(column), getattr(column, "mask", False))
    if values.dtype.kind in "fiu":
        return values.astype(float).filled(np.nan)
    return np.char.strip(values.astype(str).filled(""))


@contextmanager
def _reading(path: Path, name: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about units and departures from the standard
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # each reader has exceptions of its own
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise ValueError(f"{path}: not a readable {name} table: {cause}") from error
