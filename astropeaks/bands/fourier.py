"""The Fourier modes of a part, and sums over rings of them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.convolution import mode_counts, transform

# Images are padded by this many FWHM, which keeps opposite edges from seeing each other.
_PADDING = 4.0


class Grid:
    """The modes of an image that is padded at its far ends, with the point sources of some bands.

    Attributes
    ----------
    ring : ndarray of int
        Of each mode. Rings are half as wide as the spacing of the modes.
    ring_q, ring_modes : ndarray
        The wavenumber of each ring, in radians per pixel, and the number of its modes.
    beams : ndarray
        [band, y, x]: the modes of each band's point source of unit sum.
    ring_beams : ndarray
        [ring, band]: their mean.
    """

    def __init__(self, shape: tuple[int, ...], profiles: tuple[Profile, ...]) -> None:
        self.shape, self.profiles = shape, profiles
        self.inner = slice(0, shape[0]), slice(0, shape[1])
        self.fwhm = max(profile.fwhm for profile in profiles)
        stamps = [_stamp(profile) for profile in profiles]
        padding = 2 * int(_PADDING * self.fwhm + 2)
        least = max(len(stamp) for stamp in stamps)
        self.padded = tuple(fft.next_fast_len(max(n + padding, least), real=True) for n in shape)
        cycles = np.hypot(fft.fftfreq(self.padded[0])[:, None], fft.rfftfreq(self.padded[1]))
        self.ring = np.rint(2 * max(self.padded) * cycles).astype(np.intp)
        self.ring_q = np.arange(self.ring.max() + 1) * np.pi / max(self.padded)
        self.ring_modes = self.in_rings(np.ones(self.ring.shape))
        self.beams = np.array([transform(stamp, self.padded) for stamp in stamps])
        sums = np.transpose([self.in_rings(beam.real) for beam in self.beams])
        self.ring_beams = sums / np.maximum(self.ring_modes, 1)[:, None]

    def in_rings(self, values: NDArray) -> NDArray:
        """Sum real values of the modes, and of their opposites, over each ring."""
        return np.bincount(self.ring.ravel(), (values * mode_counts(self.padded[1])).ravel())

    def spread(self, values: NDArray) -> NDArray:
        """Give each mode the value of its ring."""
        return values.astype(np.float32).take(self.ring)

    def padded_stack(self, images: Sequence[NDArray]) -> NDArray:
        """Stack and pad some images, fading from one edge's reflection to the other's."""
        stack = np.empty((len(images), *self.padded), np.float32)
        for padded, image in zip(stack, images, strict=True):
            padded[self.inner] = image
            _fade(padded[:, self.inner[1]], self.shape[0])
            _fade(padded.T, self.shape[1])
        return stack

    def image(self, modes: NDArray) -> NDArray:
        """Return the image that has these modes, without its padding."""
        return fft.irfft2(modes, self.padded)[self.inner]


@lru_cache(maxsize=2)
def grid_for(shape: tuple[int, ...], profiles: tuple[Profile, ...]) -> Grid:
    """Return a grid, which neighbouring parts share."""
    return Grid(shape, profiles)


def _fade(lines: NDArray, side: int) -> None:
    """Fill the lines that follow the first `side`."""
    steps = np.arange(len(lines) - side)
    share = np.sin(np.pi / 2 * (steps[:, None] + 0.5) / len(steps)).astype(np.float32) ** 2
    after, before = lines[np.maximum(side - 1 - steps, 0)], lines[np.minimum(steps[::-1], side - 1)]
    lines[side:] = after + share * (before - after)


def _stamp(profile: Profile) -> NDArray:
    offsets = np.arange(-np.ceil(profile.reach), np.ceil(profile.reach) + 1)
    return (profile.on_grid(offsets, offsets) / profile.area).astype(np.float32)
