"""The connected regions of a few pixels in a large image, without a pass over all of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from astropeaks.numerics.moments import axes_of


@dataclass(frozen=True)
class Regions:
    """Pixels, the region that each is in, and the regions' numbers of pixels."""

    rows: NDArray
    columns: NDArray
    labels: NDArray
    areas: NDArray

    @classmethod
    def of(cls, pixels: NDArray, width: int) -> "Regions":
        """Join sorted flat indices that share a side; none may be on the image's edge."""
        beside = np.r_[pixels + 1, pixels + width]
        index = np.minimum(np.searchsorted(pixels, beside), len(pixels) - 1)
        joined = np.flatnonzero(pixels[index] == beside)
        links = np.ones(len(joined), bool), (joined % len(pixels), index[joined])
        labels = connected_components(coo_array(links, (len(pixels),) * 2), directed=False)[1]
        return cls(pixels // width, pixels % width, labels, np.bincount(labels))

    def moments(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return each region's mean x and y, and the σ along its major axis."""
        x, y = self._mean(self.columns), self._mean(self.rows)
        dx, dy = self.columns - x[self.labels], self.rows - y[self.labels]
        return x, y, axes_of(self._mean(dx**2), self._mean(dx * dy), self._mean(dy**2))[0]

    def rim_mean(self, image: NDArray) -> NDArray:
        """Return for each region the mean of the lowest pixel beside each of its own."""
        steps = ((0, 1), (1, 0), (0, -1), (-1, 0))
        return self._mean(
            np.min([image[self.rows + j, self.columns + i] for j, i in steps], axis=0)
        )

    def _mean(self, values: NDArray) -> NDArray:
        return np.bincount(self.labels, values) / self.areas


def widen(mask: NDArray, distance: int) -> NDArray:
    """Widen a mask along both axes, by doubling shifts."""
    (height, width), distance = mask.shape, max(distance, 0)
    # With a margin, the rows can be shifted as one line.
    padded = np.zeros((height + 2 * distance + 1, width + 2 * distance), bool)
    padded[distance : distance + height, distance : distance + width] = mask
    line, length = padded.ravel(), padded.shape[1]
    for stride in (1, length):
        done = 1
        while (shift := min(done, 2 * distance + 1 - done)) > 0:
            line, done = line[: -shift * stride] | line[shift * stride :], done + shift
    return line[: height * length].reshape(height, length)[:, :width].copy()


def closed(mask: NDArray, distance: int) -> NDArray:
    """Fill the holes and the bays of a mask that are at most twice a distance wide."""
    return ~widen(~widen(mask, distance), distance)
