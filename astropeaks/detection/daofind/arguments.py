"""The arguments and attributes of photutils 2, which are deprecated only from version 3."""

import warnings
from typing import Any

from astropy.utils.exceptions import AstropyDeprecationWarning
from photutils.utils import exceptions

from astropeaks.detection.daofind.tables import HAS_NEW_NAMES

# The class that DAOStarFinder warns with, so that a script's warning filters still hold.
_Deprecation = getattr(exceptions, "PhotutilsDeprecationWarning", AstropyDeprecationWarning)


def old_name(old: str, old_value: Any, new: str, new_value: Any) -> Any:
    """Return the value that was given under either name."""
    if old_value is None:
        return new_value
    if new_value is not None:
        raise TypeError(f"give {new} or its old name {old}, not both")
    _deprecated(f"'{old}' was deprecated in photutils 3.0; use '{new}'")
    return old_value


def old_bounds(stem: str, low: Any, high: Any, bounds: Any, default: tuple[float, float]) -> Any:
    """Return a range, with the bounds that were given one by one in their places."""
    if low is None and high is None:
        return bounds
    _deprecated(f"The '{stem}lo' and '{stem}hi' parameters are deprecated; use '{stem}ness_range'")
    bounds = default if bounds is None else bounds
    return bounds[0] if low is None else low, bounds[1] if high is None else high


def _deprecated(message: str) -> None:
    if HAS_NEW_NAMES:
        warnings.warn(message, _Deprecation, stacklevel=4)


def _alias(name: str) -> property:
    return property(lambda self: getattr(self, name), lambda self, new: setattr(self, name, new))


def _bound(name: str, side: int) -> property:
    def bounds(finder: Any) -> list[float]:
        return list(getattr(finder, name, None) or (-float("inf"), float("inf")))

    def move(finder: Any, value: float) -> None:
        both = bounds(finder)
        both[side] = value
        # A script sets the two in turn, and they may cross on the way.
        both[1 - side] = (max, min)[side](both)
        setattr(finder, name, tuple(both))

    return property(lambda finder: bounds(finder)[side], move)


class OldAttributes:
    """The attributes of photutils 2, as views of the present ones."""

    brightest, peakmax = _alias("n_brightest"), _alias("peak_max")
    sharplo, sharphi = _bound("sharpness_range", 0), _bound("sharpness_range", 1)
    roundlo, roundhi = _bound("roundness_range", 0), _bound("roundness_range", 1)
