"""One band, as the user describes it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import NDData

from astropeaks.detection.flux import gigahertz
from astropeaks.io.images import holds_map
from astropeaks.io.maps import SkyMap

_FOR_MAPS = ("beam", "variance", "hits", "nest", "frame", "column", "pixel_window")
_FOR_IMAGES = ("psf", "error")


@dataclass(frozen=True, eq=False, repr=False)
class Band:
    """A HEALPix map or a flat image, and what `MultiBandFinder` needs to know about it.

    Parameters
    ----------
    data : path-like, array-like, `~astropy.nddata.NDData` or `~astropeaks.io.SkyMap`
        Whatever `HealpixFinder` or `NeymanPearsonFinder` takes, or its file.
    fwhm : `~astropy.units.Quantity` or float, optional
        Of a point source: an angle or, for an image, pixels. A Planck file brings its own, and
        an image's comes from its header or its stars.
    frequency : `~astropy.units.Quantity`, optional
        Or the wavelength. Temperatures need it, and so does any `sed` but 0 and a list of fluxes.
    name : str, optional
        The band's columns are ``flux_<name>`` and ``flux_<name>_err``. By default its place in
        the list, from 1.
    mask : array-like of bool or path-like, optional
        What this band lacks, as for the single-band finders. The other bands search it.
    temperature : {"cmb", "rj"}, optional
        Whether kelvins are thermodynamic or Rayleigh-Jeans.
    hdu : int or str, optional
        The extension of a file.
    psf, error : optional
        For an image, as in `NeymanPearsonFinder`.
    beam, variance, hits, nest, frame, column, pixel_window : optional
        For a map, as in `HealpixFinder`.
    """

    data: Any
    fwhm: Any = None
    _: KW_ONLY
    frequency: u.Quantity | None = None
    name: str | None = None
    mask: Any = None
    temperature: str | None = None
    hdu: Any = None
    psf: Any = None
    error: Any = None
    beam: Any = None
    variance: Any = None
    hits: Any = None
    nest: bool | None = None
    frame: Any = None
    column: str | int | None = None
    pixel_window: bool = True

    def __post_init__(self) -> None:
        if self.frequency is not None:
            gigahertz(self.frequency)
        if self.temperature not in (None, "cmb", "rj"):
            raise ValueError(f"temperature must be 'cmb' or 'rj', not {self.temperature!r}")
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise TypeError(f"name must be some text, not {self.name!r}")
        if self.hdu is not None and not is_path(self.data):
            raise ValueError(f"hdu={self.hdu!r} chooses from a file, but data is not a file name")

    def __repr__(self) -> str:
        shown = os.fspath(self.data) if is_path(self.data) else type(self.data).__name__
        given = ((name, getattr(self, name)) for name in ("fwhm", "frequency", "name"))
        return f"Band({', '.join([shown, *(f'{k}={v}' for k, v in given if v is not None)])})"


@contextmanager
def about(name: str) -> Iterator[None]:
    """Say which band an error is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if len(error.args) == 1:
            error.args = (f"band {name}: {error}",)
        raise


def is_path(data: Any) -> bool:
    """Say whether a band's data are still in their file."""
    return isinstance(data, str | os.PathLike)


def as_bands(bands: Any) -> dict[str, Band]:
    """Return the bands by name. Bare data or files stand for bands that need no description."""
    if not isinstance(bands, list | tuple):
        raise TypeError(f"bands must be a list of Band, not {type(bands).__name__}")
    if not bands:
        raise ValueError("bands must hold at least one Band")
    bands = [band if isinstance(band, Band) else Band(band) for band in bands]
    names = [band.name or str(place) for place, band in enumerate(bands, 1)]
    columns = [name + end for name in names for end in ("", "_err")]
    if len(set(columns)) < len(columns):
        raise ValueError(f"the bands' names must differ, but are {', '.join(names)}")
    return dict(zip(names, bands, strict=True))


def are_maps(bands: dict[str, Band]) -> bool:
    """Say whether the bands are maps or images. Refuse a mixture, and options of the other kind."""
    kinds = {name: _is_map(band) for name, band in bands.items()}
    if len(set(kinds.values())) > 1:
        one, other = (next(n for n in kinds if kinds[n] == kind) for kind in (True, False))
        raise ValueError(
            f"band {one} is a HEALPix map and band {other} an image; put them on one grid first, "
            "with astropeaks.healpix.cut_patch or the package reproject"
        )
    maps, defaults = all(kinds.values()), {field.name: field.default for field in fields(Band)}
    for name, band in bands.items():
        for option in _FOR_IMAGES if maps else _FOR_MAPS:
            if getattr(band, option) is not defaults[option]:
                kind = "images, and this is a map" if maps else "maps, and this is an image"
                raise ValueError(f"band {name}: {option} is for {kind}")
    return maps


def _is_map(band: Band) -> bool:
    if is_path(band.data):
        return holds_map(band.data, hdu=band.hdu)
    if isinstance(band.data, SkyMap | NDData):
        return isinstance(band.data, SkyMap)
    return np.ndim(band.data) == 1
