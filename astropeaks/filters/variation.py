"""A source profile that changes over an image."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.filters.profiles import TableShape

# Terms are added until the profile is followed everywhere to this share of its peak.
_ACCURACY, _MOST_TERMS = 0.005, 8


@dataclass(frozen=True, eq=False)
class Variation:
    """What is to be added to a profile of unit peak at each place, which leaves its flux alone.

    Parameters
    ----------
    terms : ndarray, shape (k, n, n)
        Images, centred on their middles.
    oversampling : float
        Their samples to a pixel.
    weights : ndarray, shape (rows, columns, k)
        Of each term, at evenly spaced nodes from the image's first pixel to its last.
    shape : tuple of int
        Of the whole image.
    """

    terms: NDArray = field(repr=False)
    oversampling: float
    weights: NDArray = field(repr=False)
    shape: tuple[int, int]

    @classmethod
    def of(cls, changes: NDArray, oversampling: float, shape: tuple[int, int]) -> "Variation":
        """Compress images of the change at each node, of shape (rows, columns, n, n)."""
        flat = changes.reshape(changes.shape[0] * changes.shape[1], -1)
        power, vectors = np.linalg.eigh((flat @ flat.T).astype(float))
        vectors = vectors[:, np.argsort(-power)[:_MOST_TERMS]].astype(flat.dtype)
        terms, left = vectors.T @ flat, flat[:, np.abs(flat).max(axis=0) > _ACCURACY / 2]
        for count in range(1, len(terms) + 1):
            used = vectors[:, :count]
            if np.abs(left - used @ (used.T @ left)).max(initial=0) < _ACCURACY:
                break
        weights = np.ascontiguousarray(used.reshape(*changes.shape[:2], count), float)
        return cls(terms[:count].reshape(count, *changes.shape[2:]), oversampling, weights, shape)

    @cached_property
    def shapes(self) -> tuple[TableShape, ...]:
        """The terms, ready to be sampled."""
        return tuple(TableShape(term, self.oversampling) for term in self.terms)

    @property
    def spacing(self) -> tuple[float, float]:
        """The pixels between nodes, along y and x."""
        rows, columns = (
            max(size - 1, 1) / (nodes - 1)
            for size, nodes in zip(self.shape, self.weights.shape, strict=False)
        )
        return rows, columns

    def at(self, x: NDArray, y: NDArray) -> NDArray:
        """Return the weights of the terms at positions in the whole image, as (n, k)."""
        places = [y / self.spacing[0], x / self.spacing[1]]
        grids = np.moveaxis(self.weights, -1, 0)
        return np.column_stack(
            [ndimage.map_coordinates(grid, places, order=1, mode="nearest") for grid in grids]
        )

    def filtered(self, kernel: NDArray, x: NDArray, y: NDArray) -> NDArray:
        """Return what the terms add to the filtered peaks of sources at these positions."""
        dy, dx = (side // 2 - np.arange(side, dtype=float) for side in kernel.shape)
        return self.at(x, y) @ [np.sum(shape.on_grid(dx, dy) * kernel) for shape in self.shapes]
