"""Lists in plain text, as people and spreadsheets write them."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from astropeaks.io.positions.columns import PIXELS, RA, Column, Listing
from astropeaks.io.text import TextTable, parse_table

_SECONDS = r"[0-6]\d(?:[.,]\d*)?"
# Looks ahead, so that overlapping readings of a line are all found.
_SPACED = re.compile(
    rf"(?<!\S)(?=(([01]?\d|2[0-3]) +([0-5]\d) +({_SECONDS})\s+"
    rf"([-+]? ?\d\d?) +([0-5]\d) +({_SECONDS}))(?!\S))"
)
_SKY_WORDS = re.compile(
    r"\b(r\.?a|alpha)(?![a-z]).*\b(dec?|delta)(?![a-z])|\b[eg]?lon.*\b[eg]?lat|_world\b", re.S
)


def readings(text: str, path: Path) -> Iterator[Listing]:
    """The columns of a text; then those it has if blanks also part the fields of its angles."""
    joined = "\n".join(map(_joined, text.split("\n")))
    try:
        yield _listing(parse_table(text, path))
    except ValueError:
        if joined == text:
            raise
    if joined != text:
        yield _listing(parse_table(joined, path))


def is_sexagesimal(cell: str) -> bool:
    """Whether a cell is an angle with marks in it, and no plain number."""
    return bool(re.match(r"[-+]? ?[\d.,]+(?:[:hm°]|d(?![-+]?\d+$)| \d\d?\b)", cell))


def _joined(line: str) -> str:
    readings = list(_SPACED.finditer(line))
    if len(readings) != 1:
        return line
    (match,) = readings
    ra, dec = ":".join(match.group(2, 3, 4)), ":".join(match.group(5, 6, 7)).replace(" ", "")
    gap = "\t" if "\t" in match[1] else " "
    return f"{line[: match.start(1)]}{ra}{gap}{dec}{line[match.end(1) :]}"


def _listing(table: TextTable) -> Listing:
    names, comments = list(table.names), table.preamble.lower()
    if not table.has_heading:
        names = _implied_names(table, comments) or names
    labels = table.labels or [""] * table.width
    columns = [Column(name, partial(_cells, table, i), labels[i]) for i, name in enumerate(names)]
    return Listing(columns, None, comments, lambda row: f"line {table.line_numbers[row]}")


def _implied_names(table: TextTable, comments: str) -> list[str]:
    """Two columns without names are x and y, or RA and Dec if they are sexagesimal."""
    if any(RA.fullmatch(name) or name in (*PIXELS, "l", "glon") for name in table.names):
        return []
    angles = [i for i, cell in enumerate(table.rows[0]) if is_sexagesimal(cell)]
    if len(angles) == 2 and not re.search(r"\b[eg]?lon.*\b[eg]?lat", comments):
        return [
            dict(zip(angles, ("ra", "dec"), strict=True)).get(i, "") for i in range(table.width)
        ]
    is_sky = _SKY_WORDS.search(comments) and not re.search(r"\bx\b|pixel", comments)
    return ["x", "y"] if table.width == 2 and not (is_sky or angles) else []


def _cells(table: TextTable, column: int) -> NDArray:
    cells = [row[column] for row in table.rows]
    # The sign of a declination may have a column of its own.
    is_text = is_sexagesimal(cells[0]) or set(cells) <= {"+", "-"}
    return np.array(cells) if is_text else table.numbers(column)
