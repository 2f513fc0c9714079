"""Fill masked pixels and the padding, so that their edges do not look like sources.

A gap gets its most probable values given the rest of the image. The filtered noise beside it
is then no larger than elsewhere, whatever the background's colour.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.engine.filtering.response import Filter, trusted_power, whitening_kernel
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame, blank
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.convolution import convolve, correlate_at, transform
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.regions import widen

# A wide gap in a red sky needs this many steps; with half of them its rim shows false peaks.
_STEPS = 45
# What a source changes beside a gap is narrow, and takes fewer.
_FURTHER_STEPS = 8
# Those are for a spectrum whose power falls by this factor or more.
_WIDE_RANGE = 600.0
# They stop sooner once the squared force on the gaps has fallen to this share. Beyond an edge
# they start from the image's reflection, which is nearer the goal.
_SOLVED, _EDGE_SOLVED = 1e-4, 4e-3

# Up to this many bad pixels are filled faster one by one.
_FEW_GAPS = 30

# An FFT pair costs about this many multiplications to a pixel.
_FFT_COST = 60


@dataclass(frozen=True, eq=False)
class _Stiffness:
    """The background's inverse covariance, which is round, and the share of the steps it needs."""

    kernel: NDArray
    difficulty: float


def fill(image: NDArray, frame: Frame, filter_: Filter, model: Model, exact: bool) -> None:
    """Fill the gaps of an image of the background. Unless `exact`, edges are merely reflected."""
    blank(image, frame.bad)
    if filter_.spectrum.is_white:
        return
    gaps = int(np.count_nonzero(frame.bad[frame.inner]))
    if gaps:
        _guess(image, frame, gaps)
    _mirror(image, frame)
    if exact or (gaps > _FEW_GAPS and filter_.steepness == 1):
        _relax(image, frame, filter_, model, _STEPS if exact else _FURTHER_STEPS)


def refill(image: NDArray, frame: Frame, filter_: Filter, model: Model) -> None:
    """Improve gaps that were filled before the pixels about them changed."""
    _relax(image, frame, filter_, model, _FURTHER_STEPS)


def _guess(image: NDArray, frame: Frame, gaps: int) -> None:
    """Fill the gaps smoothly."""
    boxes = [frame.inner]
    if gaps <= _FEW_GAPS:
        # A few hot pixels need only their own surroundings.
        rows, columns = np.divmod(np.flatnonzero(frame.bad[frame.inner]), frame.shape[1])
        corners = zip(rows + frame.pad - 4, columns + frame.pad - 4, strict=True)
        boxes = [np.s_[y : y + 9, x : x + 9] for y, x in corners]
    for box in boxes:
        np.copyto(image[box], smooth_fill(image[box], frame.bad[box]), where=frame.bad[box])


def smooth_fill(image: NDArray, bad: NDArray) -> NDArray:
    """Return the image with each gap taken from ever coarser averages of what surrounds it."""
    pyramid = [(np.where(bad, np.float32(0), image), (~bad).astype(np.float32))]
    while max(pyramid[-1][0].shape) > 1 and not pyramid[-1][1].all():
        pyramid.append(_halve(*pyramid[-1]))
    coarse = pyramid.pop()[0]
    for fine, weight in reversed(pyramid):
        _blend(fine, weight, coarse)
        coarse = fine
    return coarse


def _halve(image: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Return the means of the good pixels in squares of four, and which squares have any."""
    sums, counts = np.zeros((2, (image.shape[0] + 1) // 2, (image.shape[1] + 1) // 2), np.float32)
    _add_squares(image, sums)
    _add_squares(weight, counts)
    return sums / np.maximum(counts, 1), np.minimum(counts, 1)


@compiled
def _add_squares(fine: NDArray, coarse: NDArray) -> None:
    for y in range(fine.shape[0]):
        for x in range(fine.shape[1] // 2):
            coarse[y >> 1, x] += fine[y, 2 * x] + fine[y, 2 * x + 1]
        if fine.shape[1] % 2:
            coarse[y >> 1, -1] += fine[y, -1]


@compiled
def _blend(image: NDArray, weight: NDArray, coarse: NDArray) -> None:
    for y in range(image.shape[0]):
        j = y >> 1
        beside_j = min(max(j + 2 * (y & 1) - 1, 0), coarse.shape[0] - 1)
        for x in range(image.shape[1]):
            if weight[y, x] == 0:
                i = x >> 1
                beside_i = min(max(i + 2 * (x & 1) - 1, 0), coarse.shape[1] - 1)
                sides = coarse[beside_j, i] + coarse[j, beside_i]
                image[y, x] = (9 * coarse[j, i] + 3 * sides + coarse[beside_j, beside_i]) / 16


def _mirror(image: NDArray, frame: Frame) -> None:
    """Start the padding as the image's reflection, fading to the sky."""
    for lines, size in zip((image, image.T), frame.shape, strict=True):
        start, stop = frame.pad, frame.pad + size
        depth = min(frame.pad, size)
        fade = np.cos(np.pi / 2 * (np.arange(depth) + 0.5) / depth)[:, None] ** 2
        lines[start - depth : start] = (lines[start : start + depth] * fade)[::-1]
        lines[stop : stop + depth] = lines[stop - depth : stop][::-1] * fade


def _relax(image: NDArray, frame: Frame, filter_: Filter, model: Model, steps: int) -> None:
    """Move the gaps near the core towards their most probable values."""
    reach = len(filter_.kernel) // 2
    box = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in frame.core)
    if not frame.bad[box].any():
        return
    half = int(np.clip(np.ceil(2 * model.profile.fwhm), 4, frame.pad))
    free = np.zeros(image.shape, bool)
    np.logical_and(frame.bad[box], widen(~frame.bad, 2 * half)[box], out=free[box])
    stiffness = _stiffness(filter_, model.profile, model.profile_error, half)
    steps, kernel = int(np.ceil(steps * stiffness.difficulty)), stiffness.kernel
    inside = np.count_nonzero(free[frame.inner])
    if min(frame.shape) < 20 * half or inside * kernel.size > _FFT_COST * image.size:
        _solve(image, free, stiffness, steps)
        return
    # Narrow bands along the edges cost far less than the whole image.
    for turn in (np.asarray, np.transpose):
        lines, loose = turn(image), turn(free)
        size = frame.shape[turn is np.transpose]
        for edge in (frame.pad, frame.pad + size):
            band = slice(max(edge - 2 * half, 0), edge + 2 * half)
            outside = (np.arange(len(lines))[band] < edge) == (edge == frame.pad)
            _solve(lines[band], loose[band] & outside[:, None], stiffness, steps, _EDGE_SOLVED)
    if inside:
        _solve(image, np.pad(free[frame.inner], _padding(frame)), stiffness, steps)


def _padding(frame: Frame) -> list[tuple[int, int]]:
    return [(s.start, size - s.stop) for s, size in zip(frame.inner, frame.bad.shape, strict=True)]


def _solve(
    image: NDArray, free: NDArray, stiffness: _Stiffness, steps: int, goal: float = _SOLVED
) -> None:
    """Lower the image's energy under an inverse covariance, by conjugate gradients."""
    pixels, kernel = np.flatnonzero(free), stiffness.kernel
    if not pixels.size:
        return
    rows, columns = np.divmod(pixels, free.shape[1])
    by_fft = pixels.size * kernel.size > _FFT_COST * image.size
    # With room about it, so that the convolution does not wrap.
    shape = tuple(fft.next_fast_len(size + len(kernel) // 2, True) for size in image.shape)
    transfer = _transfer(stiffness, shape) if by_fft else kernel
    pixels = rows * shape[1] + columns

    def force_of(values: NDArray) -> NDArray:
        if by_fft:
            return convolve(values, transfer).ravel()[pixels].astype(float)
        return correlate_at(values, kernel, rows, columns)

    trial = np.zeros(shape, np.float32)
    trial[: image.shape[0], : image.shape[1]] = image
    force = -force_of(trial)
    direction, trial, total = force, np.zeros(shape, np.float32), np.zeros(rows.size)
    size = start = _dot(force, force)
    # The force that is left moves the widest modes as much more as their power is higher.
    goal = max(goal, min(_SOLVED / stiffness.difficulty**4, _EDGE_SOLVED))
    for _ in range(steps):
        if size <= goal * start:
            break
        trial.ravel()[pixels] = direction
        response = force_of(trial)
        step = size / max(_dot(direction, response), 1e-6 * size)
        total += step * direction
        force = force - step * response
        previous, size = size, _dot(force, force)
        direction = force + size / previous * direction
    image[rows, columns] += total


def _dot(one: NDArray, other: NDArray) -> float:
    # A library of linear algebra would start threads of its own for this.
    return float((one * other).sum())


@lru_cache(maxsize=4)
def _stiffness(filter_: Filter, profile: Profile, profile_error: float, half: int) -> _Stiffness:
    """Square a compact whitening kernel, which keeps the result positive definite."""
    model = Model(profile, profile_error=profile_error)
    whitening = np.pad(whitening_kernel(filter_.spectrum, model, half), half)
    squared = convolve(whitening, transform(whitening, whitening.shape))
    # Conjugate gradients take a number of steps that grows as the root of the range of the power.
    power = trusted_power(filter_.spectrum, model, np.array([0.5 / half, np.pi]))
    difficulty = min(np.sqrt(power[0] / power[1] / _WIDE_RANGE), 1.0)
    return _Stiffness(squared.astype(np.float32), float(difficulty))


@lru_cache(maxsize=4)
def _transfer(stiffness: _Stiffness, shape: tuple[int, ...]) -> NDArray:
    return transform(stiffness.kernel, shape)
