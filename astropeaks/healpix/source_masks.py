"""Masks of a catalogue's sources, sharp or tapered, for power spectra."""

import math

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.healpix.arguments import checked_nside, radians
from astropeaks.healpix.geometry.frames import to_vectors
from astropeaks.healpix.geometry.pixels import healpy, pixel_at, pixel_vectors
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.maps.masks import Mask, disc_mask

# By default a source is masked out to where it is this share of its own standard error.
_MASKED_TO = 0.1
# A measured size counts as far as it exceeds the beam's by this many of its errors.
_SIGNIFICANT = 3.0


def source_mask(
    catalog: QTable, radius: u.Quantity | None = None, *, nside: int | None = None
) -> Mask:
    """A HEALPix mask of the sources of a catalogue, as power-spectrum work needs.

    Parameters
    ----------
    catalog : `~astropy.table.QTable`
        Of HEALPix maps, from either finder, or any of its rows.
    radius : `~astropy.units.Quantity`, optional
        Of every hole. By default each reaches to where a Gaussian source has fallen to a tenth
        of its standard error: 1.2 FWHM at S/N 5, and 1.8 FWHM at S/N 1000. The FWHM is the
        source's own ``gaussian_major`` where that is clearly more than the beam's.
    nside : int, optional
        By default that of the map that was searched.

    Returns
    -------
    `~numpy.ndarray` of bool
        True at the sources, in the ordering and frame of the map that was searched. The
        surveys' convention, in which 1 is kept, is ``~mask``.

    See Also
    --------
    source_weights
    """
    return disc_mask(*_holes(catalog, radius, nside))


def source_weights(
    catalog: QTable,
    radius: u.Quantity | None = None,
    *,
    taper: u.Quantity = 30 * u.arcmin,
    nside: int | None = None,
) -> NDArray[np.float32]:
    """A tapered mask of the sources, whose edges do not ring in a power spectrum.

    Parameters
    ----------
    catalog, radius, nside
        As for `source_mask`.
    taper : `~astropy.units.Quantity`, optional
        The distance beyond each hole over which the weight rises, as a squared sine.

    Returns
    -------
    `~numpy.ndarray`
        1 where the sky is kept, falling to 0 in the holes of `source_mask`.
    """
    width = radians(taper, "taper", allow_zero=True)
    nside, nest, centres, radii = _holes(catalog, radius, nside)
    weights = np.ones(12 * nside**2, np.float32)
    for centre, hole in zip(centres, radii, strict=True):
        pixels = healpy().query_disc(nside, centre, min(hole + width, np.pi), nest=nest)
        angles = np.arccos(np.clip(pixel_vectors(nside, pixels, nest) @ centre, -1, 1))
        beyond = np.clip((angles - hole) / width, 0, 1) if width else 0.0
        weights[pixels] *= np.sin(np.pi / 2 * beyond) ** 2
    weights[pixel_at(nside, centres, nest)] = 0
    return weights


def _holes(
    catalog: QTable, radius: u.Quantity | None, nside: int | None
) -> tuple[int, bool, Floats, Floats]:
    """The nside and the ordering of a mask, and the centres and radii of its holes."""
    meta = getattr(catalog, "meta", {})
    if missing := {"nside", "nest", "frame", "recorded_fwhm_arcmin"} - meta.keys():
        raise ValueError(f"catalog must come from HealpixFinder; its meta lacks {sorted(missing)}")
    nside = checked_nside(meta["nside"] if nside is None else nside, meta["nest"])
    if radius is None:
        drop = np.fmax(np.asarray(catalog["snr"]), 1) / _MASKED_TO
        radii = _widths(catalog) * math.radians(1 / 60) * np.sqrt(np.log2(drop)) / 2
    else:
        radii = np.full(len(catalog), radians(radius, "radius"))
    return nside, meta["nest"], to_vectors(catalog["sky_centroid"], meta["frame"]), radii


def _widths(catalog: QTable) -> Floats | float:
    """The FWHM of each source in the map, in arcminutes."""
    recorded = catalog.meta["recorded_fwhm_arcmin"]
    if not ({"gaussian_major", "gaussian_fwhm_err"} <= set(catalog.colnames)):
        return recorded
    major, error = (
        u.Quantity(catalog[name], u.arcmin).value
        for name in ("gaussian_major", "gaussian_fwhm_err")
    )
    return np.fmax(recorded, np.asarray(major - _SIGNIFICANT * error))
