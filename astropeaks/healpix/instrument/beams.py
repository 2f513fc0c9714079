"""The instrument's beam, and the shape that it and the pixels give a point source."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import j0

from astropeaks.healpix.arguments import radians
from astropeaks.healpix.geometry.pixels import pixel_window
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.io.beams import read_beam

SIGMA_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
# A window is followed until it has fallen to this, which leaves out as little of the peak.
_NEGLIGIBLE = 1e-6
# A window that ends above this has not told us the width of the beam.
_HIGHEST_END = 0.9
# Below this, a window that turns up before it reaches zero has met the noise of its measurement.
# Planck's 30 GHz window does, and that floor would put a third of the peak into a spike.
_FLOOR = 0.01
# The window of a thin ring, which is the least like a peak of all positive beams, falls to -0.4.
_DEEPEST = -0.5
# Multipoles at which a transform is summed: enough for radii of 40 FWHM.
_SAMPLES = 1024
# A true FWHM is over three times the inverse of the highest wavenumber; this allows for rounding.
_LEAST_WIDTH = 1.0


@dataclass(frozen=True, eq=False)
class Beam:
    """A circular beam: a window function, continued as a Gaussian beyond its last multipole.

    Attributes
    ----------
    table : ndarray
        B_l from l = 0, where it is 1. A Gaussian beam has that one value.
    sigma : float
        The width of the Gaussian, in radians.
    """

    table: Floats
    sigma: float

    @classmethod
    def gaussian(cls, fwhm: float) -> "Beam":
        """The Gaussian beam of ``fwhm`` radians."""
        return cls(np.ones(1), fwhm * SIGMA_PER_FWHM)

    @classmethod
    def within(cls, fwhm: float, nside: int) -> "Beam":
        """The Gaussian beam that the pixels of ``nside`` widen to ``fwhm`` radians."""
        sigma = fwhm * SIGMA_PER_FWHM
        # The two windows are matched where they make most of a source's peak.
        pixel = float(pixel_window(nside, np.array(1 / sigma)))
        return cls(np.ones(1), sigma * math.sqrt(1 + 2 * math.log(pixel)))

    @classmethod
    def from_window(cls, window: Any) -> "Beam":
        """The beam of B_l at l = 0, 1, 2, …, in any normalisation."""
        try:
            table = np.array(window, dtype=float)
        except (TypeError, ValueError) as error:
            raise type(error)(f"beam must be a row of numbers B_l, or a file: {error}") from None
        if table.ndim != 1 or table.size < 3 or not np.isfinite(table).all():
            raise ValueError(
                f"beam must be 3 or more finite values of B_l in a row; its shape is {table.shape}"
            )
        # Windows made for power spectra leave the monopole and the dipole at zero, or pad with it.
        first = int(np.argmax(table[:3] > 0))
        if table[first] <= 0:
            raise ValueError(f"beam must be positive at low l, but starts {table[:3]}")
        table[:first] = table[first]
        table = np.trim_zeros(table / table[first], "b")
        rising = (np.diff(table) > 0) & (table[:-1] < _FLOOR)
        if rising.any() and table[: rising.argmax() + 1].min() > 0:
            table = table[: rising.argmax() + 1]
        end, last = max(abs(table[-1]), _NEGLIGIBLE), table.size - 1
        if end > _HIGHEST_END:
            raise ValueError(f"beam is still {end:.3g} of its start at l = {last}, where it ends")
        if table.min() < _DEEPEST * table.max():
            raise ValueError(f"beam swings from 1 to {table.min():.3g}, as no beam's window does")
        beam = cls(table, math.sqrt(-2 * math.log(end) / (last * (last + 1))))
        if not beam.shape.is_peak:
            raise ValueError("beam must be the window of a source that falls from a central peak")
        return beam

    @property
    def lmax(self) -> float:
        """The multipole beyond which the window is negligible."""
        last = np.flatnonzero(abs(self.table) > _NEGLIGIBLE)[-1] + 1
        return (
            last if last < self.table.size else math.sqrt(-2 * math.log(_NEGLIGIBLE)) / self.sigma
        )

    def window(self, ell: Floats) -> Floats:
        """B_l at any multipoles, whole or not."""
        last = self.table.size - 1
        beyond = np.maximum(ell * (ell + 1) - last * (last + 1), 0)
        tail = np.exp(-0.5 * beyond * self.sigma**2)
        return np.interp(ell, np.arange(last + 1), self.table) * tail

    @property
    def shape(self) -> "Shape":
        """The beam on the sky."""
        return self.recorded(None)

    def recorded(self, nside: int | None) -> "Shape":
        """A source as the pixels of a map at ``nside`` record it; None is no pixel window."""
        reach = self.lmax if nside is None else min(self.lmax, 4 * np.pi / pixel_size(nside))
        wavenumbers = (np.arange(_SAMPLES) + 0.5) * reach / _SAMPLES
        # The flat-sky wavenumber of a multipole is the root of l(l + 1).
        window = self.window(np.sqrt(wavenumbers**2 + 0.25) - 0.5)
        if nside is not None:
            window *= pixel_window(nside, wavenumbers)
        return Shape(wavenumbers, window)

    def sampled(self, nside: int) -> "Shape":
        """A source about the centre of the pixels that hold it, wherever in them it lies.

        This is the rms transform with the aliases of a square lattice. For a beam far narrower
        than a pixel it is that of one pixel, which holds all the flux.
        """
        size = pixel_size(nside)
        wavenumbers = (np.arange(_SAMPLES) + 0.5) * 4 * np.pi / size / _SAMPLES
        angles, orders = (np.arange(4)[:, None, None] + 0.5) * np.pi / 16, np.arange(-12, 13)
        cycles = wavenumbers[:, None, None, None] * size / (2 * np.pi)
        x, y = cycles * np.cos(angles) + orders[:, None], cycles * np.sin(angles) + orders
        aliases = np.sinc(x) * np.sinc(y) * self.window(2 * np.pi * np.hypot(x, y) / size)
        return Shape(wavenumbers, np.sqrt((aliases**2).sum(axis=(2, 3)).mean(axis=1)))


@dataclass(frozen=True, eq=False)
class Shape:
    """A circular source of unit flux, by its transform at evenly spaced wavenumbers (1/radian)."""

    wavenumbers: Floats
    transform: Floats

    def times(self, response: Floats) -> "Shape":
        """The source after a smoothing with this response at each wavenumber."""
        return Shape(self.wavenumbers, self.transform * response)

    def widened(self, factor: float) -> "Shape":
        """The source magnified, which keeps its peak and raises its flux."""
        return Shape(self.wavenumbers / factor, self.transform * factor**2)

    def at(self, radius: Any) -> Floats:
        """The surface brightness, per steradian, at radii in radians."""
        spacing = self.wavenumbers[1] - self.wavenumbers[0]
        weights = self.transform * self.wavenumbers * spacing / (2 * np.pi)
        # The midpoint rule overshoots by a constant, which would give the source a pedestal.
        pedestal = self.transform[0] * spacing**2 / (48 * np.pi)
        return j0(np.multiply.outer(radius, self.wavenumbers)) @ weights - pedestal

    @property
    def is_peak(self) -> bool:
        """Whether the source is positive at its centre, and falls to half of that."""
        with np.errstate(all="ignore"):
            return bool(self.at(0.0) > 0 and self.fwhm > _LEAST_WIDTH / self.wavenumbers[-1])

    @cached_property
    def solid_angle(self) -> float:
        """The flux over the peak, in steradians."""
        return 1 / float(self.at(0.0))

    @cached_property
    def fwhm(self) -> float:
        """The full width at half maximum, in radians."""
        radius = np.linspace(0, math.sqrt(self.solid_angle), 65)
        values = self.at(radius) * self.solid_angle
        below = int(np.argmax(values < 0.5))
        return 2 * float(np.interp(0.5, values[[below, below - 1]], radius[[below, below - 1]]))


def make_beam(fwhm: Any, beam: Any, frequency: Any = None) -> Beam | None:
    """The beam of the public arguments ``fwhm`` and ``beam``; None if neither is given."""
    if fwhm is not None and beam is not None:
        raise ValueError("give fwhm or beam, not both")
    if fwhm is not None:
        if (width := radians(fwhm, "fwhm")) > math.pi:
            raise ValueError(f"fwhm must be a small part of the sphere, not {fwhm}")
        return Beam.gaussian(width)
    if isinstance(beam, str | os.PathLike):
        beam = read_beam(beam, frequency=frequency)
    return None if beam is None else Beam.from_window(beam)
