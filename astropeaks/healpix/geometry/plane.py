"""A grid of pixels on a plane that touches the sphere: the gnomonic projection."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Floats:
    """Unit vectors, along a last axis, of longitudes and latitudes in radians."""
    lon, lat = np.broadcast_arrays(lon, lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def lon_lat(vectors: Floats) -> tuple[Floats, Floats]:
    """Longitudes from 0 to 2π, and latitudes, of vectors along a last axis."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def compass(vectors: Floats) -> Floats:
    """The unit vectors east and north, along a first axis, at vectors along a last axis."""
    lon, lat = lon_lat(vectors)
    return np.array([unit_vectors(lon + np.pi / 2, 0.0), unit_vectors(lon, lat + np.pi / 2)])


# The noise of a margin counts too, so it is levelled out to this power of the corners' secant.
_BEYOND = 4.0


@dataclass(frozen=True, eq=False)
class Plane:
    """A gnomonic grid, centred on the point where it touches the sphere.

    Attributes
    ----------
    axes : ndarray
        Rows are the unit vectors of growing x (west), of growing y (north) and of the centre.
    step : float
        The side of the central pixel, in radians.
    shape : tuple of int
        Rows and columns.
    """

    axes: Floats
    step: float
    shape: tuple[int, int]

    @classmethod
    def at(cls, lon: float, lat: float, step: float, shape: tuple[int, int]) -> "Plane":
        """The grid about a longitude and latitude in radians, with north up and east left."""
        centre = unit_vectors(lon, lat)
        west = np.array([np.sin(lon), -np.cos(lon), 0.0])
        return cls(np.array([west, np.cross(west, centre), centre]), step, shape)

    def rotated(self, rotation: Floats) -> "Plane":
        """The same grid in the frame to which the matrix ``rotation`` takes vectors."""
        return Plane(self.axes @ rotation.T, self.step, self.shape)

    def tangents(self, x: Any, y: Any) -> tuple[Floats, Floats]:
        """Offsets of pixel positions from the centre, in units of the sphere's radius."""
        rows, columns = self.shape
        return (x - (columns - 1) / 2) * self.step, (y - (rows - 1) / 2) * self.step

    def to_sky(self, x: Any, y: Any) -> Floats:
        """Unit vectors of pixel positions."""
        across, up = np.broadcast_arrays(*self.tangents(x, y))
        vectors = np.stack([across, up, np.ones_like(up)], axis=-1) @ self.axes
        return vectors / self.secant(x, y)[..., None]

    def to_pixel(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Pixel positions (x, y) of vectors in the hemisphere about the centre."""
        across, up, out = np.moveaxis(vectors @ self.axes.T, -1, 0)
        rows, columns = self.shape
        return across / out / self.step + (columns - 1) / 2, up / out / self.step + (rows - 1) / 2

    def secant(self, x: Any, y: Any) -> Floats:
        """The secant of the angle from the centre; the grid magnifies areas by its cube."""
        across, up = self.tangents(x, y)
        return np.sqrt(1 + across**2 + up**2)

    def levelled_secants(self, footprint: NDArray[np.bool_]) -> NDArray[np.float32]:
        """`secants`, as far beyond a footprint as a filter's response is a power of them."""
        secant = self.secants()
        return np.minimum(secant, secant[footprint].max() ** _BEYOND)

    def secants(self, box: tuple[slice, slice] = (slice(None), slice(None))) -> NDArray[np.float32]:
        """`secant` of every pixel in a box, which must not be written to."""
        return _secants(self.step, self.shape)[box]

    def heights(self) -> NDArray[np.float32]:
        """The sine of every pixel's latitude."""
        across, up = self.grid()
        x, y, centre = self.axes[:, 2].tolist()
        return (centre + y * up + x * across) / self.secants()

    def grid(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """The `tangents` of all pixels, as a row and a column."""
        across, up = self.tangents(np.arange(self.shape[1]), np.arange(self.shape[0])[:, None])
        return across.astype(np.float32), up.astype(np.float32)


@lru_cache(maxsize=2)
def _secants(step: float, shape: tuple[int, int]) -> NDArray[np.float32]:
    """The secants of a grid, which all the cells of one latitude share."""
    across, up = Plane(np.eye(3), step, shape).grid()
    secants = np.sqrt(1 + up**2 + across**2)
    secants.flags.writeable = False
    return secants
