"""Flat images cut from a HEALPix map."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import CCDData
from astropy.wcs import WCS

from astropeaks.healpix.arguments import radians
from astropeaks.healpix.geometry.frames import ECLIPTIC, rotation, to_vectors
from astropeaks.healpix.geometry.gridding import Gridder
from astropeaks.healpix.geometry.plane import Plane
from astropeaks.healpix.geometry.rings import pixel_size as healpix_pixel_size
from astropeaks.healpix.geometry.rings import run_indices
from astropeaks.healpix.maps.sky import as_sky

_AXIS_NAMES = {"galactic": ("GLON", "GLAT"), "icrs": ("RA--", "DEC-")}
# Cutting takes about 20 bytes a pixel, so this many need 1.3 GiB.
_MAX_PIXELS = 8192**2
# Farther out, the projection stretches the map's pixels until gaps open between them.
_WIDEST_CORNER = math.radians(45)
# Flat pixels across one of the map's, beyond which the spline's square gets out of hand.
_FINEST = 100


def cut_patch(
    sky: Any,
    center: SkyCoord,
    shape: int | tuple[int, int],
    *,
    pixel_size: u.Quantity | None = None,
    nest: bool | None = None,
    frame: Any = None,
    mask: Any = None,
    column: str | int | None = None,
) -> CCDData:
    """Cut a flat image, in the gnomonic projection, from a HEALPix map.

    Parameters
    ----------
    sky : array-like, `~astropy.units.Quantity`, path-like or `~astropeaks.io.SkyMap`
        The map, or its file.
    center : `~astropy.coordinates.SkyCoord`
        The middle of the image, in any frame.
    shape : int or (int, int)
        The height and the width, in pixels.
    pixel_size : `~astropy.units.Quantity`, optional
        The side of the central pixel. By default that of the map's pixels.
    nest, frame, mask, column
        As for `~astropeaks.HealpixFinder.find_sources`.

    Returns
    -------
    `~astropy.nddata.CCDData`
        Surface brightness in the map's unit, NaN and masked where the map has no value, with
        north up and east left. The WCS is Galactic for a Galactic map and ICRS for any other.
        ``meta["notes"]`` says what was assumed.
    """
    data = as_sky(sky, nest=nest, frame=frame, mask=mask, column=column)
    native = healpix_pixel_size(data.nside)
    step = native if pixel_size is None else radians(pixel_size, "pixel_size")
    if step * _FINEST < native:
        raise ValueError(f"pixel_size {pixel_size} is under 1/{_FINEST} of the map's pixels")
    # Tools read ecliptic axes in a WCS as equatorial ones, so those are avoided.
    shown = "icrs" if data.frame == ECLIPTIC else data.frame
    if to_vectors(center, shown).ndim != 1:
        raise ValueError(f"center must be one position, but has shape {center.shape}")
    spherical = center.transform_to(shown, merge_attributes=False).spherical
    lon, lat = spherical.lon.rad, spherical.lat.rad
    plane = Plane.at(lon, lat, step, _checked_shape(shape, step))
    on_map = plane.rotated(rotation(shown, data.frame))
    gridder = Gridder(data.nside, step)
    runs = gridder.runs(on_map)
    values, _ = data.take(run_indices(data.nside, runs, data.nest))
    image = np.ascontiguousarray(gridder.image(on_map, runs, values))
    return CCDData(
        image,
        unit=data.unit or u.dimensionless_unscaled,
        mask=np.isnan(image),
        wcs=_wcs(plane, lon, lat, shown),
        meta={"notes": " ".join(data.notes)},
    )


def _checked_shape(shape: Any, step: float) -> tuple[int, int]:
    sides = np.array([shape, shape] if np.ndim(shape) == 0 else shape)
    if sides.shape != (2,) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise ValueError(f"shape must be one or two positive whole numbers, not {shape!r}")
    rows, columns = sides.tolist()
    if rows * columns > _MAX_PIXELS:
        raise ValueError(f"shape {shape} is past the limit of {_MAX_PIXELS:,} pixels")
    corner = math.atan(math.hypot(rows, columns) * step / 2)
    if corner > _WIDEST_CORNER:
        raise ValueError(
            f"a patch of shape {shape} reaches {math.degrees(corner):.0f} deg from its centre; "
            f"the limit for a flat image is {math.degrees(_WIDEST_CORNER):.0f} deg"
        )
    return rows, columns


def _wcs(plane: Plane, lon: float, lat: float, frame: str) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"{name}-TAN" for name in _AXIS_NAMES[frame]]
    wcs.wcs.cunit = ["deg", "deg"]
    wcs.wcs.crval = np.degrees([lon, lat])
    wcs.wcs.crpix = [(side + 1) / 2 for side in plane.shape[::-1]]
    wcs.wcs.cdelt = np.degrees([-plane.step, plane.step])
    # FITS would otherwise turn an image centred on the north pole by half a circle.
    wcs.wcs.lonpole = 180.0
    if frame == "icrs":
        wcs.wcs.radesys = "ICRS"
    wcs.array_shape = plane.shape
    wcs.wcs.set()
    return wcs
