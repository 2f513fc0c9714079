"""The celestial WCS of an image, if it has one that works."""

import re
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from numpy.typing import NDArray

from astropeaks.io.fitsfile import keyword, readable_cards, warn
from astropeaks.io.units import parse_unit

_NUMERIC_CARD = re.compile(r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]")
_CELESTIAL_TYPE = re.compile(r"RA\b|DEC\b|.LON|.LAT")
# An extension that has the second kind of card has replaced the primary header's first kind.
_REPLACED = {
    r"CD\d_\d": r"(CDELT|CROTA)\d|PC\d_\d",
    r"PC\d_\d": r"CROTA\d|CD\d_\d",
    "RADESYS|RADECSYS|EQUINOX|EPOCH": "RADESYS|RADECSYS",
    "EQUINOX": "EPOCH",
}


def read_wcs(hdus: fits.HDUList, index: int, path: Path) -> WCS | None:
    """The 2-D celestial WCS of an HDU. One that is broken costs a warning."""
    hdu, header = hdus[index], _sky_cards(hdus, index, path)
    if not _claims_sky(header):
        return None
    axes = [number for number, length in enumerate(hdu.shape[::-1], start=1) if length > 1][:2]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # wcslib reports each date and unit that it tidies
            _check_cards(header, axes)
            wcs = _two_axes(_mended(header, axes), hdus, axes)
            wcs.pixel_shape = [hdu.shape[-number] for number in axes]
            _check_positions(wcs)
    except Exception as error:  # wcslib's errors arrive under many types, MemoryError among them
        lines = [line for line in str(error).splitlines() if line and "ERROR" not in line]
        cause = lines[0].rstrip(".") if lines else type(error).__name__
        warn(f"{path}: the WCS is broken or unsupported, so there are no sky positions ({cause})")
        return None
    return wcs


def to_pixels(positions: SkyCoord, wcs: Any) -> NDArray[np.float64]:
    """The (x, y) of sky positions; NaN where a distortion folds a far one on to the image."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the inverse diverges far from the image
        x, y = wcs.world_to_pixel(positions)
        back = wcs.pixel_to_world(x, y)
        step = back.separation(wcs.pixel_to_world(x - np.copysign(0.5, x - 1), y))
        is_folded = back.separation(positions) > 2 * step
    return np.where(is_folded[:, None], np.nan, np.column_stack([x, y]))


def _sky_cards(hdus: fits.HDUList, index: int, path: Path) -> fits.Header:
    """An HDU's readable cards, with those of the primary header if it inherits them."""
    header, _ = readable_cards(hdus[index].header)
    inherit = keyword(header, "INHERIT")
    if index == 0 or inherit is False or (inherit is not True and hdus[0].size):
        return header
    primary, _ = readable_cards(hdus[0].header)
    if inherit is not True and _claims_sky(header):
        _warn_of_other_frame(header, primary, path)
        return header
    for old, new in _REPLACED.items():
        if any(re.fullmatch(new, name) for name in header):
            for name in {name for name in primary if re.fullmatch(old, name)}:
                primary.remove(name, remove_all=True)
    header.extend(primary, strip=True, unique=True)
    return header


def _warn_of_other_frame(header: fits.Header, primary: fits.Header, path: Path) -> None:
    if keyword(header, "RADESYS", "RADECSYS", "EQUINOX", "EPOCH") is not None:
        return
    system, equinox = keyword(primary, "RADESYS", "RADECSYS"), keyword(primary, "EQUINOX")
    if str(system).upper().startswith("FK4") or (
        isinstance(equinox, int | float) and equinox != 2000
    ):
        warn(
            f"{path}: the image names no frame and has no INHERIT = T, so it is taken to be ICRS, "
            f"though the primary header says {system or equinox}"
        )


def _two_axes(header: fits.Header, hdus: fits.HDUList, axes: list[int]) -> WCS:
    """Choose the axes last, as astropy mends some headers only when it reads them whole."""
    try:
        whole = WCS(header, fobj=hdus)
    except ValueError:  # distortions allow two axes only, and a third may be broken
        return WCS(header, fobj=hdus, naxis=axes)
    return whole if whole.naxis == 2 and axes == [1, 2] else whole.sub(axes)


def _claims_sky(header: fits.Header) -> bool:
    types = (str(keyword(header, f"CTYPE{axis}")).upper() for axis in range(1, 5))
    return "PLTRAH" in header or any(map(_CELESTIAL_TYPE.match, types))  # PLTRAH: a DSS plate


def _check_cards(header: fits.Header, axes: list[int]) -> None:
    """Refuse the faults that wcslib would replace by defaults, giving wrong positions."""
    if "PLTRAH" in header:
        return
    has_matrix = any(name.startswith(("CD1_", "CD001")) for name in header)
    for name in filter(_NUMERIC_CARD.fullmatch, header):
        is_used = not (has_matrix and name.startswith(("CDELT", "CROTA")))
        if is_used and not isinstance(keyword(header, name), int | float):
            raise ValueError(f"{name} is not a number")
    for i in axes:
        matrices = [f"{kind}{i}_{j}" for kind in ("CD", "PC") for j in axes]
        matrices += [f"{kind}00{i}00{j}" for kind in ("CD", "PC") for j in axes]
        if not any(keyword(header, name) for name in (f"CDELT{i}", *matrices)):
            raise ValueError(f"axis {i} has no pixel scale")


def _mended(header: fits.Header, axes: list[int]) -> fits.Header:
    """A copy with angles spelled as the standard has them, which wcslib demands."""
    mended = header.copy()
    for name in (f"CUNIT{axis}" for axis in axes):
        unit, _ = parse_unit(keyword(mended, name))
        if unit is not None and unit.is_equivalent(u.deg):
            mended[name] = unit.to_string()
    return mended


def _check_positions(wcs: WCS) -> None:
    if not wcs.is_celestial:
        raise ValueError("the image's two axes are not a longitude and a latitude")
    if np.linalg.det(wcs.pixel_scale_matrix) == 0:
        raise ValueError("its matrix is singular")
    x, y = np.meshgrid(*(np.linspace(0, length - 1, 5) for length in wcs.pixel_shape))
    sky = wcs.pixel_to_world(x, y)
    # astropy takes ecliptic axes for equatorial ones.
    if not isinstance(sky, SkyCoord) or wcs.wcs.lngtyp not in ("RA", "GLON"):
        system = f"{wcs.wcs.ctype[0]} {wcs.wcs.radesys}".strip()
        raise ValueError(f"astropy knows no frame for {system}")
    if not np.isfinite(sky.icrs.ra).any():
        raise ValueError("no pixel lies on the sky")
