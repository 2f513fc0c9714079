"""Tables of text, as editors, scripts and spreadsheets save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from astropeaks.io.limits import MAX_TEXT_BYTES

MULTIPOLE_NAMES = ("l", "ell", "multipole")

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMENT = re.compile(r"\s*\"?(#+|%+|!|//|\\|;+(?=\s*[A-Za-z]))")
_REMARK = re.compile(r"(\s#|#\s|(?<=\d)#).*")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|nan|inf)", re.I)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SEXAGESIMAL = re.compile(r"[-+]?\d+[:hd° ]\s*\d+[:m'′ ]\s*[\d.]+[s\"″]?")
_UNIT_WORDS = {"-", "--", "deg", "degrees", "pix", "px", "pixels", "hours", "rad", "h:m:s", "d:m:s"}
_UNIT_WORDS |= {"hh:mm:ss", "dd:mm:ss", "hms", "dms", "j2000", "b1950", "radians", "hr", "hour"}
# What stands beside a name: "ra [deg]", "RA (B1950)" and "RA J2000", but not "B(l)".
_LABEL = re.compile(r" *(?:\[([^]]*)\]|\((?!l\b|ell\b|L\b)([^)]*)\))|(?<=[A-Za-z.]) +([BJ]\d{4})\b")
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": lambda stream: (packed := zipfile.ZipFile(stream)).open(packed.namelist()[0]),
}
_DAMAGED = (OSError, EOFError, IndexError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_RULE = re.compile(r"[-=+|_`,;\"\s]*")
_INVISIBLE = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "−": "-", "–": "-"})


@dataclass(frozen=True)
class TextTable:
    """The cells of a text file, with the column names in lower case if it has any."""

    path: Path
    names: tuple[str, ...]
    has_heading: bool  # the names stand on a line of their own, and are not a comment's words
    rows: list[list[str]]
    line_numbers: list[int]
    labels: tuple[str, ...]  # what stands in brackets beside each name, or under it
    preamble: str  # the titles and comments above the rows

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def find(self, *names: str) -> int | None:
        """The index of the column with the first of these names that is present."""
        return next((self.names.index(name) for name in names if name in self.names), None)

    def numbers(self, column: int) -> NDArray[np.float64]:
        """A column of finite numbers."""
        values = np.empty(len(self.rows))
        for i, row in enumerate(self.rows):
            cell = row[column]
            is_number = _NUMBER.fullmatch(cell)
            values[i] = cell.lower().replace(",", ".").replace("d", "e") if is_number else np.nan
            if not np.isfinite(values[i]):
                where = f"{self.path}, line {self.line_numbers[i]}"
                is_grouped = re.match(r"[-+]?\d{1,3}[., ']\d{3}\b[-+\d.,' ]*$", cell)
                advice = "; write no thousands separators" if is_grouped else ""
                raise ValueError(f"{where}: {cell[:40]!r} is not a finite number{advice}")
        return values

    def multipoles(self, column: int) -> NDArray[np.float64]:
        """A column of multipoles, in which "1.000" after "999" may well be a thousand."""
        cells = [row[column] for row in self.rows]
        others = [i for i, cell in enumerate(cells) if not re.fullmatch(r"\d{1,3}", cell)]
        if 0 < len(others) < len(cells) and all(_THOUSANDS.fullmatch(cells[i]) for i in others):
            where, cell = f"{self.path}, line {self.line_numbers[others[0]]}", cells[others[0]]
            raise ValueError(f"{where}: {cell!r} is ambiguous; write no thousands separators")
        return self.numbers(column)


def read_text_table(path: Path) -> TextTable:
    """Read the rows that follow any titles, comments and column names."""
    return parse_table(decode(read_bytes(path), path), path)


def parse_table(text: str, path: Path) -> TextTable:
    """The table in a text that has been read already."""
    lines = [
        (n, line if _COMMENT.match(line) else _REMARK.sub("", line))
        for n, line in enumerate(unicodedata.normalize("NFKC", text).split("\n"), start=1)
        if not _RULE.fullmatch(line)
    ]
    content = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    delimiter = _find_delimiter([line for _, line in content])
    rows = [(n, _split(line, delimiter)) for n, line in content]
    start = _first_data_row([cells for _, cells in rows])
    if start is None:
        raise ValueError(f"{path}: no rows of numbers found")
    # Files that were joined together repeat their column names.
    headings = [cells for _, cells in rows[:start]]
    rows = [(n, cells) for n, cells in rows[start:] if cells not in headings]
    if rows[-1][1][0].lower() in ("total", "sum"):
        raise ValueError(f"{path}, line {rows[-1][0]}: a row of totals is not data; remove it")
    first_line, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise ValueError(
                f"{path}, line {number}: {len(cells)} columns, where line {first_line} has {width}"
            )
    used = [i for i in range(width) if any(cells[i] for _, cells in rows)]
    above = [line for n, line in lines if n < first_line]
    names, labels = _find_names(above, delimiter, width)
    return TextTable(
        path,
        names=tuple(names[i] for i in used) if names else (),
        has_heading=any(len(cells) == width for cells in headings),
        rows=[[cells[i] for i in used] for _, cells in rows],
        line_numbers=[n for n, _ in rows],
        labels=tuple(labels[i] for i in used) if names else (),
        preamble="\n".join(above),
    )


def holds_fits(path: Path) -> bool:
    """Whether a file is FITS once it is unpacked, and not text."""
    if not path.is_file():  # a pipe can be read only once
        return False
    with path.open("rb") as stream:
        try:
            return _unpacked(stream).read(6) == b"SIMPLE"
        except _DAMAGED:
            raise OSError(f"{path}: the compressed file is truncated or damaged") from None


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, unpacked if it is compressed."""
    too_large = path.stat().st_size > MAX_TEXT_BYTES
    with path.open("rb") as stream:
        raw = b"" if too_large else b"".join(_chunks(stream))
    try:
        if raw.startswith(tuple(_UNPACKERS)):
            raw = b"".join(_chunks(_unpacked(io.BytesIO(raw))))
    except _DAMAGED:
        raise OSError(f"{path}: the compressed file is truncated or damaged") from None
    if too_large or len(raw) > MAX_TEXT_BYTES:
        raise ValueError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    return raw


def decode(raw: bytes, path: Path) -> str:
    """Text of any encoding, with plain line ends and minus signs."""
    text = _decode(raw).translate(_INVISIBLE)
    if "\0" in text:
        raise ValueError(f"{path}: not a text file")
    return re.sub(r"\r+\n|\r", "\n", text)


def _unpacked(stream: BinaryIO) -> BinaryIO:
    start = stream.read(6)
    stream.seek(0)
    return next((un(stream) for mark, un in _UNPACKERS.items() if start.startswith(mark)), stream)


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    """A stream by the MiB up to just past the limit, since a pipe does not know its size."""
    for _ in range((MAX_TEXT_BYTES >> 20) + 1):
        yield stream.read(2**20)


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:  # numbers are the same in every code page
        return raw.decode("cp1252", errors="replace")


def _find_delimiter(lines: list[str]) -> str | None:
    """The delimiter of the last lines, which no title disturbs; None for blanks."""
    sample = [re.sub(r'"[^"]*"', "q", line).strip() for line in lines[-20:]]
    sample = [line for line in sample if re.search(r"\d|q", line)] or [""]
    for delimiter in ";|\t,":
        if 2 * sum(delimiter in line for line in sample) <= len(sample):
            continue
        words = sample[-1].split()
        # "2 0,998" has blanks between its columns, and a decimal comma.
        all_numbers = len(words) > 1 and all(re.fullmatch(r"[-+]?\d\S*\d|\d", w) for w in words)
        if delimiter == "," and all_numbers and all(map(_NUMBER.fullmatch, words)):
            return None
        # Tabs that only line the columns up come in runs, or mixed with blanks.
        has_angle = any(map(_SEXAGESIMAL.fullmatch, sample[-1].split("\t")))
        if delimiter == "\t" and not has_angle and all(map(_NUMBER.fullmatch, words)):
            return None
        return delimiter
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter or " ", skipinitialspace=True), [])
    except csv.Error:  # a field longer than any number
        return [line]
    return [cell.strip() for cell in cells]


def _first_data_row(rows: list[list[str]]) -> int | None:
    """Where the values start. A title or the line of names may have a number in it too."""
    past_names = False
    for i, cells in enumerate(rows):
        is_value = [bool(_NUMBER.fullmatch(c) or _SEXAGESIMAL.fullmatch(c)) for c in cells if c]
        is_full = len(cells) == len(rows[-1])
        if any(is_value) and all(is_value):
            return i
        if any(is_value) and is_full and (past_names or is_value[0] or sum(is_value) >= 2):
            return i
        past_names |= is_full and all(cells)
    return None


def _find_names(lines: list[str], delimiter: str | None, width: int) -> tuple[list[str], list[str]]:
    """The column names and their labels: a plain line before a comment, and words before units."""
    plain = [line for line in lines if not _COMMENT.match(line)]
    comments = [_COMMENT.sub("", line, count=1) for line in lines if _COMMENT.match(line)]
    below = [""] * width
    for line in [*reversed(plain), *reversed(comments)]:
        for separator in (delimiter, None, "\t", ","):
            names, labels = _labelled(line, separator)
            if len(names) != width:
                continue
            if any(names) and _UNIT_WORDS.isdisjoint(names):
                return names, [f"{a} {b}" for a, b in zip(labels, below, strict=True)]
            below = [" ".join(words) for words in zip(below, names, labels, strict=True)]
            break
        else:
            # "(deg) (deg)" has no names for its brackets to go with.
            groups = ["".join(group).lower() for group in _LABEL.findall(line)]
            if len(groups) == width and not _LABEL.sub("", line).strip():
                below = [f"{a} {b}" for a, b in zip(below, groups, strict=True)]
    return [], []


def _labelled(line: str, separator: str | None) -> tuple[list[str], list[str]]:
    """The cells of a line in lower case, and apart from them the label of each."""
    found = iter("".join(groups).lower() for groups in _LABEL.findall(line))
    # Each label leaves a mark, so that a delimiter within it splits nothing.
    cells = _split(_LABEL.sub("\a", line).lower(), separator)
    labels = [" ".join(next(found, "") for _ in range(cell.count("\a"))) for cell in cells]
    return [cell.replace("\a", "").strip() for cell in cells], labels
