"""The source as the fit sees it: in the pixels, and once the background has been made white.

A list of sources is an array of shape (n, 3): amplitude, x and y, in a frame's padded arrays.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.engine.filtering.response import Filter, trusted_power, whitening_kernel
from astropeaks.engine.model import Model
from astropeaks.filters.profiles import Profile, TableShape
from astropeaks.filters.variation import Variation
from astropeaks.numerics.convolution import (
    convolve,
    correlate_separable,
    low_rank,
    separate,
    transform,
)
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import (
    LANES,
    Stamps,
    cut_stamps,
    draw_phases,
    flat_boxes,
    phase_steps,
    stamp_positions,
)

# A fit takes in this share of the squared source, and so of what there is to know about it.
_FITTED_SHARE = 0.995

# Whitening over these many FWHM brings a fit within a few per cent of a mild and a steep filter.
_WHITENING_REACH = 2.0, 4.0

# A whitened image may differ by this share of its rms from what the exact kernel would give.
_LEAK = 0.1

# The core, which is drawn at every phase, ends at this many FWHM. It hands over to the wings,
# which are smooth enough for three phases, in so many pixels.
_CORE, _HANDOVER = 3.0, 2.0

# In one round, the solver's steps take a source at most this many FWHM.
_FARTHEST_MOVE = 1.1

# A source is drawn out to where it falls below this share of a pixel's noise.
_NEGLIGIBLE = 0.03


def places_of(sources: NDArray) -> NDArray:
    """Return the positions of a list of sources as complex numbers x + iy."""
    places = np.empty(len(sources), complex)
    places.real, places.imag = sources[:, 1], sources[:, 2]
    return places


@dataclass(frozen=True, eq=False)
class Shape:
    """A source of unit amplitude, drawn for one filter."""

    profile: Profile
    variation: Variation | None
    filter: Filter
    profile_error: float

    @cached_property
    def _parts(self) -> tuple[Stamps, Stamps | None]:
        return _core_and_wings(self.profile, self.variation)

    @property
    def core(self) -> Stamps:
        """The profile's core, and the terms of its variation."""
        return self._parts[0]

    @property
    def wings(self) -> Stamps | None:
        """The rest of the profile, if it has any."""
        return self._parts[1]

    @cached_property
    def whitening(self) -> NDArray | None:
        """The kernel that makes the background white, unless it is already."""
        if self.filter.spectrum.is_white:
            return None
        reach = np.interp(self.filter.steepness, [0, 1], _WHITENING_REACH) * self.profile.fwhm
        model = Model(self.profile, profile_error=self.profile_error)
        kernel = whitening_kernel(self.filter.spectrum, model, max(3, int(np.ceil(reach))))
        # What the kernel's error lets through of the strongest modes must stay below the weakest.
        power = trusted_power(self.filter.spectrum, model, np.array([0.0, np.pi]))
        return low_rank(kernel, _LEAK * np.sqrt(power.min() / power.max())).astype(np.float32)

    @cached_property
    def whitening_factors(self) -> tuple[NDArray, NDArray] | None:
        """That kernel in separable terms, if those are quicker to apply."""
        return None if self.whitening is None else separate(self.whitening.astype(float))

    @cached_property
    def white(self) -> Stamps:
        """The core, whitened."""
        if self.whitening is None:
            return self.core
        side = self.core.values.shape[-1] + len(self.whitening) - 1
        size = (fft.next_fast_len(side, True),) * 2
        modes = fft.rfft2(self.core.values, size) * fft.rfft2(self.whitening, size)
        return Stamps(np.ascontiguousarray(fft.irfft2(modes, size)[..., :side, :side]))

    @cached_property
    def half(self) -> int:
        """The radius of the box in which a source is fitted."""
        stamps = self.white.values[0]
        most, squares = stamps.shape[-1] // 2, stamps[len(stamps) // 2, len(stamps) // 2] ** 2
        distance = np.abs(np.arange(-most, most + 1))
        rings = np.bincount(np.maximum.outer(distance, distance).ravel(), squares.ravel())
        half = int(np.argmax(np.cumsum(rings) >= _FITTED_SHARE * rings.sum())) + 1
        # A source may be twice as wide in a corner.
        return min(max(half, 2) if self.variation is None else int(1.3 * half + 1), most)

    @cached_property
    def table(self) -> NDArray:
        """The whitened core within that box, as [term, y phase, x phase, pixel].

        Zeros follow the pixels, so that a run of whole `LANES` may start at any of them.
        """
        stamps = self.white.values
        box = slice(stamps.shape[-1] // 2 - self.half, stamps.shape[-1] // 2 + self.half + 1)
        pixels = stamps[..., box, box].reshape(*stamps.shape[:3], -1)
        return np.concatenate([pixels, np.zeros((*stamps.shape[:3], LANES - 1), pixels.dtype)], 3)

    @cached_property
    def unit(self) -> float:
        """The variance of an amplitude over that of a whitened pixel."""
        middle = self.table.shape[1] // 2
        return float(1 / np.sum(self.table[0, middle, middle].astype(float) ** 2))


@lru_cache(maxsize=4)
def shape_for(
    profile: Profile, variation: Variation | None, filter_: Filter, profile_error: float
) -> Shape:
    """Return the shape, which all the parts of an image share."""
    return Shape(profile, variation, filter_, profile_error)


@lru_cache(maxsize=4)
def _core_and_wings(profile: Profile, variation: Variation | None) -> tuple[Stamps, Stamps | None]:
    steps, whole = phase_steps(profile), int(np.ceil(profile.reach)) + 1
    half = min(int(np.ceil(_CORE * profile.widths[0])) + 1, whole)
    shapes: list[Profile | TableShape] = [profile, *(variation.shapes if variation else ())]
    core = np.stack([draw_phases(shape, steps, half) for shape in shapes])
    if half == whole:
        return Stamps(core), None
    wings = draw_phases(profile, 2, whole)
    inner = slice(whole - half, whole + half + 1)
    wings[..., inner, inner] *= 1 - _core_share(2, half)
    core[0] *= _core_share(steps, half)
    return Stamps(core), Stamps(wings[None])


def _core_share(steps: int, half: int) -> NDArray:
    offsets = np.arange(-half, half + 1) - np.linspace(-0.5, 0.5, steps + 1)[:, None]
    share = np.sin(np.pi / 2 * ramp(half - 0.5 - np.abs(offsets), 0, _HANDOVER)) ** 2
    return (share[:, None, :, None] * share[None, :, None, :]).astype(np.float32)


@dataclass(frozen=True)
class Template:
    """A shape in one frame, whose padded arrays start at the row and column `origin`."""

    shape: Shape
    origin: tuple[int, int]

    def terms(self, sources: NDArray) -> NDArray:
        """Return the weight of each term of the shape at each source."""
        weights = np.ones((len(sources), len(self.shape.core.values)))
        if (variation := self.shape.variation) is not None:
            x, y = sources[:, 1] + self.origin[1], sources[:, 2] + self.origin[0]
            weights[:, 1:] = variation.at(x, y)
        return weights

    def draw(self, image: NDArray, sources: NDArray, noise: NDArray) -> None:
        """Add sources to an image; `noise` is that of an amplitude at each."""
        shape, (amplitude, x, y) = self.shape, sources.T
        core, wings = self._radii(amplitude, noise)
        shape.core.add(image, x, y, amplitude[:, None] * self.terms(sources), core)
        if shape.wings is not None:
            shape.wings.add(image, x, y, amplitude[:, None], wings)

    def drawn_height(self, sources: NDArray) -> NDArray:
        """Return the share of its filtered peak that each keeps, drawn between two phases."""
        steps = self.shape.core.values.shape[1] - 1
        between = (sources[:, 1:] + 0.5) * steps % 1
        blur = between * (1 - between) / steps**2
        return 1 - blur @ np.diag(self.shape.filter.source_hessian) / 2

    def drawn_at(self, sources: NDArray, noise: NDArray, offsets: NDArray) -> NDArray:
        """Return what `draw` adds of each source at offsets x + iy, beyond its varying part."""
        radii = np.maximum(*self._radii(sources[:, 0], noise))[:, None] + 0.5
        is_drawn = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) < radii
        return sources[:, :1] * self.shape.profile.sample(offsets.real, offsets.imag) * is_drawn

    def _radii(self, amplitude: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
        shape, level = self.shape, self._level(amplitude, noise)
        core = np.maximum(shape.core.radii(level), shape.half)
        return core, core if shape.wings is None else shape.wings.radii(level)

    def redraw_white(self, image: NDArray, old: NDArray, new: NDArray, noise: NDArray) -> None:
        """Subtract sources from a whitened residual in place of what they were."""
        shape, both = self.shape, np.concatenate([old, new])
        # Wings fall no faster than the cube of the radius, so a small change leaves them be.
        shift = 3 * (np.abs(new[:, 1] - old[:, 1]) + np.abs(new[:, 2] - old[:, 2])) / shape.half
        change = np.abs(new[:, 0] - old[:, 0]) + shift * np.abs(new[:, 0])
        # A box that moves to the next pixel must find the source subtracted there too.
        rows, columns = (np.floor(new[:, n] + 0.5) != np.floor(old[:, n] + 0.5) for n in (2, 1))
        is_moved = rows | columns | (old[:, 0] == 0)
        radii = np.maximum(shape.white.radii(self._level(change, noise)), shape.half + is_moved)
        amplitudes = np.concatenate([old[:, :1], -new[:, :1]]) * self.terms(both)
        shape.white.add(image, both[:, 1], both[:, 2], amplitudes, np.concatenate([radii, radii]))

    def stamps(self, sources: NDArray, half: int) -> NDArray:
        """Draw each source by itself, as `cut_stamps` would cut it."""
        out = np.zeros((len(sources), 2 * half + 1, 2 * half + 1), np.float32)
        x, y = stamp_positions(sources[:, 1], sources[:, 2], half)
        self.draw_into(out, sources, x, y, np.arange(len(sources)))
        return out

    def draw_into(
        self, stack: NDArray, sources: NDArray, x: NDArray, y: NDArray, planes: NDArray
    ) -> None:
        """Add whole sources to planes of a stack of stamps, at positions within those."""
        shape, amplitude = self.shape, sources[:, :1]
        shape.core.add(stack, x, y, amplitude * self.terms(sources), planes=planes)
        if shape.wings is not None and stack.shape[1] > shape.core.values.shape[-1] - 4:
            shape.wings.add(stack, x, y, amplitude, planes=planes)

    def whitened(self, image: NDArray, sources: NDArray) -> NDArray:
        """Return a padded image with a white background, which may be that very array.

        It holds only within the reach of the fits of some sources, if those are few.
        """
        shape = self.shape
        if not len(sources) or shape.whitening is None:
            return image
        half = shape.half + math.ceil(_FARTHEST_MOVE * shape.profile.fwhm)
        side = fft.next_fast_len(2 * half + len(shape.whitening), True)
        if 2 * len(sources) * side**2 < image.size:
            return _whitened_stamps(image, sources, half, _whitening_transfer(shape, (side, side)))
        if shape.whitening_factors is not None:
            return correlate_separable(image, *shape.whitening_factors)
        return convolve(image, _whitening_transfer(shape, image.shape))

    def _level(self, amplitude: NDArray, noise: NDArray) -> NDArray:
        return _NEGLIGIBLE / self.shape.filter.gain * noise / (np.abs(amplitude) + 1e-30)


@lru_cache(maxsize=4)
def _whitening_transfer(shape: Shape, size: tuple[int, int]) -> NDArray:
    assert shape.whitening is not None
    return transform(shape.whitening, size)


def _whitened_stamps(image: NDArray, sources: NDArray, half: int, transfer: NDArray) -> NDArray:
    """Return an image that is whitened within `half` pixels of some sources, and else zero."""
    (_, x, y), side, out = sources.T, len(transfer), np.zeros(image.shape, np.float32)
    stamps = cut_stamps(image, x, y, side // 2)[:, :side, :side]
    box = slice(side // 2 - half, side // 2 + half + 1)
    stamps = fft.irfft2(fft.rfft2(stamps) * transfer, (side, side))[:, box, box]
    middles, steps = flat_boxes(image.shape, x, y, half)
    out.put(middles[:, None] + steps, stamps, mode="clip")
    return out
