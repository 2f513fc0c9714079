"""Measure the bands' cross-spectra in a part, from what their bright sources leave."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.interpolate import make_interp_spline

from astropeaks.bands.fourier import Grid
from astropeaks.bands.views import View
from astropeaks.engine import SOURCE_LEVEL
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.regions import widen

# Weights that are fitted to N modes take (bands - 1) / N of a source's flux. A bin has at least
# this many for each band but one, and is at least this share of its wavenumber wide.
_MODES_PER_BAND, _LEAST_WIDTH = 120.0, 0.06
# One image has no weights to err, and its bins need only so many.
_MODES_ALONE = 40.0
# Loudness is judged in cells of this many FWHM, and counts against a cell from this variance.
_CELL_FWHM, _LOUD = 2.0, 2.5
# Resampling and the beams' errors leave about this share of a band's power that no other band
# can cancel. Entering it keeps the weights from leaning on a difference that is only rounding.
_UNSHARED = 5e-5
# A profile is known to about this share of its peak at best, and its tail is not leaned on.
_LARGEST_PROFILE_ERROR = 0.03
# So many pixels give a correlation to 0.01, and those beyond this many sigma are under stars.
_PIXELS_SAMPLED, _FINE_CLIP = 40_000, 4.0
# Bands that leave each other less than this share of their power, at every scale, are one.
_SAME_DATA = 1e-7
# A filter that uses a band draws most of its weight from below this wavenumber times the FWHM.
_PASSBAND = 5.0
# At these wavenumbers times the FWHM the sky's power is read, and that of the noise. Between them
# the CMB and dust both fall about as this power of the wavenumber.
_SKY_SCALE, _NOISE_SCALE, _SKY_INDEX = 1.5, 7.0, 2.5
_HALF_HEIGHT = 2.77  # the wavenumber times the FWHM at which a Gaussian's transform is a half


def cross_spectra(grid: Grid, views: Sequence[View], modes: NDArray, gaps: NDArray) -> NDArray:
    """Return the covariance [ring, band, band] of the bands' modes, ready to be inverted."""
    window = window_for(views, gaps)
    power = window * window
    effective = float(power.sum(dtype=float)) ** 2 / max(float((power**2).sum(dtype=float)), 1e-30)
    fwhm = max(view.profile.fwhm for view in views)
    if effective < _MODES_PER_BAND * fwhm**2 / 4 or not all(v.calibration.noisy for v in views):
        # With too little data to measure what they share, the bands are taken to share nothing.
        own = np.array([_own_spectrum(view, grid.ring_q) for view in views])
        return _guarded(own.T[:, :, None] * np.eye(len(views)), grid.ring_q, views)
    trends = np.transpose([_trend(grid, n, view) for n, view in enumerate(views)])
    seen = [
        fft.rfft2(grid.image(band * grid.spread(1 / trend)) * window, grid.padded)
        for band, trend in zip(modes, trends.T, strict=True)
    ]
    needed = _MODES_PER_BAND * max(len(views) - 1, 1)
    bins = _bins(grid, effective / np.prod(grid.padded), needed)
    count = np.bincount(bins, grid.ring_modes)
    centres = np.bincount(bins, grid.ring_modes * grid.ring_q) / count
    spectra = np.empty((len(trends), len(views), len(views)))
    for i, j in combinations_with_replacement(range(len(views)), 2):
        binned = np.bincount(bins, grid.in_rings((seen[i] * seen[j].conj()).real)) / count
        spectra[:, i, j] = spectra[:, j, i] = np.interp(grid.ring_q, centres, binned)
    spectra *= trends[:, :, None] * trends[:, None] / power.sum(dtype=float)
    _refuse_copies(spectra[grid.ring_q < _PASSBAND / fwhm])
    return _guarded(spectra, grid.ring_q, views)


def corrected_spectrum(
    grid: Grid, modes: NDArray, window: NDArray, predicted: Spectrum, fwhm: float
) -> Spectrum:
    """Return the spectrum of one image's modes, away from its sources of about that width.

    The cross-spectra take every band's sky to rise towards large scales. Where the weights cancel
    that sky, only the combined image can show how little of it is left.
    """
    q = np.maximum(grid.ring_q, grid.ring_q[2])
    power = predicted(q)
    for turn in range(3):
        whitened = grid.image(modes * grid.spread(np.sqrt(power.max() / power)))
        own = window * _clear_of_sources(whitened, window, fwhm) if turn else window
        if not np.any(seen := whitened * own):
            return predicted
        square = (own * own).astype(float)
        independent = square.sum() ** 2 / np.sum(square**2) / np.prod(grid.padded)
        bins = _bins(grid, independent, _MODES_ALONE)
        count, centres, total = (
            np.bincount(bins, weights)
            for weights in (
                grid.ring_modes,
                grid.ring_modes * np.log(q),
                grid.in_rings(np.abs(fft.rfft2(seen, grid.padded)) ** 2),
            )
        )
        line = make_interp_spline(centres / count, np.log(total / count), min(len(count) - 1, 1))
        power = power * np.exp(line(np.log(q)))
        # On scales beyond those that were measured, no sky falls off again.
        power = np.where(bins == 0, np.maximum(power, power[bins == 0][-1]), power)
    used = (grid.ring_modes > 0) & (grid.ring_q >= grid.ring_q[2])
    return Spectrum(q[used], power[used] / power.max())


def _clear_of_sources(whitened: NDArray, window: NDArray, fwhm: float) -> NDArray:
    """Return weights that fall smoothly to 0 about what stands out of a whitened image."""
    side = 2 * round(fwhm / 2) + 1
    height = np.abs(ndimage.uniform_filter(whitened, side))
    rms = np.median(height[window > 0.5 * window.max()]) / 0.6745
    near = widen(height > SOURCE_LEVEL * rms, 2 * side)
    return 1 - ndimage.uniform_filter(near.astype(np.float32), 2 * side + 1)


def at_one_correlation(spectra: NDArray, grid: Grid, views: Sequence[View]) -> NDArray:
    """Return a covariance with each band's own spectrum, and one correlation for each pair.

    Weights that followed the chance scatter from ring to ring would ring about bright stars.
    """
    rms = np.sqrt(np.transpose([_own_spectrum(view, grid.ring_q) for view in views]))
    shape = rms[:, :, None] * rms[:, None]
    weights = grid.ring_modes * np.sum((grid.ring_beams / rms) ** 2, axis=1)
    return shape * np.average(spectra / shape, axis=0, weights=weights)


def of_white_noise(grid: Grid, views: Sequence[View], gaps: NDArray) -> NDArray:
    """Return the covariance of bands whose noise is white, from the finest scale of their pixels.

    Faint stars, which are not to be cancelled, add least there.
    """
    step = 1 + gaps.size // _PIXELS_SAMPLED
    fine = np.array([_finest(np.where(gaps, np.nan, view.left), step) for view in views], float)
    fine = np.clip(fine[:, np.isfinite(fine).all(axis=0)], -_FINE_CLIP, _FINE_CLIP)
    correlation = np.eye(len(views))
    if fine.shape[1] > _MODES_PER_BAND * len(views) and all(v.calibration.noisy for v in views):
        products = fine @ fine.T + 1e-30 * correlation
        _refuse_copies(products[None])
        correlation = products / np.sqrt(np.outer(*[np.diag(products)] * 2))
    return _guarded(np.tile(correlation, (len(grid.ring_q), 1, 1)), grid.ring_q, views)


def _finest(image: NDArray, step: int) -> NDArray:
    """Return the second differences along both axes at once, in some rows, with a pixel's rms."""
    rows = image[:-2:step] - 2 * image[1:-1:step] + image[2::step]
    return np.diff(rows, 2, axis=1).ravel() / 6


class SameData(ValueError):
    """Some bands, whose places in the list are the argument, hold the same noise."""


def _refuse_copies(spectra: NDArray) -> None:
    rms = np.sqrt(np.einsum("rii->ri", spectra)) + 1e-150
    values, axes = np.linalg.eigh(spectra / rms[:, :, None] / rms[:, None])
    if values[:, 0].max() < _SAME_DATA:
        raise SameData(np.flatnonzero(abs(axes[-1, :, 0]) > 0.01).tolist())


def _guarded(spectra: NDArray, q: NDArray, views: Sequence[View]) -> NDArray:
    for n, view in enumerate(views):
        error = min(view.calibration.model.profile_error, _LARGEST_PROFILE_ERROR)
        typical = np.interp(_HALF_HEIGHT / view.profile.fwhm, q, spectra[:, n, n])
        spectra[:, n, n] += _UNSHARED * spectra[:, n, n] + error**2 * typical + 1e-30
    return spectra


def _own_spectrum(view: View, q: NDArray) -> NDArray:
    """Return the engine's spectrum of a band, at the level of the noise that it found."""
    shape = view.calibration.filter.spectrum(q)
    return shape / np.average(shape[q < np.pi], weights=q[q < np.pi])


def _trend(grid: Grid, band: int, view: View) -> NDArray:
    """Return roughly how a band's rms varies over the rings: as noise and a sky seen by its PSF.

    Divided by this, the sky is the same in all the bands over a whole bin, whatever their PSFs,
    and the window cannot spread its large scales over the small ones.
    """
    spectrum, q = view.calibration.filter.spectrum, np.maximum(grid.ring_q, grid.ring_q[2])
    sky_q, noise_q = _SKY_SCALE / view.profile.fwhm, _NOISE_SCALE / view.profile.fwhm
    used = grid.ring_modes > 0
    sky = np.interp(q, q[used], grid.ring_beams[used, band]) ** 2 * q**-_SKY_INDEX
    excess = max(float(spectrum(sky_q) / spectrum(noise_q)) - 1, 0.0)
    return np.sqrt(1 + excess * sky / np.interp(sky_q, q, sky))


def _bins(grid: Grid, independent: float, needed: float) -> NDArray:
    """Return each ring's bin of `needed` modes; `independent` is the share of those that count."""
    total = np.cumsum(grid.ring_modes) * independent
    bins, start, number = np.zeros(len(total), int), 0, 0
    while start < len(total):
        before = total[start - 1] if start else 0.0
        enough = np.searchsorted(total, before + needed)
        if enough == len(total):
            bins[start:] = max(number - 1, 0)
            break
        stop = max(int(enough) + 1, int(start * (1 + _LEAST_WIDTH)))
        bins[start:stop], start, number = number, stop, number + 1
    return bins


def window_for(views: Sequence[View], gaps: NDArray) -> NDArray:
    """Return smooth weights that avoid the edges, wide gaps, and whatever is loud in any band."""
    side = max(round(_CELL_FWHM * max(view.profile.fwhm for view in views)), 4)
    share = _cell_means(~gaps, side)
    usable = share > 0.8 * share.max()
    if not usable.any():
        return np.zeros(gaps.shape, np.float32)
    loudness = np.ones(share.shape)
    for view in views:
        variance = ndimage.uniform_filter(_cell_means(view.residual**2, side), 3)
        typical = max(float(np.median(variance[usable])), 1e-30)
        loudness = np.maximum(loudness, variance / (_LOUD * typical))
    weights = ndimage.minimum_filter(usable / loudness, 3, mode="constant")
    weights = ndimage.uniform_filter(weights, 2, mode="constant")
    rows, columns = (
        _spline_weights(n, side, size) for n, size in zip(share.shape, gaps.shape, strict=True)
    )
    return rows @ weights.astype(np.float32) @ columns.T


def _spline_weights(cells: int, side: int, size: int) -> NDArray:
    """Return the matrix of quadratic B-splines, centred on the cells' first corners."""
    distance = abs((np.arange(size)[:, None] + 0.5) / side - np.arange(cells))
    spline = np.where(distance < 0.5, 0.75 - distance**2, np.maximum(1.5 - distance, 0) ** 2 / 2)
    return spline.astype(np.float32)


def _cell_means(image: NDArray, side: int) -> NDArray:
    for axis in (0, 1):
        image = np.add.reduceat(image, np.arange(0, image.shape[axis], side), axis, np.float64)
    return image / side**2
