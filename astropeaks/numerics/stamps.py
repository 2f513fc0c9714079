"""Add a source, at any fraction of a pixel, to an image."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile, TableShape
from astropeaks.numerics.jit import compiled, subroutine

# Stamps this many to a FWHM interpolate linearly to 0.3% of the peak.
_PHASES_PER_FWHM = 14


@lru_cache(maxsize=8)
def source_stamps(profile: Profile) -> NDArray:
    """Draw a source at offsets from -0.5 to 0.5 pixels, as [y phase, x phase, row, column]."""
    steps = int(np.clip(2 * np.ceil(_PHASES_PER_FWHM / 2 / profile.widths[1]), 2, 8))
    return draw_phases(profile, steps, int(np.ceil(profile.reach)) + 1)


def draw_phases(shape: Profile | TableShape, steps: int, half: int) -> NDArray:
    """Draw any shape as `source_stamps` does, in so many steps and out to `half` pixels."""
    offsets = (np.arange(-half, half + 1) - np.linspace(-0.5, 0.5, steps + 1)[:, None]).ravel()
    drawn = shape.on_grid(offsets, offsets).reshape(steps + 1, 2 * half + 1, steps + 1, -1)
    # Products of such values would be subnormal, which is a hundred times slower.
    drawn = np.where(np.abs(drawn) < 1e-10, 0.0, drawn)
    return np.ascontiguousarray(drawn.transpose(0, 2, 1, 3), dtype=np.float32)


def envelope_of(stamps: NDArray) -> NDArray:
    """Return the largest absolute value of any stamp at or beyond each distance along an axis."""
    half = stamps.shape[-1] // 2
    highest = np.abs(stamps).reshape(-1, *stamps.shape[-2:]).max(axis=0)
    lines = np.maximum(highest.max(axis=0), highest.max(axis=1)).astype(float)
    folded = np.maximum(lines[half:], lines[half::-1])
    return np.ascontiguousarray(np.maximum.accumulate(folded[::-1])[::-1])


@subroutine
def radius_above(envelope: NDArray, level: float) -> int:
    """Return the distance beyond which a stamp stays under a level."""
    radius = 1
    while radius < len(envelope) - 1 and envelope[radius + 1] >= level:
        radius += 1
    return radius


@subroutine
def phase_of(position: float, phases: int) -> tuple[int, int, float]:
    """Return the nearest pixel, the phase below the position, and the weight of the next."""
    pixel = int(np.floor(position + 0.5))
    place = (position - pixel + 0.5) * (phases - 1)
    below = min(int(place), phases - 2)
    return pixel, below, place - below


@subroutine
def add_stamp(
    image: NDArray, stamps: NDArray, x: float, y: float, amplitude: float, radius: int
) -> None:
    """Add the part of a source that lies within `radius` pixels along each axis."""
    half = stamps.shape[2] // 2
    radius = min(radius, half)
    column, i, u = phase_of(x, stamps.shape[1])
    row, j, v = phase_of(y, stamps.shape[0])
    wa, wb = np.float32(amplitude * (1 - v) * (1 - u)), np.float32(amplitude * (1 - v) * u)
    wc, wd = np.float32(amplitude * v * (1 - u)), np.float32(amplitude * v * u)
    left, right = max(column - radius, 0), min(column + radius + 1, image.shape[1])
    # Unsigned indices spare the test for negative ones, which would stop vectorisation.
    start, first = np.uint64(left), np.uint64(left - column + half)
    for line in range(max(row - radius, 0), min(row + radius + 1, image.shape[0])):
        k = line - row + half
        for n in range(max(right - left, 0)):
            m = first + np.uint64(n)
            lower = wa * stamps[j, i, k, m] + wb * stamps[j, i + 1, k, m]
            upper = wc * stamps[j + 1, i, k, m] + wd * stamps[j + 1, i + 1, k, m]
            image[line, start + np.uint64(n)] += lower + upper


@compiled
def add_stamps(image: NDArray, stamps: NDArray, x: NDArray, y: NDArray, amplitude: NDArray) -> None:
    """Add many whole sources."""
    for n in range(len(x)):
        add_stamp(image, stamps, x[n], y[n], amplitude[n], stamps.shape[2])


@subroutine
def paint_disc(mask: NDArray, x: float, y: float, radius: float, value: int) -> None:
    """Set a mask to a value within `radius` pixels of a position."""
    for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, mask.shape[0])):
        chord = radius**2 - (row - y) ** 2
        if chord >= 0:
            left, right = int(np.ceil(x - np.sqrt(chord))), int(np.floor(x + np.sqrt(chord)))
            for column in range(max(left, 0), min(right + 1, mask.shape[1])):
                mask[row, column] = value


@compiled
def paint_discs(mask: NDArray, x: NDArray, y: NDArray, radii: NDArray) -> None:
    """Set a boolean mask within each of some discs."""
    for n in range(len(x)):
        paint_disc(mask, x[n], y[n], radii[n], 1)
