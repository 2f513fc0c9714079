"""From the text of an option to its value. Libraries are imported only when a value needs them."""

import argparse
import math
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

ALL_CHIPS = "all"


def _number(kind: type, wanted: str, accepts: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


positive = _number(float, "a positive, finite number", lambda value: 0 < value < math.inf)
level = _number(float, "a positive number or inf", lambda value: value > 0)
share = _number(float, "a number between 0 and 1", lambda value: 0 < value < 1)
count = _number(int, "a whole number from 1", lambda value: value >= 1)
seed = _number(int, "a whole number from 0", lambda value: value >= 0)


def path(text: str) -> Path:
    """A file, with ~ for the home folder."""
    return Path(text).expanduser()


def psf(text: str) -> Path | str:
    """A file, or the word gaussian."""
    return text if text == "gaussian" and not Path(text).is_file() else path(text)


def column(text: str) -> int | str:
    """A number or a name."""
    return int(text) if text.isdecimal() else text


def hdu(text: str) -> int | str | tuple[str, int]:
    """A number, a name, a name and its version, or all."""
    if text.lower() == ALL_CHIPS:
        return ALL_CHIPS
    name, _, version = text.rpartition(",")
    return (name, int(version)) if name and version.strip().isdecimal() else column(text)


def size(text: str) -> Any:
    """Pixels or an angle."""
    from astropeaks.io.angles import parse_size

    return _parsed(parse_size, text)


def angle(text: str) -> Any:
    """An angle with its unit."""
    if isinstance(value := size(text), float):
        raise argparse.ArgumentTypeError(f"{text!r} is not an angle, such as 30arcmin")
    return value


def flux(text: str) -> Any:
    """A positive number, with or without a unit."""
    import astropy.units as u

    try:
        value = u.Quantity(text)
    except (TypeError, ValueError):
        value = math.nan * u.one
    if not (value.isscalar and 0 < value.value < math.inf):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive flux, such as 0.5 or 500mJy")
    return float(value) if value.unit == u.one else value


def flux_edges(text: str) -> list[Any]:
    """Rising fluxes, all with a unit or none."""
    edges = each(flux)(text)
    try:
        if len(edges) > 1 and all(low < high for low, high in pairwise(edges)):
            return edges
    except ValueError:  # their units differ
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not two or more rising fluxes of one kind")


def frequency(text: str) -> Any:
    """A frequency with its unit."""
    from astropeaks.io.angles import parse_frequency

    return _parsed(parse_frequency, text)


def latitude(text: str) -> Any:
    """An angle from the plane."""
    from astropeaks.io.angles import parse_latitude

    return _parsed(parse_latitude, text)


def unit(text: str) -> Any:
    """A unit, and which kind of temperature it is."""
    from astropeaks.io.units import parse_unit

    found, temperature = parse_unit(text)
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a unit, such as K_CMB or MJy/sr")
    return found, temperature


def each(convert: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Read values with commas between them."""
    return lambda text: [convert(part) for part in text.split(",")]


def sed(text: str) -> Any:
    """A spectral index, sz, or a list of fluxes."""
    if text.lower() == "sz":
        return "sz"
    numbers = each(_number(float, "a spectral index, sz or a flux", math.isfinite))(text)
    return numbers if len(numbers) > 1 else numbers[0]


def profiles(text: str) -> list[Any]:
    """Extended profiles of one kind."""
    from astropeaks.filters.extended import BetaProfile, GNFWProfile

    name, _, sizes = text.partition(":")
    kind = {"beta": BetaProfile, "gnfw": GNFWProfile}.get(name.lower())
    if kind is None or not sizes:
        raise argparse.ArgumentTypeError(f"{text!r} is not like beta:4arcmin or gnfw:2,4,8")
    found = [kind(radius) for radius in each(size)(sizes)]
    if len({isinstance(one.size, float) for one in found}) > 1:
        raise argparse.ArgumentTypeError(f"{text!r} mixes angles and pixels")
    return found


def _parsed(parse: Callable[[str], Any], text: str) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
