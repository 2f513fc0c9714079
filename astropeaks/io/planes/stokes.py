"""Which layers of a cube are I, Q and U."""

import re
from typing import Any

from astropy import units as u

from astropeaks.io.fitsfile import keyword
from astropeaks.io.units import parse_unit

_CODES = {1: "I", 2: "Q", 3: "U"}
_CYLINDRICAL = re.compile(r".*-(CAR|CEA|MER|CYP)")


def stokes_layers(hdu: Any, expected: bool = False) -> dict[str, int] | None:
    """The index of each of I, Q and U that a cube has; None unless it is one of Stokes parameters.

    A third axis without a name counts if it has three layers, and they are `expected` or the
    header is that of a map of the microwave sky, as ACT's are.
    """
    axes = [(n, length) for n, length in enumerate(hdu.shape[::-1], 1) if length > 1]
    if len(axes) != 3:
        return None
    (axis, length), header = axes[2], hdu.header
    name = str(keyword(header, f"CTYPE{axis}") or "").strip().upper()
    if name == "STOKES":
        start, pixel, step = (_number(header, f"{c}{axis}") for c in ("CRVAL", "CRPIX", "CDELT"))
        codes = (round(start + (n + 1 - pixel) * step) for n in range(length))
        layers = {_CODES[code]: n for n, code in enumerate(codes) if code in _CODES}
        return layers if "I" in layers else None
    is_likely = not name and length == 3 and (expected or _is_microwave_map(header))
    return {"I": 0, "Q": 1, "U": 2} if is_likely else None


def _number(header: Any, card: str) -> float:
    value = keyword(header, card)
    return value if isinstance(value, int | float) else 1


def _is_microwave_map(header: Any) -> bool:
    unit = parse_unit(keyword(header, "BUNIT"))[0]
    in_kelvins = unit is not None and unit.is_equivalent(u.K)
    cylindrical = _CYLINDRICAL.fullmatch(str(keyword(header, "CTYPE1")))
    return bool(keyword(header, "POLCCONV", "POLCONV") or in_kelvins or cylindrical)
