"""A column of a list in any format, and what its name and labels say of it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
from astropy.coordinates import FK4, FK5, ICRS, BaseCoordinateFrame, Galactic
from astropy.time import Time
from numpy.typing import NDArray

_SUFFIX = (
    r"(?:[._ -]?(?:icrs|fk[45]|[bj]?(?:19|20)\d\d(?:\.\d+)?|deg(?:rees?)?|rad|h|hrs?|hours?|hms|dms"
    r"|d|mean|stack|sky|obj|cent(?:roid)?))*"
)
RA = re.compile(
    rf"_?(?:s_|coord_)?(?:r\.?a\.?|alpha(?:win|psf|peak)?|α|right.?ascension)({_SUFFIX})"
)
DEC = re.compile(
    rf"_?(?:s_|coord_)?(?:de|dec[l.]?|declination|delta(?:win|psf|peak)?|δ)({_SUFFIX})"
)
# The name of x, and the number of the first pixel: SExtractor and IRAF count from 1.
PIXELS = dict.fromkeys(("x", "x_centroid", "xcentroid", "x_pix", "x_fit", "x_peak"), 0)
PIXELS |= dict.fromkeys(("xwin_image", "x_image", "xpsf_image", "xpeak_image"), 1)

_UNITS = [
    (u.hourangle, "h hr hrs hour hours hourangle hms hh hh:mm:ss h:m:s"),
    (u.deg, "d deg degs degree degrees dms dd dd:mm:ss d:m:s °"),
    (u.rad, "rad radian radians"),
    (u.arcmin, "arcmin"),
    (u.arcsec, "arcsec"),
    (u.mas, "mas"),
]
_UNIT_OF = {word: unit for unit, words in _UNITS for word in words.split()}
_EQUINOX = re.compile(r"(?<![a-z\d.])([bj]?)((?:18|19|20)\d\d(?:\.\d+)?)(?!\d)")
_EPOCH = re.compile(r"\bep(och)?\s*[=:]?\s*[bj]?[\d.]+")


@dataclass(frozen=True)
class Column:
    """One column.

    Attributes
    ----------
    name : str
        In lower case.
    read : callable
        Gives numbers, or text if the column holds sexagesimal angles.
    label : str
        Free words that go with the name, such as ``B1950, deg``.
    unit, ucd, description : str
        Where the format has places for them.
    frame : frame, str or None
        The one that the file ties to this very column.
    """

    name: str
    read: Callable[[], NDArray]
    label: str = ""
    unit: str = ""
    ucd: str = ""
    description: str = ""
    frame: BaseCoordinateFrame | str | None = None


@dataclass(frozen=True)
class Listing:
    """The columns of a list, the frame of its header, its comments, and the name of each row."""

    columns: list[Column]
    frame: BaseCoordinateFrame | str | None = None
    comments: str = ""
    place: Callable[[int], str] = field(default=lambda row: f"row {row + 1}")

    def find(self, *names: str) -> Column | None:
        """The column with the first of these names that is present."""
        return next((c for name in names for c in self.columns if c.name == name), None)


def suffix_of(column: Column) -> str:
    """What follows the word for the coordinate in a name, such as ``b1950`` of ``ra_b1950``."""
    match = RA.fullmatch(column.name) or DEC.fullmatch(column.name)
    words = re.sub(r"(?<=\d)(?=[a-z])|[_-]|\.(?!\d)", " ", match[1]) if match else ""
    return re.sub(r"(deg|rad)(?=[bj\d])", r"\1 ", words)


def unit_in(words: str) -> u.UnitBase | None:
    """The first angular unit among some words."""
    split = re.split(r"[\s,;\"']+", re.sub(r"(?<=s)\.s+", "", words.lower()))
    return next((_UNIT_OF[word] for word in split if word in _UNIT_OF), None)


def frame_in(words: str) -> BaseCoordinateFrame | None:
    """The equatorial frame that words such as ``FK4``, ``B1950`` or ``eq_FK5 J1975`` name."""
    words = _EPOCH.sub("", words.lower().replace("_", " "))
    if "icrs" in words:
        return ICRS()
    system, equinox = re.search("fk[45]", words), _EQUINOX.search(words)
    if not equinox:
        return system and (FK4() if system[0] == "fk4" else ICRS())
    year = float(equinox[2])
    # The FITS standard's rule for an equinox without a system.
    is_old = system[0] == "fk4" if system else equinox[1] == "b" or (not equinox[1] and year < 1984)
    if is_old:
        return FK4(equinox=Time(year, format="byear"))
    # Catalogues call ICRS "J2000"; the two differ by 0.02″.
    return ICRS() if year == 2000 else FK5(equinox=Time(year, format="jyear"))


def frame_of_system(system: Any, equinox: Any) -> BaseCoordinateFrame | str | None:
    """The frame of a header's ``RADESYS`` and ``EQUINOX``, or of a VOTable's ``COOSYS``.

    A system that we do not know is returned by its name.
    """
    if str(system).lower() == "galactic":
        return Galactic()
    if system and not re.fullmatch(r"(eq_)?(icrs|fk[45](-no-e)?|[bj]\d{4})", str(system), re.I):
        return str(system)
    return frame_in(f"{system or ''} {equinox or ''}")
