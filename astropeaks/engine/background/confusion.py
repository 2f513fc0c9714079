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

from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import Mesh, collect, median_filter
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.windows import window_mean

# Stars up to this S/N are in the octave above the limit.
_FAINT = 9.0

# A crowd hides about half of those stars.
_HIDDEN = 2.0

# Early in the fit of a dense crowd, the count can still be too low by this factor.
_UNDERCOUNT = 2.0

# A field becomes a crowd between these numbers of fitted stars to a square FWHM. The fit then takes
# the skew out of the residual long before it has taken all the stars.
_CROWDED = (0.06, 0.12)

# Stars up to the limit, in sigma, that count as 1/flux have 0.67 of the variance for each unit of
# skewness. It may be between these, since fitting skews the residual downwards.
_CAP, _SHARE_PER_SKEW = 4.5, (0.5, 2.0)

# Once the fit has settled, it has taken up all but about this share of their variance.
UNABSORBED = 0.08

# Those that merge with a fitted star leave no residual, and add this share to its flux's variance.
# In crowds it comes to at most this many times the variance that the residual shows.
_MERGED, _MOST_MERGED = 0.2, 2.2

# The first and the second mixed difference on a square of nine pixels, with equal white noise.
_DIFFERENCES = np.array([np.kron(d, d) / np.dot(d, d) for d in ([1, -1, 0], [1, -2, 1])], "f4")


class Stars(NamedTuple):
    """The squared amplitudes of unfitted stars per pixel, in the sky's cells."""

    counted: NDArray  # as the fitted ones imply
    seen: NDArray  # as far as the skew of the residual, or the crowding, bears that out
    likely: NDArray  # more than those, where a strong skew shows that the count falls short
    density: NDArray  # the number of fitted stars to a square FWHM

    @property
    def crowding(self) -> NDArray:
        """From 0 to 1, how far that number alone is proof of fainter ones."""
        return ramp(self.density, *_CROWDED)

    def limited(self, skewness: NDArray, power: NDArray) -> "Stars":
        """Return them as far as each cell's skewness allows; `power` would be all its variance."""
        least, most = (np.clip(share * skewness, 0, 1) for share in _SHARE_PER_SKEW)
        seen = np.minimum(self.counted, np.maximum(most, 2 * self.crowding) * power)
        likely = np.clip(least * power, seen, _UNDERCOUNT * seen)
        return self._replace(seen=seen, likely=likely)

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
    step, width = max(3, min(frame.shape) // 40), frame.bad.shape[1]
    y, x = (np.arange(side.start, side.stop - 2, step) for side in frame.inner)
    square = (width * np.arange(3)[:, None] + np.arange(3)).reshape(9, 1)
    pixels = square + (width * y[:, None] + x).ravel()
    is_good = ~frame.bad.take(pixels).any(axis=0)
    if not is_good.any():
        return 0.0
    first, second = np.abs(np.einsum("kp,pn->kn", _DIFFERENCES, frame.data.take(pixels)))
    return (quantile(second[is_good], 0.6) / (quantile(first[is_good], 0.6) + 1e-30)) ** 2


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
        return np.maximum(window_mean(median_filter(sums), 1), 0)

    snr = amplitude / noise
    power = density(amplitude**2 * (snr > 0) * (1 - ramp(snr, 0.8 * _FAINT, 1.2 * _FAINT)))
    return _HIDDEN * power, density(1.0 * (snr > 0)) * fwhm**2


def cell_skewness(filtered: NDArray, rms: NDArray, weights: NDArray, mesh: Mesh) -> NDArray:
    """Return the skewness of a filtered image about each cell."""
    count, first, second, third = cells = np.empty((4, *mesh.shape))
    room = np.zeros((4, filtered.shape[1]), np.float32)
    _powers(filtered, rms, weights, mesh.rows, mesh.columns, room, cells)
    mean = first / np.maximum(count, 1)
    central = count, second - first * mean, third - 3 * second * mean + 2 * first * mean**2
    count, second, third = (window_mean(s, 1) for s in central)
    return third * np.sqrt(np.maximum(count, 0) / np.maximum(second, 1e-6) ** 3)


@compiled
def _powers(
    image: NDArray,
    rms: NDArray,
    weights: NDArray,
    rows: NDArray,
    columns: NDArray,
    sums: NDArray,
    out: NDArray,
) -> None:
    """Sum the powers, from 0 to 3, of each cell's capped pixels over their rms."""
    cap = np.float32(_CAP)
    for i in range(len(rows) - 1):
        for y in range(rows[i], rows[i + 1]):
            for x in range(image.shape[1]):
                weight = np.float32(weights[y, x])
                value = weight * min(max(image[y, x] / rms[y, x], -cap), cap)
                sums[0, x] += weight
                sums[1, x] += value
                sums[2, x] += value * value
                sums[3, x] += value * value * value
        collect(sums, columns, out, i)
