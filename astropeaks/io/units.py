"""Units as FITS headers spell them."""

import re
import warnings
from pathlib import Path

import astropy.units as u

from astropeaks.io.fitsfile import warn

_TEMPERATURE_SCALES = {
    "cmb": re.compile(r"(?<=k)[_ ]?\{?cmb\}?|[,_ ]*\(?thermo(dynamic)?\)?|[, ]*\(cmb\)", re.I),
    "rj": re.compile(
        r"(?<=k)[_ ]?\{?rj\}?|[,_ ]*\(?(antenna|rayleigh[- ]jeans)\)?|[, ]*\((rj|tb)\)", re.I
    ),
}
_SPELLINGS = {
    "Jy": "jy jansky janskys",
    "uJy": "ujy microjy",
    "nJy": "njy",
    "kJy": "kjy",
    "K": "k kelvin kelvins",
    "mK": "mk millik millikelvin",
    "uK": "uk muk microk microkelvin",
    "beam": "beam beams bm",
    "sr": "sr ster steradian",
    "pix": "pix pixel pixels",
    "s": "s sec second seconds",
    "km": "km",
    "cm": "cm",
    "erg": "erg ergs",
    "Angstrom": "angstrom angstroms ang",
    "ph": "photon photons",
    "Hz": "hz",
    "ct": "count counts cts",
    "electron": "e electron electrons",
    "adu": "adu adus",
    "DN": "dn",
    "deg": "deg degree degrees",
    "arcmin": "arcmin arcmins",
    "arcsec": "arcsec arcsecs",
    "nanomaggy": "nanomaggy nanomaggies nmgy",
}
_WORDS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
# Letters, but not the exponent of a number such as 1E-17.
_WORD = re.compile(r"(?!(?<=[\d.])[eE][-+]?\d)[A-Za-z]+")
# Astropy reads almost any two letters as a unit: TB as terabytes, PH as petahenries. So only the
# units that images of the sky are known to have are believed, each with the prefixes in use.
_PREFIXES = {
    "Jy": "n u m k M G",
    "K": "n u m k",
    "W": "a f p n u m k",
    "eV": "k M G T",
    "Hz": "k M G T",
    "m": "n u m c k",
    "s": "n u m k",
    "pc": "k M",
    "V": "n u m",
    "R": "m k",
    "G": "u m k",
    "g": "k",
    "yr": "M G",
    "rad": "u m",
    "arcsec": "u m",
    "mag": "m",
    "adu ct DN electron ph": "k",
    "beam sr pix vox chan bin deg arcmin mas uas min h d Angstrom micron lyr": "",
    "erg J mgy nmgy solMass solLum percent cd lm lx": "",
}
_KNOWN = frozenset(
    prefix + name
    for names, prefixes in _PREFIXES.items()
    for name in names.split()
    for prefix in ("", *prefixes.split())
)
_NO_UNIT = {"", "unknown", "n/a", "na", "none", "undefined", "unitless", "dimensionless"}


def parse_unit(text: str | None) -> tuple[u.UnitBase | None, str | None]:
    """Read a unit such as ``K_CMB``, ``mK, thermodynamic``, ``(Mjy/sr)^2`` or ``JY/BEAM``.

    Parameters
    ----------
    text : str or None
        The value of a ``BUNIT`` or ``TUNITn`` card.

    Returns
    -------
    unit : `~astropy.units.UnitBase` or None
        None if the text is blank or not understood.
    temperature : {"cmb", "rj", None}
        Whether the text names a thermodynamic or a Rayleigh-Jeans temperature.
    """
    if _is_blank(text):
        return None, None
    spelled = str(text).strip().replace("µ", "u").replace("μ", "u").replace("e-/", "e/")
    temperature = None
    for scale, pattern in _TEMPERATURE_SCALES.items():
        spelled, found = pattern.subn("", spelled)
        if found:
            temperature = scale
    if re.search(r"\bMK\b", spelled) and not temperature:  # mega, or milli with the case lost
        return None, None
    spelled = re.sub(r"\bdeg(rees?)?[ _]?K\b", "K", spelled, flags=re.I)
    spelled = re.sub(r" per ", "/", spelled, flags=re.I)
    spelled = re.sub(r"(jy ?/ ?)b\b", r"\1beam", spelled, flags=re.I)
    spelled = _WORD.sub(_respell, re.sub(r"\be-(?= |$)", "e", spelled))
    # In radio moment maps, what follows the beam multiplies it.
    spelled = re.sub(r"(.*/(?:beam|sr|pix))[ .*]+(k?m/s|k?m[ .]s-1|[kMG]?Hz)$", r"\2 \1", spelled)
    spelled = re.sub(r"^(k?m)/s ", r"\1 s-1 ", spelled)
    raised = re.fullmatch(r"\((.*)\)(?:\^|\*\*)?(-?\d)", spelled)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)
        try:
            unit = u.Unit(raised[1]) ** int(raised[2]) if raised else u.Unit(spelled)
        except (ValueError, TypeError, ArithmeticError):
            return None, None
    # Logarithmic units, such as mag(AB), cannot be filtered or summed; a bare number is no unit.
    is_usable = isinstance(unit, u.UnitBase) and (unit.bases or unit == u.one)
    is_usable = is_usable and all(_KNOWN.intersection(base.names) for base in unit.bases)
    return (unit, temperature) if is_usable else (None, None)


def header_unit(text: str | None, path: Path) -> tuple[u.UnitBase | None, str | None]:
    """`parse_unit`, with a warning for a unit that is not understood."""
    unit, temperature = parse_unit(text)
    if unit is None and not _is_blank(text):
        warn(f"{path}: the unit {text!r} is not understood, and is left out")
    return unit, temperature


def _is_blank(text: str | None) -> bool:
    return text is None or str(text).strip().lower() in _NO_UNIT


def _respell(match: re.Match[str]) -> str:
    word = match.group()
    if word == "M" and re.search(r"\bM/S\b", match.string):
        return "m"
    if word == "A" and re.search(r"erg|ERG|\bW\b", match.string):
        return "Angstrom"
    if word.lower() != "mjy":
        return _WORDS.get(word.lower(), word)
    if word in ("mJy", "MJy"):
        return word
    # With the case lost, custom decides: megajanskys per steradian, millijanskys otherwise.
    return "MJy" if re.search(r"sr|ster", match.string, re.I) else "mJy"
