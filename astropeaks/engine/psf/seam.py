"""The seam of a mosaic, at which the PSF jumps: two kinds of star that keep to their own sides."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

# Each side needs so many stars, and this share of their three nearest neighbours on it too.
LEAST_SIDE, _APART = 8, 0.8


@dataclass(frozen=True)
class Seam:
    """The places of the stars, and which of them are beyond the seam."""

    tree: cKDTree
    is_beyond: NDArray

    @classmethod
    def between(cls, first: NDArray, second: NDArray) -> "Seam | None":
        """Return the seam between two lists of stars, or None if they are mixed."""
        if min(len(first), len(second)) < LEAST_SIDE:
            return None
        places = np.concatenate([np.column_stack([s["x"], s["y"]]) for s in (first, second)])
        tree, is_beyond = cKDTree(places), np.arange(len(places)) >= len(first)
        beside = is_beyond[tree.query(places, 4)[1][:, 1:]]
        is_apart = min(beside[is_beyond].mean(), 1 - beside[~is_beyond].mean()) >= _APART
        return cls(tree, is_beyond) if is_apart else None

    def side(self, x: NDArray, y: NDArray) -> NDArray:
        """Say which positions are beyond the seam, as the nearest star is."""
        return self.is_beyond[self.tree.query(np.column_stack([x, y]))[1]]
