"""What the measurements would give for the model's own source, which puts them on a scale."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.extraction.photometry import APERTURE
from astropeaks.engine.filtering.response import Filter
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import mode_counts, transform, wavenumbers
from astropeaks.numerics.moments import match_ellipses
from astropeaks.numerics.stamps import source_stamps


@dataclass(frozen=True)
class IdealSource:
    """For a source of unit amplitude, at one photon to a unit."""

    photons: float  # the variance that they give the amplitude
    photon_shift: NDArray  # that of x and y, times the squared amplitude
    aperture_noise: float  # the rms of the background in the aperture, over that of an amplitude
    fwhm_per_sigma: float  # its FWHM over the σ of its adaptive moments


def ideal_source(fit: Fit) -> IdealSource:
    """Return the figures for a fit's profile and filter."""
    return _ideal_source(fit.model.profile, fit.filter)


@lru_cache(maxsize=4)
def _ideal_source(profile: Profile, filter_: Filter) -> IdealSource:
    stamps = source_stamps(profile).astype(float)
    steps, half = len(stamps) - 1, stamps.shape[2] // 2
    middle = steps // 2
    star = stamps[middle, middle]
    slopes = [stamps[middle, middle + 1] - stamps[middle, middle - 1]]
    slopes.append(stamps[middle + 1, middle] - stamps[middle - 1, middle])
    squares = [(slope * steps / 2) ** 2 for slope in slopes]
    shift = [np.sum(square * star) / max(square.sum() ** 2, 1e-300) for square in squares]
    dy, dx = (np.arange(side) - side // 2 for side in filter_.kernel.shape)
    photons = np.sum(filter_.kernel**2 * np.maximum(profile.on_grid(-1.0 * dx, -1.0 * dy), 0))
    variance = (profile.fwhm / FWHM_PER_SIGMA) ** 2
    start = np.array([[half, half, 0, variance, 0, variance]])
    _, _, peak, xx, xy, yy = match_ellipses(star.astype(np.float32), start, float(half))[0]
    per_sigma = profile.fwhm / (xx * yy - xy**2) ** 0.25 if peak > 0 else FWHM_PER_SIGMA
    return IdealSource(photons, np.array(shift), _aperture_noise(profile, filter_), per_sigma)


def _aperture_noise(profile: Profile, filter_: Filter) -> float:
    radius = APERTURE * profile.fwhm
    size = int(fft.next_fast_len(int(max(*filter_.kernel.shape, 5 * radius)) + 1, real=True))
    q = np.maximum(np.hypot(*wavenumbers(size)), 1e-6)
    power = filter_.spectrum(np.maximum(q, 2 * np.pi / size))
    power *= mode_counts(size) / power.max()
    disc = 2 * np.pi * radius * special.j1(q * radius) / q
    filtered = np.sum(power * np.abs(transform(filter_.kernel, (size, size))) ** 2)
    return float(np.sqrt(np.sum(power * disc**2) / filtered)) * filter_.statistics.phi_rms


def local_scales(fit: Fit, places: NDArray) -> tuple[NDArray, NDArray]:
    """Return a source's filtered peak and its own peak at each x and y, over the mean profile's."""
    variation = fit.model.variation
    if variation is None:
        return np.ones(len(places)), np.ones(len(places))
    weights = variation.at(places["x"] + fit.frame.origin[1], places["y"] + fit.frame.origin[0])
    dy, dx = (side // 2 - np.arange(side, dtype=float) for side in fit.filter.kernel.shape)
    terms = np.array([shape.on_grid(dx, dy) for shape in variation.shapes])
    filtered = 1 + weights @ np.sum(terms * fit.filter.kernel, axis=(1, 2))
    # A hollow profile has its peak off the centre, so the scale is that of its sharpness.
    star = fit.model.profile.on_grid(dx, dy)
    overlap = np.sum(terms * star, axis=(1, 2))
    squares = np.einsum("nk,kl,nl->n", weights, np.einsum("kij,lij->kl", terms, terms), weights)
    return np.maximum(filtered, 0.1), 1 + (2 * weights @ overlap + squares) / np.sum(star**2)
