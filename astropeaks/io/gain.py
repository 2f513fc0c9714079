"""The electrons that one unit of an image stands for, as its header states them."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from astropy import units as u

# The cameras that write EGAIN use GAIN for the setting of their amplifier, so EGAIN comes first.
_KEYWORDS = ("EGAIN", "GAIN", "ATODGAIN", "CCDGAIN")


def header_gain(header: Mapping[str, Any], unit: u.UnitBase | None) -> float | None:
    """Return the gain, or None. A calibrated image keeps its detector's, which no longer holds."""
    if unit in (u.electron, u.photon):
        return 1.0
    if unit in (u.electron / u.s, u.photon / u.s):
        return _first_positive(header, ("EXPTIME",))
    is_raw = unit in (u.adu, u.count, u.DN) or (unit is None and not header.get("BUNIT"))
    return _first_positive(header, _KEYWORDS) if is_raw else None


def _first_positive(header: Mapping[str, Any], keywords: tuple[str, ...]) -> float | None:
    values = (header.get(keyword) for keyword in keywords)
    numbers = (float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool))
    return next((number for number in numbers if 0 < number < math.inf), None)
