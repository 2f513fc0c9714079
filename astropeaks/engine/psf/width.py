"""Measure the FWHM from an image's own stars."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import least_squares

from astropeaks.engine.prepare.frame import Image
from astropeaks.filters.profiles import FWHM_PER_SIGMA

# This many stars in one window are enough, and half as many in two; 64 windows make a 6000² image.
_WINDOW, _MOST_WINDOWS, _ENOUGH_STARS = 768, 64, 40

# Each binning by two is searched at these FWHM, in its own pixels; the first only without binning.
_TRIAL_FWHMS, _MOST_BINNINGS = (1.6, 2.6, 3.7), 4

# No peak of the noise reaches the first S/N. The second, in all stars together, gives 10%.
_LEAST_SNR, _TOTAL_SNR = 6.5, 12.0

# Above this S/N only the core is fitted, so that the wings of a real PSF do not widen the result.
_BRIGHT_SNR = 30.0

_MOST_FITS = 150  # in a window

# Anything narrower is a cosmic ray, and anything flatter a trail or an edge.
_NARROWEST, _FLATTEST = 1.05, 0.25

# No real PSF departs from a Gaussian by this share of its peak, as an rms.
_MISFIT = 0.06

# The widths of one image's stars agree to about this share.
_SPREAD = 0.05


class _Level(NamedTuple):
    """A window, binned."""

    data: NDArray  # filled where it is not good
    good: NDArray
    binning: int
    step: float  # the least difference in `data`, such as one photon


class _Star(NamedTuple):
    """A peak, in the window's own pixels."""

    snr: float
    x: float
    y: float
    fwhm: float


def measure_fwhm(image: Image) -> float:
    """Return the FWHM of the stars in pixels; for ellipses, the geometric mean."""
    stars: list[_Star] = []
    for count, box in enumerate(_windows(image.data.shape), 1):
        stars += _stars(*image.pixels(box))
        group = _narrowest_group(stars)
        is_clear = sum(star.snr**2 for star in group) >= _TOTAL_SNR**2
        if is_clear and len(stars) * count >= _ENOUGH_STARS:
            break
    if not is_clear:
        raise ValueError("the image has no clear star to measure the FWHM from, so give fwhm")
    return float(np.average([star.fwhm for star in group], weights=_scatter(group) ** -2))


def _windows(shape: tuple[int, ...]) -> list[tuple[slice, ...]]:
    """Cover the image with overlapping windows, and order them from its middle outwards."""
    counts = [int(np.ceil(max(size - _WINDOW, 0) / (0.85 * _WINDOW))) + 1 for size in shape]
    starts = [np.linspace(0, max(s - _WINDOW, 0), n) for s, n in zip(shape, counts, strict=True)]
    corners = np.array(list(product(*starts)), dtype=int)
    order = np.argsort(np.hypot(*(corners - corners.mean(axis=0)).T), kind="stable")
    corners = corners[order[:: 1 + (len(order) - 1) // _MOST_WINDOWS]]
    return [tuple(slice(start, start + _WINDOW) for start in corner) for corner in corners]


def _stars(values: NDArray, good: NDArray) -> list[_Star]:
    """Return the peaks of a window that a Gaussian fits."""
    levels = _levels(values, good)
    peaks = sorted((peak for level in levels for peak in _peaks(level)), reverse=True)
    distinct: list[_Star] = []
    taken = np.zeros(values.shape, bool)
    for peak in peaks:
        row, column, half = int(peak.y), int(peak.x), int(peak.fwhm) + 1
        box = np.s_[max(row - half, 0) : row + half + 1, max(column - half, 0) : column + half + 1]
        if not taken[box].any():
            taken[row, column] = True
            distinct.append(peak)
    # From all the clear ones alike, since the brightest may be bloated.
    clear = sum(peak.snr > _TOTAL_SNR for peak in distinct)
    chosen = _thinned(distinct[: max(clear, _MOST_FITS)], _MOST_FITS)
    return [star for peak in chosen if (star := _settle(peak, levels)) is not None]


def _thinned(items: Any, most: int) -> list[Any]:
    """Return at most so many of the items, evenly spaced."""
    return [items[n] for n in np.linspace(0, len(items) - 1, min(most, len(items))).astype(int)]


def _levels(values: NDArray, good: NDArray) -> list[_Level]:
    """Return the window at each binning, scaled to a range near 1."""
    if min(values.shape) < 7 or not good.any():
        return []
    # Quarters, so that differences between the largest numbers stay finite.
    data = np.where(good, values, 0).astype(float) / 4
    data -= np.median(data[good])
    clipped = good & (data == data[good].max())
    good = good & ~_spikes(data, good)
    scale = np.abs(data[good]).max(initial=0)
    if scale == 0:
        return []
    if not good.all():
        nearest = ndimage.distance_transform_edt(~good, return_distances=False, return_indices=True)
        data = data[tuple(nearest)]
    data /= scale
    step = np.abs(data).min(where=data != 0, initial=1)
    levels = [_Level(data, good & ~clipped if clipped.sum() > 1 else good, 1, step)]
    while len(levels) <= _MOST_BINNINGS and min(levels[-1].data.shape) >= 14:
        data, good, binning, step = levels[-1]
        levels.append(_Level(_binned(data), _binned(good) > 0.7, 2 * binning, step / 4))
    return levels


def _binned(image: NDArray) -> NDArray:
    height, width = (size // 2 * 2 for size in image.shape)
    rows = image[0:height:2] / 4 + image[1:height:2] / 4
    return rows[:, 0:width:2] + rows[:, 1:width:2]


def _spikes(data: NDArray, good: NDArray) -> NDArray:
    """Return the pixels that stand clear of both neighbours along an axis, as no star's do."""
    padded, spikes = np.pad(data, 2, mode="reflect"), np.zeros(data.shape, bool)
    for lines, flags in ((padded[2:-2], spikes), (padded.T[2:-2], spikes.T)):
        foot = np.minimum(lines[:, :-4], lines[:, 4:])
        top, shoulder = lines[:, 2:-2] - foot, np.maximum(lines[:, 1:-3], lines[:, 3:-1]) - foot
        noise = _noise(np.diff(lines[::7], axis=1))
        flags |= (top > 5 * noise) & (shoulder < 0.08 * top + np.minimum(2 * noise, 0.05 * top))
    return spikes & good


def _noise(values: NDArray, floor: float = 0.0) -> float:
    """Return a robust rms about zero, of the values that are not those of a constant fill."""
    sizes = np.abs(values.ravel()[:: 1 + values.size // 20011])
    sizes = sizes[sizes > floor]
    return 1.4826 * float(np.median(sizes)) if sizes.size else np.inf


def _peaks(level: _Level) -> Iterator[_Star]:
    """Yield the clear maxima of a difference of Gaussians, for each trial width."""
    data, good, binning, step = level
    rounding = 1e-7  # of single precision, which the image may have passed through
    for fwhm in _TRIAL_FWHMS[binning > 1 :]:
        sigma = fwhm / FWHM_PER_SIGMA
        filtered = ndimage.gaussian_filter(data, 0.9 * sigma)
        filtered -= ndimage.gaussian_filter(filtered, 1.6 * sigma)
        # Sparse counts scatter by more than their median shows: take one count's peak at least.
        noise = max(_noise(filtered[good], rounding), 0.15 * step / sigma**2)
        tops = filtered == ndimage.maximum_filter(filtered, 5)
        rows, columns = np.nonzero(tops & (filtered > _LEAST_SNR * noise))
        for n in _thinned(np.argsort(-filtered[rows, columns]), 6 * _MOST_FITS):
            y, x, half = rows[n], columns[n], int(5 * fwhm)
            box = np.s_[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
            # Where the noise is far above the window's, its own peaks would pass.
            local = _noise(filtered[box][good[box]], rounding)
            if (snr := filtered[y, x] / max(noise, 0.9 * local)) > _LEAST_SNR:
                place = (np.array([x, y]) + 0.5) * binning - 0.5
                yield _Star(float(snr), place[0], place[1], fwhm * binning)


def _settle(star: _Star, levels: list[_Level]) -> _Star | None:
    """Fit a peak again until the binning and the radius suit its width."""
    for _ in range(4):
        level = next((level for level in levels if star.fwhm < 6 * level.binning), levels[-1])
        fitted, is_star = _fit(star, level)
        change = fitted.fwhm / star.fwhm
        if not np.isfinite(change) or np.hypot(fitted.x - star.x, fitted.y - star.y) > star.fwhm:
            return None
        if 0.75 < change < 1.3 or fitted.fwhm < _NARROWEST:
            return fitted if is_star else None
        star = fitted._replace(fwhm=star.fwhm * float(np.clip(change, 0.4, 2.5)))
    return None


def _fit(star: _Star, level: _Level) -> tuple[_Star, bool]:
    """Fit an elliptical Gaussian on a plane, and say whether it looks like a star."""
    binning = level.binning
    x_0, y_0, fwhm = (star.x + 0.5) / binning - 0.5, (star.y + 0.5) / binning - 0.5, star.fwhm
    radius = max((1.2 if star.snr > _BRIGHT_SNR else 2.2) * fwhm / binning, 2.6)
    box = tuple(slice(max(int(c - radius), 0), max(int(c + radius) + 2, 0)) for c in (y_0, x_0))
    rows, columns = np.nonzero(level.good[box])
    x, y = columns + box[1].start - x_0, rows + box[0].start - y_0
    near = np.hypot(x, y) <= radius
    x, y, values = x[near], y[near], level.data[box][rows[near], columns[near]]
    if values.size < 0.6 * np.pi * radius**2 or np.ptp(values) == 0:
        return star._replace(fwhm=np.nan), False
    values = (values - values.min()) / np.ptp(values)
    root = np.sqrt(np.log(16)) * binning / fwhm
    with np.errstate(all="ignore"):
        fit = least_squares(
            lambda p: _model(p, x, y)[0] - values,
            [1, 0, 0, root, 0, root, 0, 0, 0],
            lambda p: _model(p, x, y)[1],
            method="lm",
            max_nfev=40,
            ftol=1e-4,
        )
        amplitude, dx, dy, xx, xy, yy = fit.x[:6]
        singular = np.linalg.svd(np.nan_to_num([[xx, xy], [0, yy]]), compute_uv=False)
        # Binning adds the variance of a box.
        squares = np.log(16) * (binning / singular) ** 2 - FWHM_PER_SIGMA**2 * (binning**2 - 1) / 12
        minor, major = np.sqrt(squares)
        fitted = _Star(
            star.snr, star.x + dx * binning, star.y + dy * binning, (minor * major) ** 0.5
        )
    misfit = np.sqrt(np.mean(fit.fun**2))
    # At a given S/N, a source of more pixels may have noisier ones.
    allowed = np.hypot(_MISFIT, 1.5 * fitted.fwhm / binning / star.snr)
    is_round = fitted.fwhm > _NARROWEST and minor > max(0.8 * _NARROWEST, _FLATTEST * major)
    return fitted, bool(is_round and misfit < allowed * amplitude)


def _model(parameters: NDArray, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Return a Gaussian on a plane, and its derivatives with respect to the parameters."""
    amplitude, x_0, y_0, xx, xy, yy, sky, x_slope, y_slope = parameters
    dx, dy = x - x_0, y - y_0
    first, second = xx * dx + xy * dy, yy * dy
    shape = np.exp(-(first**2) - second**2)
    first, second = 2 * amplitude * shape * first, 2 * amplitude * shape * second
    of_place = [first * xx, first * xy + second * yy]
    of_widths = [-first * dx, -first * dy, -second * dy]
    derivatives = np.transpose([shape, *of_place, *of_widths, np.ones(len(x)), x, y])
    return amplitude * shape + sky + x_slope * x + y_slope * y, derivatives


def _scatter(stars: list[_Star]) -> NDArray:
    """Return the relative error of each star's width."""
    return np.hypot(_SPREAD, 1.3 / np.array([star.snr for star in stars]))


def _narrowest_group(stars: list[_Star]) -> list[_Star]:
    """Return the narrowest large group of like width: galaxies and blends lie above it."""
    if not stars:
        return []
    widths, scatter = np.log([star.fwhm for star in stars]), _scatter(stars)
    grid = np.arange(widths.min() - 0.02, widths.max() + 0.03, 0.01)
    density = np.sum(np.exp(-0.5 * ((grid[:, None] - widths) / scatter) ** 2) / scatter, axis=1)
    modes = (density == ndimage.maximum_filter1d(density, 21)) & (density > 0.5 * density.max())
    members = np.abs(widths - grid[np.argmax(modes)]) < 2.5 * scatter
    return [star for star, member in zip(stars, members, strict=True) if member]
