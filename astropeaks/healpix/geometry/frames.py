"""The coordinate systems of all-sky maps, as rotations of one another."""

from functools import cache

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

from astropeaks.healpix.geometry.plane import Floats, lon_lat, unit_vectors

ECLIPTIC = "barycentricmeanecliptic"
_SPELLINGS = {
    "galactic": ("g", "galactic"),
    "icrs": ("c", "q", "icrs", "fk5", "equatorial", "celestial"),
    ECLIPTIC: ("e", "ecliptic", ECLIPTIC),
}


def frame_name(frame: object) -> str:
    """The astropy name of a map's frame, from a word, healpy's letter or a frame object."""
    text = str(getattr(frame, "name", frame)).strip().lower()
    for name, spellings in _SPELLINGS.items():
        if text in spellings:
            return name
    raise ValueError(f"frame must be 'galactic', 'equatorial' or 'ecliptic', not {frame!r}")


@cache
def rotation(source: str, target: str) -> Floats:
    """The matrix that takes vectors from one frame to another."""
    if source == target:
        return np.eye(3)
    return to_vectors(to_coordinates(np.eye(3), source), target).T


def to_coordinates(vectors: Floats, frame: str) -> SkyCoord:
    """Sky coordinates of vectors along a last axis."""
    lon, lat = lon_lat(vectors)
    return SkyCoord(np.degrees(lon) * u.deg, np.degrees(lat) * u.deg, frame=frame)


def to_vectors(coordinates: SkyCoord, frame: str) -> Floats:
    """Unit vectors, in ``frame``, of sky coordinates in any frame."""
    if not isinstance(coordinates, SkyCoord):
        raise TypeError(f"positions must be a SkyCoord, not {type(coordinates).__name__}")
    spherical = coordinates.transform_to(frame, merge_attributes=False).spherical
    return unit_vectors(spherical.lon.rad, spherical.lat.rad)


def given_vectors(positions: SkyCoord) -> Floats:
    """Rows of Galactic unit vectors, of the positions at which a user wants measurements."""
    vectors = to_vectors(positions, "galactic").reshape(-1, 3)
    if lacking := np.count_nonzero(~np.isfinite(vectors).all(axis=1)):
        raise ValueError(f"positions must be finite; {lacking} of them are not")
    return vectors


def source_names(galactic: Floats) -> list[str]:
    """Names such as ``G289.95+64.36``, rounded as Planck's are, of Galactic vectors."""
    lon, lat = (np.round(np.degrees(angle), 2) for angle in lon_lat(galactic))
    return [f"G{x % 360:06.2f}{y + 0.0:+06.2f}" for x, y in zip(lon, lat, strict=True)]
