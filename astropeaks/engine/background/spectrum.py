"""Measure the background's power spectrum from overlapping segments of an image."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft
from scipy.optimize import isotonic_regression

from astropeaks.engine.filtering.response import trusted_power
from astropeaks.engine.model import Model
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.convolution import mode_counts, wavenumbers
from astropeaks.numerics.shrinkage import ramp

# Segments this wide, in FWHM, resolve the filter's band into about fifteen rings.
# With less room than the second width the data cannot support a spectrum.
_SEGMENT_FWHM, _LEAST_SEGMENT_FWHM = 16.0, 7.0

# So many segments cover a large frame. Fewer would do for an even background, but on a galaxy the
# spectrum would depend on where they fall.
_MOST_SEGMENTS = 400

# A segment loses its weight as its good share falls to this.
_WHOLE = 0.995

# A background is white if treating it so costs under this share of S/N, beyond chance. What stars
# leave at large scales can seem to cost the second, and a coloured fit is far slower.
_WHITE_LOSS, _LARGE_SCALE_LOSS = 0.005, 0.02

# Unfitted stars can seem to cost this share, and a draft that loses as much does no harm.
_DRAFT_LOSS = 0.25

# A background is stars on white noise if, without them, it costs under the first share as white.
_STARRY_LOSS = (0.08, 0.2)

# What the fit leaves of a crowd has the spectrum of one star to within this factor.
_OVERSHOOT = 1.3

# The small scales are white if their power falls by less than this factor.
_FLAT = 1.2

# Unresolved stars have the spectrum of one star, and dust one that is steeper by about q**-2.7.
# Over the fourfold range below the filter's band, that is a factor of 20; star fields reach 5.
_STEEPER = 8.0

# At the filter's band, diffuse light that matters doubles the power of the pixels' own noise.
_LEAST_RISE = 2.0

_WINDOW_CORRELATION = 3.8  # Fourier modes to an independent one, under a 2-D Hann window


def measure_spectrum(
    images: Sequence[NDArray],
    bad: Sequence[NDArray],
    model: Model,
    stars: float,
    draft: bool = False,
) -> Spectrum | None:
    """Return the spectrum of sky-subtracted, filled images, or None if they are too small.

    A spectrum that cannot be told from white is returned as exactly white. `stars` is the sum
    over a pixel of the squared amplitudes of those too faint to fit, which are left out. A
    `draft` is of an image that still holds many brighter ones.
    """
    profile = model.profile
    # A long strip has room for enough segments of its own width.
    side, area = min(min(image.shape) for image in images), min(image.size for image in images)
    widest = min(max(_SEGMENT_FWHM * profile.fwhm, 32), math.isqrt(area) // 2, 0.85 * side)
    # Narrower segments may still find room between the gaps.
    for width in (widest, widest / 1.5, widest / 2.2):
        size = int(fft.next_fast_len(int(width) or 1, True))
        if not max(_LEAST_SEGMENT_FWHM * profile.fwhm, 16) <= size <= side:
            return None
        segments, share, weights = _segments(images, bad, size)
        if len(segments) >= 4:
            break
    else:
        return None
    q, modes, power = _ring_powers(segments, size)
    source = np.exp(-((q * profile.fwhm / FWHM_PER_SIGMA) ** 2))
    weights = weights * _segment_weights(power / share[:, None], modes, q * profile.fwhm)
    power = (weights[:, None] * power).sum(axis=0) / np.sum(weights * share)
    if not power.max() > 0:
        return None
    power = np.maximum(power, power.max() * 1e-12)
    # Overlapping segments share their pixels, and a mode and its opposite are one sample.
    samples = modes * weights.sum() ** 2 / np.sum(weights**2) / _WINDOW_CORRELATION / 2 * 0.9
    # Removing the sky lowers the first rings.
    power[:2] = np.maximum.accumulate(power[2::-1])[:0:-1]
    fine = np.average(power, weights=modes * (q > np.pi / 2))

    star = _ring_power(profile, size) if stars else 0.0
    if stars:
        # Stars cannot have much more power than the image has where their own is strongest.
        band = modes * source * (1 - source)
        stars = min(stars, _OVERSHOOT * max(band @ (power - fine), 0) / (band @ star))

    def without(stars: float) -> tuple[Spectrum, float]:
        left = np.maximum(np.minimum(power, fine), power - stars * star)
        spectrum = _smoothed(q, left, modes)
        return spectrum, _loss_if_white(trusted_power(spectrum, model, q), source * modes, samples)

    spectrum, loss = without(stars)
    # Stars on diffuse light cannot be told from its finer part, and are left in.
    if stars and loss > _STARRY_LOSS[0]:
        spectrum, loss = without(stars * (1 - ramp(loss, *_STARRY_LOSS)))
    is_flat = spectrum(np.pi / 2) < _FLAT * spectrum(np.pi)
    if loss < (_DRAFT_LOSS if draft else _LARGE_SCALE_LOSS if is_flat else _WHITE_LOSS):
        return Spectrum.white(float(np.average(spectrum(q), weights=source * modes)))
    return spectrum


def _smoothed(q: NDArray, power: NDArray, modes: NDArray) -> Spectrum:
    # A background does not gain power towards small scales; what seems to is chance.
    power = isotonic_regression(power, weights=modes, increasing=False).x
    # A step in the spectrum would make the filter ring.
    power[1:-1] = np.exp(np.convolve(np.log(power), [0.2, 0.6, 0.2], "valid"))
    return Spectrum(np.r_[0, q], np.r_[power[0] ** 2 / power[1], power])


def has_diffuse_light(model: Model, spectrum: Spectrum) -> bool:
    """Say whether a background may hold knots, and is not just noise and a crowd of stars."""
    return model.diffuse or _is_red(spectrum, model.profile.fwhm)


@lru_cache(maxsize=8)
def _is_red(spectrum: Spectrum, fwhm: float) -> bool:
    q = np.array([0.25, 1.0])  # over the sigma of a source
    rise = spectrum(np.minimum(q * FWHM_PER_SIGMA / fwhm, np.pi)) / spectrum(np.pi)
    wide, narrow = (rise - 1) * np.exp(q**2)
    return bool(rise[1] > _LEAST_RISE and wide > _STEEPER * narrow)


def _segments(
    images: Sequence[NDArray], bad: Sequence[NDArray], size: int
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the most complete segments of a lattice, the good share of each, and its weight."""
    area = sum(mask.size - np.count_nonzero(mask) for mask in bad)
    spacing = max(size / 2, np.sqrt(area / _MOST_SEGMENTS))
    lattices = [[_starts(side, size, spacing) for side in mask.shape] for mask in bad]
    shares = [_good_share(mask, size, *at) for mask, at in zip(bad, lattices, strict=True)]
    share = np.concatenate([part.ravel() for part in shares])
    # Filled gaps are too smooth and their rims too sharp, so use the least filled there are.
    least = max(min(_WHOLE, np.sort(share)[-min(12, share.size)] - 0.02), 0.6)
    segments = []
    for image, (rows, columns), part in zip(images, lattices, shares, strict=True):
        y, x = np.nonzero(part > least)
        segments.append(sliding_window_view(image, (size, size))[rows[y], columns[x]])
    share = share[share > least]
    weight = ramp(share, least, least + 1 - _WHOLE)
    return np.concatenate(segments, dtype=np.float32), share, weight


def _starts(side: int, size: int, spacing: float) -> NDArray:
    return np.rint(np.linspace(0, side - size, round((side - size) / spacing) + 1)).astype(int)


def _good_share(bad: NDArray, size: int, rows: NDArray, columns: NDArray) -> NDArray:
    """Return the share of the squared window that is on good pixels, for each pair of starts."""
    if not bad.any():
        return np.ones((len(rows), len(columns)))
    line = _window(size)[size // 2] ** 2
    line = line / line.sum()
    strips = np.array([line @ bad[y : y + size] for y in rows])
    return 1 - sliding_window_view(strips, size, axis=1)[:, columns] @ line


@lru_cache(maxsize=8)
def _window(size: int) -> NDArray:
    line = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    return (np.outer(line, line) / np.mean(line**2)).astype(np.float32)


@lru_cache(maxsize=8)
def _rings(size: int) -> tuple[NDArray, ...]:
    """Return the order that sorts modes into rings, their counts, and each ring's start and q."""
    q = np.hypot(*wavenumbers(size))
    ring = np.minimum(np.rint(q * size / (2 * np.pi)), int(0.65 * size)).astype(int).ravel()
    order = np.argsort(ring, kind="stable")[1:]
    counts = np.broadcast_to(mode_counts(size), q.shape).ravel()[order]
    starts = np.flatnonzero(np.diff(ring[order], prepend=0))
    modes = np.add.reduceat(counts, starts)
    return order, counts, starts, modes, np.add.reduceat(counts * q.ravel()[order], starts) / modes


def _ring_powers(segments: NDArray, size: int) -> tuple[NDArray, NDArray, NDArray]:
    window = _window(size)
    segments *= window
    transforms = fft.rfft2(segments, overwrite_x=True)
    # Taking out each segment's mean changes only the nine modes that the window itself has.
    lowest = np.s_[..., [[-1], [0], [1]], [0, 1]]
    own = fft.rfft2(window)[lowest]
    transforms[lowest] -= transforms[:, :1, :1] * (own / own[1, 0])
    order, counts, starts, modes, q = _rings(size)
    squares = np.square(transforms.view(np.float32), dtype=float).reshape(len(segments), -1)
    power = (squares[:, ::2] + squares[:, 1::2]).take(order, axis=1)
    power *= counts
    return q, modes, np.add.reduceat(power, starts, axis=1) / modes / size**2


def _ring_power(profile: Profile, size: int) -> NDArray:
    """Return the power of a source of unit amplitude in each ring."""
    offsets = np.arange(size) - size // 2.0
    order, counts, starts, modes, _ = _rings(size)
    power = np.abs(fft.rfft2(profile.on_grid(offsets, offsets))).ravel()[order] ** 2
    return np.add.reduceat(power * counts, starts) / modes


def _segment_weights(power: NDArray, modes: NDArray, q_fwhm: NDArray) -> NDArray:
    """Weigh down the segments that a galaxy or a bright star's residual makes loud in any band."""
    relative = power / np.maximum(np.median(power, axis=0), 1e-300)
    loudness = np.ones(len(power))
    for low, high in ((0.0, 1.5), (1.5, 3.5), (3.5, 6.0), (6.0, np.inf)):
        band = (q_fwhm >= low) & (q_fwhm < high)
        if band.any():
            level = np.average(relative[:, band], axis=1, weights=modes[band])
            chance = 1 + 2 * np.sqrt(2 * _WINDOW_CORRELATION / modes[band].sum())
            loudness = np.maximum(loudness, level / max(np.median(level) * chance, 1e-300))
    return np.minimum(loudness, 1e50) ** -3.0


def _loss_if_white(power: NDArray, signal: NDArray, samples: NDArray) -> float:
    """Return the share of the S/N that the filter for white noise loses, beyond chance."""
    weights = signal / signal.sum()
    loss = 1 - 1 / np.sqrt(np.sum(weights * power) * np.sum(weights / power))
    return float(loss - np.sum(weights / samples))
