"""What the rivals are told of peaks: the filtered residual, and their dominant neighbours."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.rivals.hits import SPILL
from astropeaks.numerics.interpolation import NO_GAPS, sample
from astropeaks.numerics.linear import sorted_rows
from astropeaks.numerics.neighbours import best_of_each, pairs_within

# Haloes and spikes that the PSF lacks reach at most this many times its error.
_UNMODELLED = 40.0

# Below this S/N, what a source leaves is lost in the noise.
_BRIGHT = 8.0

# The PSF's error is followed until it is the first share of the noise, and a halo until it is the
# second, but neither beyond so many sizes.
_SLIGHT_ERROR, _SLIGHT_HALO, _FARTHEST = 0.15, 1.5, 40.0

_CIRCLE = np.exp(2j * np.pi * np.arange(1, 24) / 24)
_UNSCALED = np.ones((1, 1))


class Claim(NamedTuple):
    """A rival's height under each peak, in the filtered image, and the variance of that."""

    height: NDArray
    variance: NDArray


class Neighbours(NamedTuple):
    """Sources that may disturb others. Lengths are pixels, and places are x + iy."""

    place: NDArray
    amplitude: NDArray  # without its sign
    size: NDArray  # the scale on which the next two fall off
    error: NDArray  # the rms of its model at its centre
    strength: NDArray  # the most that its halo and its spikes can be there
    is_saturated: NDArray

    @classmethod
    def points(
        cls, sources: NDArray, fwhm: float, psf_error: float, *, subtracted: bool = True
    ) -> "Neighbours":
        """Describe a list of point sources."""
        amplitude, count = np.abs(sources[:, 0]), len(sources)
        strength = amplitude * (min(_UNMODELLED * psf_error, 1.0) if subtracted else 1.0)
        place, size = sources[:, 1] + 1j * sources[:, 2], np.full(count, fwhm)
        return cls(place, amplitude, size, psf_error * amplitude, strength, np.zeros(count, bool))

    @classmethod
    def pixels(cls, place: NDArray, amplitude: NDArray) -> "Neighbours":
        """Describe the masked pixels of cosmic rays, by the amplitudes that they would give."""
        # The error has fallen to a quarter at the next pixel.
        none, error = np.zeros(len(place)), 4 * SPILL * amplitude
        return cls(place, none, none + 1, error, none, none > 0)

    def joined(self, other: "Neighbours") -> "Neighbours":
        """Return these and others."""
        return Neighbours(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def take(self, index: NDArray) -> "Neighbours":
        """Return some of them."""
        return Neighbours(*(part[index] for part in self))


@dataclass(frozen=True)
class Surroundings:
    """Some peaks, in a filtered residual.

    Attributes
    ----------
    filtered : ndarray
        That residual.
    place, sign, height : ndarray
        Of each peak. The height is positive for a hole too.
    noise : ndarray
        The rms of `filtered` at each.
    fwhm : float
        The major width of a point source.
    misfit : ndarray
        The variance that the errors of all its neighbours' models give each peak.
    disturbed : ndarray of int
        The peaks that have a dominant neighbour, the one that may add most to them.
    dominant : Neighbours
        Those neighbours, one for each of `disturbed`.
    plain : ndarray
        `filtered` without the local weights.
    gaps : ndarray of bool
        The pixels at which those two mean nothing.
    """

    filtered: NDArray
    place: NDArray
    sign: NDArray
    height: NDArray
    noise: NDArray
    fwhm: float
    misfit: NDArray
    disturbed: NDArray
    dominant: Neighbours
    plain: NDArray
    gaps: NDArray

    @cached_property
    def offset(self) -> NDArray:
        """Of each disturbed peak from its dominant neighbour."""
        return self.place[self.disturbed] - self.dominant.place

    @cached_property
    def ceiling(self) -> NDArray:
        """The most that the dominant neighbour can add to each disturbed peak."""
        return _ceiling(self.dominant.strength, np.abs(self.offset) / self.dominant.size)

    def about_dominant(self, turns: NDArray, scales: NDArray = _UNSCALED) -> NDArray:
        """Read the residual at each disturbed peak's offset, scaled and turned, times its sign.

        `scales` are [peak, scale], and the result has all the turns of one after another.
        """
        centres, offsets = (
            self.dominant.place.repeat(scales.shape[1]),
            self.offset[:, None] * scales,
        )
        values = sample(self.filtered, centres, offsets.ravel(), turns, np.nan, self.gaps)
        values = values.reshape(len(offsets), scales.shape[1] * len(turns))
        values *= self.sign[self.disturbed, None].astype(np.float32)
        return values

    @cached_property
    def circle(self) -> tuple[NDArray, NDArray]:
        """The sorted values on each disturbed peak's circle, then NaN; and their count."""
        values, offset = self.about_dominant(_CIRCLE), self.offset[:, None]
        is_own = np.abs(offset) < 2 * self.fwhm / np.abs(_CIRCLE - 1) * (_CIRCLE.real > 0.01)
        values[is_own] = np.nan
        return sorted_rows(values).astype(float), np.isfinite(values).sum(axis=1)

    @property
    def circle_samples(self) -> NDArray:
        """How many of those values are independent."""
        count = self.circle[1]
        return np.clip(count / len(_CIRCLE) * 4 * np.abs(self.offset) / self.fwhm, 1, count + 1e-9)

    def among(self, chosen: NDArray) -> "Surroundings":
        """Return those of some of the peaks, which a boolean array marks."""
        if chosen.all():
            return self
        kept = np.flatnonzero(chosen[self.disturbed])
        disturbed = (np.cumsum(chosen) - 1)[self.disturbed[kept]]
        own = self.place[chosen], self.sign[chosen], self.height[chosen], self.noise[chosen]
        return Surroundings(
            self.filtered,
            *own,
            self.fwhm,
            self.misfit[chosen],
            disturbed,
            self.dominant.take(kept),
            self.plain,
            self.gaps,
        )

    def spread(self, height: NDArray, variance: NDArray) -> Claim:
        """Return a claim on the disturbed peaks as one on all."""
        claim = Claim(*np.zeros((2, len(self.place))))
        claim.height[self.disturbed], claim.variance[self.disturbed] = height, variance
        return claim


def surroundings_of(
    peaks: NDArray,
    neighbours: Neighbours,
    filtered: NDArray,
    rms_at: Callable[[NDArray], NDArray],
    fwhm: float,
    plain: NDArray | None = None,
    gaps: NDArray = NO_GAPS,
) -> Surroundings:
    """Place a list of peaks; `rms_at` gives the noise of the filtered residual at any places."""
    place = peaks[:, 1] + 1j * peaks[:, 2]
    height, rms = np.abs(peaks[:, 0]), rms_at(neighbours.place)
    is_bright = neighbours.strength > _BRIGHT * rms
    of_error = np.sqrt(neighbours.error / (_SLIGHT_ERROR * rms)) - 1
    of_halo = 2.25 * ((neighbours.strength / (_SLIGHT_HALO * rms)) ** (2 / 3) - 1) * is_bright
    reach = np.sqrt(np.clip(np.maximum(of_error, of_halo), 0, _FARTHEST**2)) * neighbours.size
    source, peak, distance = pairs_within(neighbours.place, reach, place)
    distance = distance / neighbours.size[source]
    misfit = np.bincount(peak, (neighbours.error[source] / (1 + distance**2) ** 2) ** 2, len(peaks))
    brightness = np.maximum(neighbours.strength, neighbours.amplitude)
    able = np.flatnonzero(is_bright[source] & (brightness[source] > 1.01 * height[peak]))
    ceiling = _ceiling(neighbours.strength[source[able]], distance[able])
    best = best_of_each(peak[able], ceiling, len(peaks))
    disturbed = np.flatnonzero(best >= 0)
    dominant = neighbours.take(source[able[best[disturbed]]])
    own = place, np.sign(peaks[:, 0]), height, rms_at(place)
    plain = filtered if plain is None else plain
    return Surroundings(filtered, *own, fwhm, misfit, disturbed, dominant, plain, gaps)


def _ceiling(strength: NDArray, sizes: NDArray) -> NDArray:
    """Return the most that a source adds so many sizes away, with wings that fall as r⁻³."""
    spread = 1 + (sizes / 1.5) ** 2
    return strength / (spread * np.sqrt(spread))
