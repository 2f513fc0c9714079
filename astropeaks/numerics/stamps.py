"""Add a source to an image at any fraction of a pixel, and cut stamps out of one."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile, TableShape
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.parallel import in_ranges, over_rows

# Stamps this many to a FWHM interpolate linearly to 0.3% of the peak.
_PHASES_PER_FWHM = 14

# Vector instructions take this many pixels at once, and any that are left over take far longer.
LANES = 8

# Fetching a line of a stamp from a large image takes as long as working on this many pixels.
_LINE_COST = 30


@lru_cache(maxsize=8)
def source_stamps(profile: Profile) -> NDArray:
    """Draw a source at offsets from -0.5 to 0.5 pixels, as [y phase, x phase, row, column]."""
    return draw_phases(profile, phase_steps(profile), int(np.ceil(profile.reach)) + 1)


def phase_steps(profile: Profile) -> int:
    """Return the even number of steps to a pixel at which a source is drawn."""
    return int(min(max(2 * np.ceil(_PHASES_PER_FWHM / 2 / profile.widths[1]), 2), 8))


def draw_phases(shape: Profile | TableShape, steps: int, half: int) -> NDArray:
    """Draw any shape as `source_stamps` does, in so many steps and out to `half` pixels."""
    offsets = (np.arange(-half, half + 1) - np.linspace(-0.5, 0.5, steps + 1)[:, None]).ravel()
    drawn = shape.on_grid(offsets, offsets).reshape(steps + 1, 2 * half + 1, steps + 1, -1)
    # Products of such values would be subnormal, which is a hundred times slower.
    drawn = np.where(np.abs(drawn) < 1e-10, 0.0, drawn)
    return np.ascontiguousarray(drawn.transpose(0, 2, 1, 3), dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A shape at each phase of a pixel, in terms: [term, y phase, x phase, row, column]."""

    values: NDArray

    @cached_property
    def envelope(self) -> NDArray:
        """The largest absolute value at or beyond each distance along an axis."""
        half = self.values.shape[-1] // 2
        highest = np.abs(self.values).reshape(-1, *self.values.shape[-2:]).max(axis=0)
        lines = np.maximum(highest.max(axis=0), highest.max(axis=1)).astype(float)
        folded = np.maximum(lines[half:], lines[half::-1])
        return np.maximum.accumulate(folded[::-1])[::-1]

    def radii(self, level: NDArray) -> NDArray:
        """Return the distances beyond which the shape stays under levels, or -1 if it always is."""
        return (-self.envelope).searchsorted(-level) - 1

    def add(
        self,
        image: NDArray,
        x: NDArray,
        y: NDArray,
        amplitudes: NDArray,
        radii: NDArray | int = 2**30,
        planes: NDArray | int = 0,
    ) -> None:
        """Add copies to an image, or to `planes` of a stack; `amplitudes` are [copy, term]."""
        half, stack = self.values.shape[-1] // 2, image if image.ndim == 3 else image[None]
        if not len(x):
            return
        places, amplitudes = np.empty((4, len(x))), np.ascontiguousarray(amplitudes, float)
        places[0], places[1], places[2], places[3] = x, y, np.minimum(radii, half), planes
        height, sides = stack.shape[1], np.minimum(2 * places[2] + 1, stack.shape[2])
        n_lines, cost = len(stack) * height, sides @ (sides + _LINE_COST) * len(self.values)
        shared = stack, self.values, places, amplitudes
        # Each range has lines of its own, so every pixel gets its sources in the same order.
        in_ranges(lambda n: _add(*shared, n.start, n.stop), n_lines, cost / max(n_lines, 1) / 2)


def add_stamps(image: NDArray, stamps: NDArray, x: NDArray, y: NDArray, amplitude: NDArray) -> None:
    """Add many whole sources, as `source_stamps` draws them."""
    Stamps(stamps[None]).add(image, x, y, amplitude[:, None])


@subroutine
def in_lanes(count: int) -> int:
    """Round a number of pixels up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES


@subroutine
def phase_of(position: float, phases: int) -> tuple[int, int, float]:
    """Return the nearest pixel, the phase below the position, and the weight of the next."""
    pixel = int(np.floor(position + 0.5))
    place = (position - pixel + 0.5) * (phases - 1)
    below = min(int(place), phases - 2)
    return pixel, below, place - below


@compiled
def _add(
    images: NDArray, stamps: NDArray, places: NDArray, amplitudes: NDArray, start: int, stop: int
) -> None:
    """Add to the lines from `start` to `stop`, which are counted through all the planes."""
    (_, height, width), (terms, _, phases, side, _) = images.shape, stamps.shape
    values, half = stamps.ravel(), side // 2
    across, up = np.uint64(side * side), np.uint64(phases * side * side)
    for s in range(len(amplitudes)):
        middle = places[3, s] * height + places[1, s]
        if abs(middle - (start + stop) / 2) > places[2, s] + 1 + (stop - start) / 2:
            continue
        radius, plane = int(places[2, s]), int(places[3, s])
        row, j, v = phase_of(places[1, s], phases)
        low = max(max(row - radius, 0), start - plane * height)
        high = min(min(row + radius + 1, height), stop - plane * height)
        column, i, u = phase_of(places[0, s], phases)
        left = max(column - radius, 0)
        count = min(column + radius + 1, width) - left
        for t in range(terms):
            lower, upper = amplitudes[s, t] * (1 - v), amplitudes[s, t] * v
            a, b = np.float32(lower * (1 - u)), np.float32(lower * u)
            c, d = np.float32(upper * (1 - u)), np.float32(upper * u)
            corner = (((t * phases + j) * phases + i) * side + half - row) * side + half - column
            # A line is rounded up to whole vectors, as far as both arrays have room.
            spare = len(values) - (phases + 1) * side * side - corner - (high - 1) * side
            run = min(in_lanes(count), min(width, spare) - left)
            for line in range(low, high):
                # Unsigned indices spare the test for negative ones, which stops vectorisation.
                first, y = np.uint64(corner + line * side + left), np.uint64(line)
                for n in range(run):
                    m, x = first + np.uint64(n), np.uint64(left) + np.uint64(n)
                    value = a * values[m] + b * values[m + across]
                    value += c * values[m + up] + d * values[m + up + across]
                    is_drawn = np.int32(n) < np.int32(count)
                    images[np.uint64(plane), y, x] += value if is_drawn else np.float32(0)


def flat_boxes(
    shape: tuple[int, ...], x: NDArray, y: NDArray, half: int
) -> tuple[NDArray, NDArray]:
    """Return the flat indices of the pixels nearest to positions, and the steps to those about one.

    A box that runs off one side of a padded image comes back in the padding of the other.
    """
    middles = np.floor(y + 0.5) * shape[1] + np.floor(x + 0.5)
    return middles.astype(np.int64), _box(shape[1], half)


@lru_cache(maxsize=32)
def _box(width: int, half: int) -> NDArray:
    steps = np.arange(-half, half + 1)
    return (width * steps[:, None] + steps).ravel()


@subroutine
def flat_pixel(index: int, size: int) -> Any:
    """Return an unsigned flat index, or the nearest one that an image of this size has."""
    return np.uint64(min(max(index, 0), size - 1))


def cut_stamps(image: NDArray, x: NDArray, y: NDArray, half: int) -> NDArray:
    """Cut out the squares about the pixels nearest to positions. The array's edges are repeated."""
    out = np.empty((len(x), 2 * half + 1, 2 * half + 1), image.dtype)
    places = np.ascontiguousarray(x, float), np.ascontiguousarray(y, float)
    over_rows(_cut, (2 * half + 1) * (2 * half + _LINE_COST) / 2, (image,), *places, out)
    return out


def stamp_positions(x: NDArray, y: NDArray, half: int) -> tuple[NDArray, NDArray]:
    """Return where positions lie within their own `cut_stamps`."""
    return x - np.floor(x + 0.5) + half, y - np.floor(y + 0.5) + half


@compiled
def _cut(image: NDArray, x: NDArray, y: NDArray, out: NDArray) -> None:
    side, half = out.shape[1], out.shape[1] // 2
    for n in range(len(out)):
        left, top = int(np.floor(x[n] + 0.5)) - half, int(np.floor(y[n] + 0.5)) - half
        is_inside = (left >= 0) & (left + side <= image.shape[1])
        for j in range(side):
            row = flat_pixel(top + j, image.shape[0])
            if is_inside:
                for i in range(side):
                    out[n, j, i] = image[row, np.uint64(left) + np.uint64(i)]
            else:
                for i in range(side):
                    out[n, j, i] = image[row, flat_pixel(left + i, image.shape[1])]


def paint_discs(
    mask: NDArray, x: NDArray, y: NDArray, radii: NDArray | float, value: int = 1
) -> None:
    """Set a mask of one byte to a pixel to a value, within each of some discs."""
    discs = np.empty((len(x), 3))
    discs[:, 0], discs[:, 1], discs[:, 2] = x, y, radii
    _paint(mask.view(np.uint8), discs, value)


@compiled
def _paint(mask: NDArray, discs: NDArray, value: int) -> None:
    for n in range(len(discs)):
        x, y, radius = discs[n, 0], discs[n, 1], discs[n, 2]
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, mask.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, mask.shape[1])):
                if (column - x) * (column - x) + (row - y) * (row - y) <= radius * radius:
                    mask[row, column] = value
