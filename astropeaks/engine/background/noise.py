"""The local noise of the filtered image.

A scatter e in the noise map multiplies the false detections at ν sigma by exp(ν⁴e²/2), so
the map follows the data only as far as they demand. Its fine pattern comes from the error map,
or else from differences of neighbouring pixels, which hold many more independent samples than
the filtered image does. Its level comes from the filtered image.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.background.cover import Cover
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.interpolation import find_extrema
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import CAPPED_VARIANCE, CLIP, Mesh, collect, fill_gaps, median_filter
from astropeaks.numerics.parallel import in_ranges
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import paint_discs
from astropeaks.numerics.windows import window_max, window_mean

# Cells this wide hold about 25 independent samples of the filtered image.
_CELL_FWHM, _CELL_PIXELS = 5.0, 14.0

# Neighbours are averaged up to the first difference, in sigma, and not at all from the second.
_ALIKE, _DIFFERENT = 3.0, 5.0

# A cell astride a step is too quiet for its noisy side, so cells beside steps take the higher
# value. The filtered image has lumps of its own, and so needs a larger step than the pixels.
_PATTERN_STEP, _LEVEL_STEP = 1.2, 1.6

# Squared differences of white noise have the scatter of one independent sample in so many pixels.
_PIXELS_PER_SAMPLE = 6.0

# Pixels under stars have photon noise of their own, and count only where there are no others.
_LIT_WEIGHT = 0.01

# Sources above this S/N add to the differences of pixels, out to this many FWHM.
_ROUGH_SIGMA, _ROUGH_FWHM = 5.0, 1.7

# Raising the noise by ν²e²/2 cancels the effect of its scatter; this is ν²/2 at 4.5 sigma.
_SCATTER_ALLOWANCE = 10.0

# The sky under a high peak is measured without it, so its error adds to the peak's but does not
# show in the rms. Smoothing leaves it this share of the variance of one cell's mean.
_SKY_ERROR = 0.2

# The noise has a twentieth of its variance in extrema beyond this, and a filtered source has
# nearly all of its own within this many FWHM.
_TAIL_SIGMA, _TAIL_FWHM = 3.2, 1.2

_FITTED = 4.5  # the S/N from which peaks are subtracted

# At most this share of the variance is put down to such sources. A heavier upper tail is the
# background's own, as that of cirrus is.
_SOURCE_SHARE = 0.05


@dataclass(frozen=True)
class Noise:
    """The rms of an amplitude: a fixed `pattern` times a `level` in each cell of a mesh."""

    mesh: Mesh
    pattern: NDArray  # for each cell, or from an error map for each pixel
    level: NDArray
    map: NDArray


def stated_noise(cover: Cover) -> Noise:
    """Return the noise that the error map implies, or else the floor that rounding sets."""
    frame, filter_ = cover.frame, cover.filter
    mesh = _mesh(frame, filter_)
    pattern = np.full(frame.data.shape, frame.floor * filter_.gain, np.float32)
    if frame.error is not None:
        pattern = np.maximum(pattern, cover.error * np.float32(filter_.gain))
    return Noise(mesh, pattern, np.ones((len(mesh.rows) - 1, len(mesh.columns) - 1)), pattern)


def first_noise(field: NDArray, skip: NDArray, cover: Cover) -> Noise:
    """Estimate the noise of a filtered image that still holds its sources."""
    frame, filter_ = cover.frame, cover.filter
    mesh = _mesh(frame, filter_)
    quantum = frame.quantisation.step * np.abs(filter_.kernel).max()
    _, rms, count = mesh.clipped(field, skip, True, max(1, int(0.7 * filter_.fwhm)), quantum)
    known = (count >= 0.25 * count.max(initial=1)) & (rms > 0)
    if frame.scant:
        # One star can fill an island, but no noise gives an amplitude much more than a pixel.
        rms = np.minimum(rms, max(1.5, 2 * filter_.gain) * mesh.centres(frame.pixel_noise))
    rms = np.maximum(fill_gaps(rms, known), frame.floor * filter_.gain)
    if frame.error is None:
        cells = _roughness(frame, mesh, _with_sources(field, rms, mesh, frame, filter_))
        power = _dependence(rms, cells, known)
        cells = cells**power
        pattern = _widen(cells, _PATTERN_STEP)
    else:
        pattern = cover.error
        cells, _, count = mesh.clipped(pattern, frame.bad)
        cells = np.maximum(fill_gaps(cells, count > 0), pattern.min())
        power = _dependence(rms, cells, known)
        cells, pattern = cells**power, pattern ** np.float32(power)
    # A median over many cells ignores bright sources, which are not noise.
    level = median_filter(median_filter(median_filter(rms / cells)))
    return _assemble(mesh, pattern, _widen(level, _LEVEL_STEP), frame, filter_)


def mirror_tail(field: NDArray, noise: NDArray, trusted: NDArray, fwhm: float) -> NDArray:
    """Return each pixel's weight in the noise: none about high peaks and two about deep troughs.

    Sources too faint to take out swell the upper tail alone. The lower tail stands in for it,
    which leaves the estimate unbiased for any symmetric noise.
    """
    weights = np.ones(trusted.shape, np.uint8)
    extrema = find_extrema(field, noise, _TAIL_SIGMA, -_TAIL_SIGMA)
    y, x = np.divmod(extrema, field.shape[1])
    # A trough as deep as the peaks that are fitted must not raise its own noise, as they do not.
    is_mirror = (field.flat[extrema] < 0) & (field.flat[extrema] > -_FITTED * noise.flat[extrema])
    for chosen, value in ((is_mirror, 2), (~is_mirror, 0)):
        paint_discs(weights, x[chosen], y[chosen], _TAIL_FWHM * fwhm, value)
    return np.multiply(weights, trusted, out=weights)


def refine_noise(
    noise: Noise, field: NDArray, weights: tuple[NDArray, NDArray], frame: Frame, filter_: Filter
) -> Noise:
    """Measure the noise again, in a filtered image from which the sources are gone.

    `weights` are those of the pixels that can be trusted, before and after `mirror_tail`.
    """
    mesh, level = noise.mesh, noise.level
    (_, plain, weight), (_, square, count) = (mesh.capped(field, v, noise.map) for v in weights)
    if not count.any():
        return noise
    both, lower = (
        window_mean(s * n, 2) / np.maximum(window_mean(n, 2), 1e-6)
        for s, n in ((plain, weight), (square, count))
    )
    square *= np.clip((1 - _SOURCE_SHARE) * both / np.maximum(lower, 1e-6), 1, 10)
    # A cell far noisier than was thought has most of its values capped.
    square = np.where(square > 3, square * (square / 3) ** 1.5, square)
    used = _cell_level(level)
    samples = count / max(filter_.correlation_area, 1.0)
    variance, scatter = _smooth(square * used**2, samples / 2)
    allowance = np.minimum(1 + _SCATTER_ALLOWANCE * scatter / 4, 1.3)
    allowance *= np.sqrt(1 + _SKY_ERROR * min(filter_.sky_area / frame.mesh.cell_area, 0.1))
    # One loud cell is a lump, and no step.
    level = np.sqrt(variance)
    level = np.maximum(level, _widen(np.minimum(median_filter(level), level), _LEVEL_STEP))
    level *= allowance
    return _assemble(mesh, noise.pattern, level, frame, filter_)


def fine_variance(
    residual: NDArray, light: NDArray, noise: NDArray, bad: NDArray, mesh: Mesh, filter_: Filter
) -> NDArray:
    """Return, for each cell, the variance of an amplitude that differences of pixels imply."""
    squares, count = _differences(
        (residual, light, bad, noise), _LIT_WEIGHT, filter_.fine_share, mesh
    )
    variance = squares / np.maximum(count, 1e-3) / (2 * filter_.fine_share) ** 2 / CAPPED_VARIANCE
    return _smooth(variance, count / _PIXELS_PER_SAMPLE)[0]


def _cell_level(level: NDArray) -> NDArray:
    """Return the mean over each cell of the interpolated level."""
    for axis in range(2):
        level = ndimage.correlate1d(level, [0.125, 0.75, 0.125], axis, mode="nearest")
    return level


def _mesh(frame: Frame, filter_: Filter) -> Mesh:
    cell = max(_CELL_PIXELS, _CELL_FWHM * filter_.fwhm)
    return Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, cell)


def _assemble(mesh: Mesh, pattern: NDArray, level: NDArray, frame: Frame, filter_: Filter) -> Noise:
    floor = frame.floor * filter_.gain
    if pattern.shape == level.shape:
        image = mesh.interpolate(np.maximum(level * pattern, floor))
    else:
        image = mesh.interpolate(level)
        image *= pattern
        np.maximum(image, np.float32(floor), out=image)
    return Noise(mesh, pattern, level, image)


def _with_sources(
    field: NDArray, rms: NDArray, mesh: Mesh, frame: Frame, filter_: Filter
) -> NDArray:
    """Return the bad pixels, and those of sources that are rough without being bright.

    In a coloured background such sources would raise the pattern, and so lower the rest of it.
    """
    if filter_.spectrum.is_white:
        return frame.bad
    peaks = find_extrema(field, mesh.interpolate(median_filter(rms)), _ROUGH_SIGMA, -np.inf)
    unused = frame.bad.copy()
    y, x = np.array(np.divmod(peaks, field.shape[1]), float)
    paint_discs(unused, x, y, np.full(len(x), _ROUGH_FWHM * filter_.fwhm))
    return unused


def _roughness(frame: Frame, mesh: Mesh, unused: NDArray) -> NDArray:
    """Return the relative rms of pixel-to-pixel differences in each cell."""
    images = frame.data, frame.data, unused, frame.pixel_noise
    squares, count = _differences(images, 0.0, 1.0, mesh)
    rms = np.sqrt(squares / np.maximum(count, 1))
    known = (count >= 16) & (rms > 0)
    if not known.any():
        return np.ones(rms.shape)
    rms = rms / quantile(rms[known])
    # How far cells scatter about each other tells how correlated the differences are.
    steps = np.diff(np.log(rms[known]))
    measured = (1.4826 * quantile(np.abs(steps))) ** 2 * 2 if steps.size > 16 else 0.0
    pixels_per_sample = max(_PIXELS_PER_SAMPLE, measured * quantile(count[known]))
    variance, _ = _smooth(rms**2, known * count / pixels_per_sample)
    return np.sqrt(variance)


def _differences(
    images: tuple[NDArray, NDArray, NDArray, NDArray], lit: float, share: float, mesh: Mesh
) -> NDArray:
    """Sum and count each cell's squared mixed differences.

    The `images` are the data, the light under which a difference weighs `lit`, the bad pixels, and
    a noise of which a pixel has a `share`.
    """
    out = np.empty((2, *mesh.shape))

    def add_up(part: slice) -> None:
        room, edges = np.zeros((2, mesh.padded_shape[1]), np.float32), (mesh.rows, mesh.columns)
        _sum_differences(*images, lit, share, *edges, room, out, part.start, part.stop)

    in_ranges(add_up, mesh.shape[0], images[0].size / mesh.shape[0])
    return out


@compiled
def _sum_differences(
    data: NDArray,
    light: NDArray,
    bad: NDArray,
    noise: NDArray,
    lit: float,
    share: float,
    rows: NDArray,
    columns: NDArray,
    sums: NDArray,
    out: NDArray,
    start: int,
    stop: int,
) -> None:
    # In white noise, both the sum and the difference have twice the rms of a pixel.
    one, cap = np.uint64(1), np.float32(2 * CLIP * share)
    for i in range(start, stop):
        for row in range(rows[i], rows[i + 1]):
            y, up = np.uint64(row), np.uint64(row + 1)
            for n in range(data.shape[1] - 1):
                x, right = np.uint64(n), np.uint64(n) + one
                limit = cap * noise[y, x]
                bright = light[y, x] + light[y, right] + light[up, x] + light[up, right]
                weight = np.float32(not (bad[y, x] | bad[y, right] | bad[up, x] | bad[up, right]))
                weight *= np.float32(lit) if bright > limit + limit else np.float32(1)
                size = min(abs(data[y, x] - data[y, right] - data[up, x] + data[up, right]), limit)
                sums[0, x] += weight * size * size
                sums[1, x] += weight
        collect(sums, columns, out, i)


def _dependence(rms: NDArray, pattern: NDArray, known: NDArray) -> float:
    """Return the power of `pattern` that `rms` follows: 1 for instrument noise, 0 for sky."""
    if not known.any():
        return 1.0
    x, y = np.log(pattern[known]), np.log(rms[known])
    x, y = x - x.mean(), y - y.mean()
    # Where the pattern hardly varies the data cannot tell, and it is believed.
    prior = 4 * np.var(y - x) + 1e-12
    return float(np.clip((np.sum(x * y) + prior) / (np.sum(x * x) + prior), 0, 1))


def _widen(grid: NDArray, step: float) -> NDArray:
    """Raise cells towards their highest neighbour, as that comes to be a `step` above them."""
    highest = window_max(grid, 1)
    share = ramp(highest / np.maximum(grid, 1e-30), step**0.6, step**1.4)
    return grid + share * (highest - grid)


def _smooth(variance: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Denoise a grid of variances whose relative variance is 1 / `weight`.

    Averages over 3, 9, 27... cells stop at clear steps. What each average loses is given back
    in the share by which it exceeds chance. Returns the result and its relative variance.
    """
    known = (weight > 0) & (variance > 0)
    if not (count := np.count_nonzero(known)):
        return np.full(variance.shape, 1e-24), np.zeros(variance.shape)
    levels = [(fill_gaps(variance, known), np.where(known, weight, 1e-3))]
    while (step := 3 ** (len(levels) - 1)) < max(variance.shape):
        fine, fine_weight = levels[-1]
        sums, total = np.zeros((2, *fine.shape))
        _average(fine, fine_weight, 1 / fine_weight, np.log(fine), step, sums, total)
        levels.append((sums / total, total))
    result, scatter = levels[-1][0], 1 / levels[-1][1]
    for k in range(len(levels) - 2, -1, -1):
        (fine, fine_weight), (coarse, coarse_weight) = levels[k], levels[k + 1]
        chance = np.maximum(1 / fine_weight - 1 / coarse_weight, 1e-12)
        ratio = fine / coarse - 1
        excess = np.minimum(ratio**2 / chance, 16) - 1
        # Three standard errors of that mean, so that even noise keeps one value.
        needed = 3 * np.sqrt(2 * 9**k / count) + 0.1
        if kept := ramp(excess[known].sum() / count, 0.8 * needed, 1.4 * needed):
            # Cells may differ only about an edge or a galaxy, and the rest should not pay for it.
            nearby = window_mean(excess * known, 3**k + 1)
            signal = kept * np.maximum(nearby, 0) * quantile(chance[known])
            share = signal / (signal + chance)
            result = result * (1 + share * ratio)
            scatter = scatter + share * chance
    # Beside a step, what is given back can overshoot.
    return np.maximum(result, -window_max(-levels[0][0], 2)), scatter


@compiled
def _average(
    variance: NDArray,
    weight: NDArray,
    scatter: NDArray,
    logarithm: NDArray,
    step: int,
    mean: NDArray,
    total: NDArray,
) -> None:
    rows, columns = variance.shape
    for dy in range(-step, step + 1, step):
        for dx in range(-step, step + 1, step):
            for y in range(max(-dy, 0), rows - max(dy, 0)):
                # Unsigned, so that the row vectorises.
                for n in range(columns - abs(dx)):
                    x, i = np.uint64(n + max(-dx, 0)), np.uint64(n + max(dx, 0))
                    sigma = np.sqrt(scatter[y, x] + scatter[y + dy, i])
                    distance = abs(logarithm[y + dy, i] - logarithm[y, x]) / sigma
                    alike = min(max((_DIFFERENT - distance) / (_DIFFERENT - _ALIKE), 0.0), 1.0)
                    mean[y, x] += alike * weight[y + dy, i] * variance[y + dy, i]
                    total[y, x] += alike * weight[y + dy, i]
