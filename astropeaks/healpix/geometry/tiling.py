"""Divide the sphere into cells, each searched on a flat patch that overlaps its neighbours.

The cells are two polar caps and bands of latitude cut at equal steps of longitude. The finder
lays them out in Galactic coordinates whatever the frame of the map, so that the Galactic plane
crosses as few as it can and a sky is divided alike in every frame.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.healpix.geometry.plane import Floats, Plane, lon_lat, unit_vectors

# A cell this many FWHM wide measures its spectrum to a few per cent, and spends under half of its
# time on its margins and on making its filter.
CELL_IN_BEAMS = 150.0
# In the corners of the widest cell the projection stretches a source by 5%, which can be undone.
WIDEST_CELL = math.radians(20.0)
# Cells narrower than this would be too many to list; only beams under 0.6 arcmin meet the limit.
NARROWEST_CELL = math.radians(1.0)
# Farther from the centre than this the projection is too distorted to serve even as a margin.
WIDEST_HALF_SIDE = math.radians(45.0)


@dataclass(frozen=True)
class Cell:
    """A range of latitude and longitude, in radians; a cap if it spans every longitude."""

    south: float
    north: float
    lon: float
    half_width: float

    @property
    def is_cap(self) -> bool:
        """Whether the cell surrounds a pole."""
        return self.half_width >= math.pi

    @property
    def lat(self) -> float:
        """The latitude of the centre."""
        middle = (self.south + self.north) / 2
        return math.copysign(math.pi / 2, middle) if self.is_cap else middle

    def plane(self, step: float, margin: float) -> Plane:
        """A grid of pixels of ``step`` radians that reaches ``margin`` radians beyond the cell."""
        lon = self.lon + self.half_width * np.linspace(-1, 1, 33)
        outline = unit_vectors(lon, np.linspace(self.south, self.north, 9)[:, None])
        x, y, out = Plane.at(self.lon, self.lat, step, (1, 1)).axes @ outline.reshape(-1, 3).T
        sides = []
        for offset in (y, x):
            # A point's distance from an edge is less than the difference of their central angles.
            reach = np.arctan2(abs(offset), out) + np.arcsin(
                np.minimum(math.sin(min(margin, WIDEST_HALF_SIDE)) / np.hypot(offset, out), 1)
            )
            sides.append(2 * math.ceil(math.tan(min(reach.max(), WIDEST_HALF_SIDE)) / step) + 1)
        return Plane.at(self.lon, self.lat, step, (sides[0], sides[1]))

    def footprint(self, plane: Plane) -> NDArray[np.bool_]:
        """Which pixels of the cell's own plane have their centre in the cell."""
        (x, y), sin_lat = plane.grid(), plane.heights()
        sin, cos = math.sin(self.lat), math.cos(self.lat)
        if self.is_cap:
            return abs(sin_lat) >= math.sin(min(abs(self.south), abs(self.north)))
        inside = (sin_lat >= math.sin(self.south)) & (sin_lat < math.sin(self.north))
        return inside & (abs(x) <= math.tan(self.half_width) * (cos - y * sin))

    def depth(self, vectors: Floats) -> Floats:
        """How far inside the cell each vector lies, in radians; negative outside."""
        lon, lat = lon_lat(vectors)
        if self.is_cap:
            return abs(lat) - min(abs(self.south), abs(self.north))
        across = self.half_width - abs((lon - self.lon + np.pi) % (2 * np.pi) - np.pi)
        return np.minimum.reduce([lat - self.south, self.north - lat, across * np.cos(lat)])


class Tiling:
    """Cells that hold every point of the sphere exactly once.

    Parameters
    ----------
    fwhm : float
        The width of a source, in radians, which sets the size of the cells.

    Attributes
    ----------
    cells : list of Cell
        From south to north.
    magnification : float
        How much the projection widens a source, on average over a cell.
    """

    def __init__(self, fwhm: float) -> None:
        side = min(max(CELL_IN_BEAMS * fwhm, NARROWEST_CELL), WIDEST_CELL)
        # An odd number of bands puts the equator in the middle of one.
        bands = (math.ceil(math.pi / side - 1e-9) - 1) | 1
        height = math.pi / (bands + 1)
        self.magnification = 1 + height**2 / 8
        edges = np.concatenate([[-np.pi / 2], height * (np.arange(bands + 1) - bands / 2)])
        self._edges = np.append(edges, np.pi / 2)
        longest = 2 * np.pi * np.maximum(np.cos(self._edges[:-1]), np.cos(self._edges[1:]))
        self._counts = np.ceil(longest / side).astype(int)
        self._counts[[0, -1]] = 1
        self._first = np.cumsum(self._counts) - self._counts
        self.cells = [
            Cell(float(south), float(north), 2 * math.pi * i / count, math.pi / count)
            for south, north, count in zip(
                self._edges[:-1], self._edges[1:], self._counts.tolist(), strict=True
            )
            for i in range(count)
        ]

    def owner(self, vectors: Floats) -> NDArray[np.int64]:
        """The index of the cell that holds each vector."""
        lon, lat = lon_lat(vectors)
        band = np.searchsorted(self._edges[1:-1], lat, side="right")
        count = self._counts[band]
        return self._first[band] + np.floor(lon * count / (2 * np.pi) + 0.5).astype(int) % count

    def beyond(self, latitude: float) -> list[Cell]:
        """The cells that reach beyond a latitude, north or south."""
        return [cell for cell in self.cells if max(-cell.south, cell.north) > latitude]

    def share_out(self, vectors: Floats, reach: float) -> list[tuple[Cell, NDArray, NDArray]]:
        """The cells that hold vectors, the indices of those in ``reach``, and which are held."""
        owners, tree, groups = self.owner(vectors), cKDTree(vectors), []
        for owner in np.unique(owners):
            beside = tree.query_ball_point(vectors[owners == owner], reach, return_sorted=False)
            rows = np.unique(np.concatenate(beside))
            groups.append((self.cells[owner], rows, owners[rows] == owner))
        return groups
