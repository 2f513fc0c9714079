"""Sources with a part missing, under a mask or beyond the edge of the image."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.prepare.frame import Frame
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.interpolation import find_extrema
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.stamps import add_stamp, source_stamps

# Beyond this many FWHM a missing pixel takes under 0.2% of a source's peak with it.
FOOTPRINT = 1.5

# Only a pixel this many sigma high starts a fit.
_SEED_SIGMA = 3.0

# A weaker fit may be noise, and completing it would make a false source.
_LEAST_SIGMA = 5.0
# No further step brings a fit this weak up to that.
_HOPELESS_SIGMA = 2.5


def footprint_radius(profile: Profile) -> int:
    """Return the radius, in pixels, within which a missing pixel matters to a source."""
    return max(2, int(FOOTPRINT * profile.widths[0] + 0.5))


def take_partial_sources(image: NDArray, frame: Frame, profile: Profile, colour: float) -> NDArray:
    """Subtract from `image` the clear sources that touch a gap; return their x, y and amplitude."""
    radius, noise = footprint_radius(profile), frame.pixel_noise
    seeds = find_extrema(frame.data, noise, _SEED_SIGMA, -np.inf)
    seeds = seeds[touch_gap(frame.bad, *np.divmod(seeds, frame.data.shape[1]), radius)]
    seeds = seeds[np.argsort(-frame.data.flat[seeds], kind="stable")]
    stamps = source_stamps(profile)
    return _fit_all(image, frame.bad, noise, seeds, stamps, radius, max(colour, 1.0))


def widen(mask: NDArray, distance: int) -> NDArray:
    """Widen a mask along both axes, by doubling shifts."""
    mask = mask.copy()
    for lines in (mask, mask.T):
        done = 0
        while done < distance:
            shift = min(done + 1, distance - done)
            lines[shift:] |= lines[:-shift]
            lines[:-shift] |= lines[shift:]
            done += shift
    return mask


@compiled
def touch_gap(bad: NDArray, rows: NDArray, columns: NDArray, radius: int) -> NDArray:
    """Say which pixels have a bad one within `radius`."""
    touches = np.zeros(len(rows), np.bool_)
    chords = [int(np.sqrt((radius + 0.3) ** 2 - dy**2)) for dy in range(radius + 1)]
    for n in range(len(rows)):
        row, column, found = rows[n], columns[n], False
        for y in range(max(row - radius, 0), min(row + radius + 1, bad.shape[0])):
            chord = chords[abs(y - row)]
            for x in range(max(column - chord, 0), min(column + chord + 1, bad.shape[1])):
                found |= bad[np.uint64(y), np.uint64(x)]
        touches[n] = found
    return touches


@compiled
def coverage(bad: NDArray, stamps: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Return the share of each source's squared profile that falls on good pixels."""
    shares, half = np.zeros(len(x)), stamps.shape[2] // 2
    for n in range(len(x)):
        column, row = int(x[n] + 0.5), int(y[n] + 0.5)
        source = np.zeros((2 * half + 1, 2 * half + 1), np.float32)
        add_stamp(source, stamps, x[n] - column + half, y[n] - row + half, 1.0, half)
        seen = total = 1e-30
        for j in range(row - half, row + half + 1):
            for i in range(column - half, column + half + 1):
                weight = source[j - row + half, i - column + half] ** 2
                total += weight
                if 0 <= j < bad.shape[0] and 0 <= i < bad.shape[1] and not bad[j, i]:
                    seen += weight
        shares[n] = seen / total
    return shares


@compiled
def _fit_all(
    data: NDArray,
    bad: NDArray,
    noise: NDArray,
    seeds: NDArray,
    stamps: NDArray,
    radius: int,
    colour: float,
) -> NDArray:
    found, count, heights = np.zeros((len(seeds), 3)), 0, np.zeros(len(seeds))
    for n in range(len(seeds)):
        heights[n] = data[seeds[n] // data.shape[1], seeds[n] % data.shape[1]]
    for n in range(len(seeds)):
        row, column = seeds[n] // data.shape[1], seeds[n] % data.shape[1]
        # Bumps on a source that is already fitted are its model's error.
        if data[row, column] < 0.7 * heights[n]:
            continue
        x, y, amplitude = _fit(data, bad, row, column, stamps, radius, noise[row, column] * colour)
        if amplitude > 0:
            add_stamp(data, stamps, x, y, -amplitude, stamps.shape[2])
            found[count, 0], found[count, 1], found[count, 2] = x, y, amplitude
            count += 1
    return found[:count]


@compiled
def _fit(
    data: NDArray, bad: NDArray, row: int, column: int, stamps: NDArray, radius: int, noise: float
) -> tuple[float, float, float]:
    """Fit a source and a constant; return x, y and the amplitude, which is 0 if it is unclear."""
    dx = dy = 0.0
    for _ in range(15):
        # Amplitude, the two shifts times it, and the constant: the model is linear in these.
        basis = np.zeros((3, 2 * radius + 1, 2 * radius + 1), np.float32)
        x, y = radius + dx, radius + dy
        add_stamp(basis[0], stamps, x, y, 1.0, 2 * radius)
        for shift in (-0.125, 0.125):
            add_stamp(basis[1], stamps, x + shift, y, 32 * shift, 2 * radius)
            add_stamp(basis[2], stamps, x, y + shift, 32 * shift, 2 * radius)
        system, terms, count = np.zeros((4, 6)), np.ones(5), 0
        for j in range(max(row - radius, 0), min(row + radius + 1, data.shape[0])):
            for i in range(max(column - radius, 0), min(column + radius + 1, data.shape[1])):
                if not bad[j, i]:
                    count += 1
                    for k in range(3):
                        terms[k] = basis[k, j - row + radius, i - column + radius]
                    terms[4] = data[j, i]
                    for k in range(4):
                        for m in range(5):
                            system[k, m] += terms[k] * terms[m]
        system[0, 5] = 1.0
        if count < 8 or not _solve(system):
            break
        sigmas = system[0, 4] / (noise * np.sqrt(abs(system[0, 5])))
        if not sigmas > _HOPELESS_SIGMA:
            break
        step_x, step_y = system[1, 4] / system[0, 4], system[2, 4] / system[0, 4]
        step = np.sqrt(step_x**2 + step_y**2)
        shorten = min(1.0, 0.15 * radius / max(step, 1e-9))
        dx, dy = dx + shorten * step_x, dy + shorten * step_y
        if step < 0.003 * radius:
            return column + dx, row + dy, system[0, 4] if sigmas > _LEAST_SIGMA else 0.0
        if dx**2 + dy**2 > (0.8 * radius) ** 2:
            break
    return 0.0, 0.0, 0.0


@subroutine
def _solve(system: NDArray) -> bool:
    """Reduce a positive-definite system, with its right-hand sides beside it, in place."""
    for k in range(len(system)):
        pivot = system[k, k]
        if not pivot > 1e-9:
            return False
        for m in range(system.shape[1]):
            system[k, m] /= pivot
        for j in range(len(system)):
            factor = system[j, k] if j != k else 0.0
            for m in range(system.shape[1]):
                system[j, m] -= factor * system[k, m]
    return True
