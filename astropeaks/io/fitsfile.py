"""Open FITS files of any quality, and say in one line what is wrong with those that fail."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning, AstropyWarning

PathLike = str | os.PathLike[str]
HduKey = int | str | tuple[str, int]

# FITS itself, then gzip, bzip2, zip and xz.
_SIGNATURES = (b"SIMPLE", b"\x1f\x8b", b"BZh", b"PK\x03\x04", b"\xfd7zXZ")
_DAMAGED_STREAM = (EOFError, zlib.error, zipfile.BadZipFile)


def warn(message: str) -> None:
    """Report a fault of a file that the reading survives."""
    warnings.warn(message, AstropyUserWarning, stacklevel=3)


def existing_file(path: PathLike) -> Path:
    """The path of a file that exists and has something in it."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise IsADirectoryError(f"{file}: is a folder, not a file")
    if not file.exists():
        raise FileNotFoundError(f"{file}: no such file")
    if file.is_file() and file.stat().st_size == 0:
        raise OSError(f"{file}: the file is empty")
    return file


def is_fits(path: Path) -> bool:
    """Whether a file starts as a plain or compressed FITS file does, whatever its name."""
    if not path.is_file():  # a pipe can be read only once, and FITS needs seeking
        return False
    with path.open("rb") as stream:
        return stream.read(6).startswith(_SIGNATURES)


@contextmanager
def open_fits(path: Path, **options: Any) -> Iterator[fits.HDUList]:
    """Open a file with all its headers read, and without astropy's many-line warnings."""
    if not is_fits(path):
        raise OSError(f"{path}: {_why_not_fits(path)}")
    # Given a stream, astropy tells the compression by content; given a name, by suffix too.
    with path.open("rb") as stream:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            try:
                hdus = fits.open(stream, lazy_load_hdus=False, **options)
            except _DAMAGED_STREAM as error:
                raise OSError(f"{path}: the compressed file is truncated or damaged") from error
            except MemoryError:
                raise
            except Exception as error:  # astropy raises all kinds on a damaged header
                raise OSError(f"{path}: truncated, damaged or not a FITS file") from error
        with hdus:
            if not isinstance(hdus[0], fits.PrimaryHDU):
                raise OSError(f"{path}: the primary FITS header is damaged")
            yield hdus


def _why_not_fits(path: Path) -> str:
    if not path.is_file():
        return "FITS cannot be read from a pipe or a device; save it as a file"
    with path.open("rb") as stream:
        start = stream.read(5)
    if start == b"#ASDF":
        return "an ASDF file, where FITS is needed"
    is_lzw = start.startswith(b"\x1f\x9d")
    return "packed with compress (.Z); unpack it with gzip -d" if is_lzw else "not a FITS file"


def _has_byte(hdu: Any, offset: int) -> bytes:
    """The byte at an offset into an HDU's data; none if the file ends before it."""
    where = hdu.fileinfo()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            where["file"].seek(where["datLoc"] + offset)
            return where["file"].read(1) or b""
        except (OSError, OverflowError, ValueError, *_DAMAGED_STREAM):
            return b""


def require_whole(hdu: Any, path: Path) -> None:
    """Refuse an HDU whose header claims more data than the file holds."""
    span = hdu.fileinfo()["datSpan"]
    # Many writers leave out the padding of the last block, so only the data must be there.
    size = span if isinstance(hdu, fits.CompImageHDU) else hdu.size
    if size > 0 and not _has_byte(hdu, size - 1):
        raise OSError(
            f"{path}: truncated: the header promises {size:,} bytes of data, "
            "and the file ends before them"
        )


def require_complete(hdus: fits.HDUList, path: Path) -> None:
    """Refuse a file that ends within its last HDU, or within the header of a further one."""
    last = hdus[-1]
    require_whole(last, path)
    if _has_byte(last, last.fileinfo()["datSpan"]) == b"X":  # of XTENSION
        raise OSError(f"{path}: truncated or damaged in the header of HDU {len(hdus)}")


def keyword(header: fits.Header, *names: str) -> Any:
    """The value of the first of these cards that has a readable one, or None."""
    for name in names:
        try:
            value = header.get(name)
        except fits.VerifyError:
            continue
        if isinstance(value, str):
            value = value.strip()
        if isinstance(value, str | int | float) and value != "":
            return value
    return None


def describe_hdu(hdus: fits.HDUList, index: int) -> str:
    """An HDU as messages name it, such as ``HDU 1 (SCI)``."""
    name = keyword(hdus[index].header, "EXTNAME")
    return f"HDU {index} ({name})" if name else f"HDU {index}"


def find_hdu(hdus: fits.HDUList, key: HduKey, path: Path) -> int:
    """The index of an HDU given by number, name, or name and version."""
    try:
        index = hdus.index_of(key)
        return range(len(hdus))[index]
    except (KeyError, IndexError):
        present = ", ".join(f"{i} {hdu.name}".strip() for i, hdu in enumerate(hdus[:20]))
        raise ValueError(f"{path}: no HDU {key!r}; the file has {present}") from None


def merged_header(hdus: fits.HDUList, index: int) -> tuple[fits.Header, int]:
    """An HDU's readable cards, then those it inherits from the primary; and how many were not."""
    own, unreadable = readable_cards(hdus[index].header)
    # A primary with data of its own describes only those, unless the extension says otherwise.
    if index > 0 and (hdus[0].size == 0 or keyword(own, "INHERIT") is True):
        primary, more = readable_cards(hdus[0].header)
        own.extend(primary, strip=True, unique=True)
        unreadable += more
    return own, unreadable


def readable_cards(header: fits.Header) -> tuple[fits.Header, int]:
    """A copy of a header with its cards mended or left out, and the number left out."""
    cards = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        for card in header.cards:
            try:
                card.verify("silentfix+exception")
                cards.append(fits.Card(card.keyword, card.value, card.comment))
            except (fits.VerifyError, ValueError):
                continue
    return fits.Header(cards), len(header) - len(cards)
