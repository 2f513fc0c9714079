"""The part of the measured variance that is stars too faint to fit, and so is no background.

Two things tell of them. If counts rise as 1/flux, the octave of stars above the limit has the
variance of all that is below. And stars skew the filtered image upwards, as noise of no colour
does. The noise that single pixels show is believed as far as both allow such stars to explain its
difference from the measured one. Without the second, a fit that took peaks of the noise for stars
would prove itself right. A fit of many stars also takes some noise away, which is given back.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.mesh import Mesh, collect, median_filter
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import cut_stamps

# Stars up to this S/N are in the octave above the limit.
_FAINT = 9.0

# A crowd hides about half of those stars.
_HIDDEN = 2.0

# A field becomes a crowd between these numbers of fitted stars to a square FWHM. The fit then takes
# the skew out of the residual long before it has taken all the stars.
_CROWDED = (0.06, 0.12)

# Stars up to the limit, in sigma, that count as 1/flux have 0.67 of the variance for each unit of
# skewness. More is allowed, since fitting skews the residual downwards.
_CAP, _SHARE_PER_SKEW = 4.5, 2.0

# Once the fit has settled, it has taken up all but about this share of their variance.
UNABSORBED = 0.08

# Those that merge with a fitted star leave no residual, and add this share to its flux's variance.
# In crowds it comes to at most this many times the variance that the residual shows.
_MERGED, _MOST_MERGED = 0.2, 2.2


class Stars(NamedTuple):
    """The squared amplitudes of unfitted stars per pixel, in the sky's cells."""

    counted: NDArray  # as the fitted ones imply
    seen: NDArray  # as far as the skew of the residual, or the crowding, bears that out
    density: NDArray  # the number of fitted stars to a square FWHM

    @property
    def crowding(self) -> NDArray:
        """From 0 to 1, how far that number alone is proof of fainter ones."""
        return ramp(self.density, *_CROWDED)

    def starry(self, rms: NDArray, mesh: Mesh, source_power: float) -> NDArray:
        """Return the share of a filtered residual's variance that they have, in each cell."""
        return np.minimum(self.seen * source_power / mesh.centres(rms) ** 2, 1)

    @property
    def merged(self) -> NDArray:
        """The part that hides in the fitted stars."""
        return np.minimum(_MERGED * self.counted, _MOST_MERGED * self.seen)


def whiteness(frame: Frame) -> float:
    """Return the power of the pixels' second differences over that of their first ones.

    It is 1 in a detector's own noise. It is small in a smoothed image, whose differences show next
    to nothing of a noise that has the very shape of faint stars.
    """
    step = max(3, min(frame.shape) // 40)
    y, x = (np.arange(side.start + 1, side.stop - 1, step) for side in frame.inner)
    y, x = (axis.ravel() for axis in np.meshgrid(y, x))
    stamps = cut_stamps(frame.data, x, y, 1)[~cut_stamps(frame.bad, x, y, 1).any(axis=(1, 2))]
    if not len(stamps):
        return 0.0
    lines = np.array([[1, -1, 0], [1, -2, 1]]) / np.sqrt([[2], [6]])
    first, second = np.percentile(
        np.abs(np.einsum("nij,ki,kj->kn", stamps, lines, lines)), 60, axis=1
    )
    return float(second / (first + 1e-30)) ** 2


def count_stars(
    sources: NDArray, noise: NDArray, frame: Frame, fwhm: float, each: float
) -> tuple[NDArray, NDArray]:
    """Return `Stars.counted` and `Stars.density`, from a list of stars and the noise at each."""
    (amplitude, x, y), mesh = sources.T, frame.mesh
    cells = mesh.at(np.arange(frame.cell_share.size).reshape(mesh.shape), x, y)

    def density(weights: NDArray) -> NDArray:
        sums = np.bincount(cells, weights, frame.cell_share.size).reshape(mesh.shape)
        sums = each * sums / (mesh.cell_area * np.maximum(frame.cell_share, 0.25))
        # The median keeps out the pieces of a galaxy or a halo.
        return np.maximum(ndimage.uniform_filter(median_filter(sums), 3, mode="nearest"), 0)

    snr = amplitude / noise
    power = density(amplitude**2 * (snr > 0) * (1 - ramp(snr, 0.8 * _FAINT, 1.2 * _FAINT)))
    return _HIDDEN * power, density(1.0 * (snr > 0)) * fwhm**2


def skewed_share(filtered: NDArray, rms: NDArray, weights: NDArray, mesh: Mesh) -> NDArray:
    """Return, for each cell, the most of its variance that stars can have, to judge by its skew."""
    count, first, second, third = _powers(filtered, rms, weights, mesh.rows, mesh.columns)
    mean = first / np.maximum(count, 1)
    central = count, second - first * mean, third - 3 * second * mean + 2 * first * mean**2
    count, second, third = (ndimage.uniform_filter(s, 3, mode="nearest") for s in central)
    skewness = third * np.sqrt(np.maximum(count, 0) / np.maximum(second, 1e-6) ** 3)
    return np.clip(_SHARE_PER_SKEW * skewness, 0, 1)


@compiled
def _powers(
    image: NDArray, rms: NDArray, weights: NDArray, rows: NDArray, columns: NDArray
) -> NDArray:
    """Sum the powers, from 0 to 3, of each cell's capped pixels over their rms."""
    out = np.zeros((4, len(rows) - 1, len(columns) - 1))
    sums, cap = np.zeros((4, image.shape[1]), np.float32), np.float32(_CAP)
    count, first, second, third = sums[0], sums[1], sums[2], sums[3]
    for i in range(len(rows) - 1):
        for y in range(rows[i], rows[i + 1]):
            line, level, weight = image[y], rms[y], weights[y]
            for x in range(len(line)):
                value = np.float32(weight[x]) * min(max(line[x] / level[x], -cap), cap)
                count[x] += np.float32(weight[x])
                first[x] += value
                second[x] += value * value
                third[x] += value * value * value
        collect(sums, columns, out, i)
    return out
