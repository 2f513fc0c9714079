"""What the measurements would give for the model's own source, which puts them on a scale."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.filtering.template import Shape
from astropeaks.engine.fitting.fit import Fit
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.filters.variation import Variation
from astropeaks.numerics.convolution import mode_counts, transform, wavenumbers
from astropeaks.numerics.moments import match_ellipses

# In FWHM. The aperture holds over nine tenths of a star seen from the ground.
APERTURE = 2.0


@dataclass(frozen=True)
class IdealSource:
    """For a source of unit amplitude, at one photon to a unit."""

    photons: float  # the variance that they give the amplitude
    photon_shift: NDArray  # that of x and y, times the squared amplitude
    fwhm_per_sigma: float  # its FWHM over the σ of its adaptive moments


def ideal_source(fit: Fit) -> IdealSource:
    """Return the figures for a fit's profile and filter."""
    return _ideal_source(fit.template.shape)


@lru_cache(maxsize=4)
def _ideal_source(shape: Shape) -> IdealSource:
    profile, filter_, stamps = shape.profile, shape.filter, shape.core.values[0].astype(float)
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
    start = np.array([float(half)])
    _, _, peak, xx, xy, yy = match_ellipses(star.astype(np.float32), start, start, variance, half)[
        0
    ]
    per_sigma = profile.fwhm / (xx * yy - xy**2) ** 0.25 if peak > 0 else FWHM_PER_SIGMA
    return IdealSource(photons, np.array(shift), per_sigma)


def aperture_shares(x: NDArray, y: NDArray, radius: float, half: int = 0) -> NDArray:
    """Return the share of each pixel that is in a circle, on the stamps about some positions."""
    steps = np.arange(-(half := max(half, int(radius + 1))), half + 1, dtype=np.float32)
    dx, dy = (steps - (axis - np.floor(axis + 0.5)).astype(np.float32)[:, None] for axis in (x, y))
    # The rim is taken to be straight, which adds a twelfth to the squared radius.
    rim = np.float32(np.sqrt(max(radius**2 - 1 / 12, 0)) + 0.5)
    return np.clip(rim - np.sqrt(dx[:, None] ** 2 + dy[..., None] ** 2), 0, 1)


@lru_cache(maxsize=32)
def encircled(profile: Profile, radius: float) -> float:
    """Return the share of a source's flux that is within a radius, in pixels."""
    # A third of a pixel off the middle, as is typical.
    shares = aperture_shares(np.array([0.3]), np.array([0.3]), radius)[0]
    offsets = np.arange(len(shares)) - len(shares) // 2 - 0.3
    return float(np.sum(shares * profile.on_grid(offsets, offsets)) / profile.area)


def aperture_noise(fit: Fit, radius: float) -> float:
    """Return the rms of the background in an aperture, over that of an amplitude."""
    return _aperture_noise(fit.filter, radius)


@lru_cache(maxsize=32)
def _aperture_noise(filter_: Filter, radius: float) -> float:
    size = int(fft.next_fast_len(int(max(*filter_.kernel.shape, 5 * radius)) + 1, real=True))
    q = np.maximum(np.hypot(*wavenumbers(size)), 1e-6)
    power = filter_.spectrum(np.maximum(q, 2 * np.pi / size))
    power *= mode_counts(size) / power.max()
    disc = 2 * np.pi * radius * special.j1(q * radius) / q
    filtered = np.sum(power * np.abs(transform(filter_.kernel, (size, size))) ** 2)
    return float(np.sqrt(np.sum(power * disc**2) / filtered)) * filter_.statistics.phi_rms


def local_scales(fit: Fit, x: NDArray, y: NDArray) -> tuple[NDArray, NDArray]:
    """Return a source's filtered peak and its own peak at each x and y, over the mean profile's."""
    variation = fit.model.variation
    if variation is None:
        return np.ones(len(x)), np.ones(len(x))
    weights = variation.at(x + fit.frame.origin[1], y + fit.frame.origin[0])
    responses, overlaps, products = _term_sums(fit.model.profile, variation, fit.filter)
    # A hollow profile has its peak off the centre, so the scale is that of its sharpness.
    sharpness = 1 + 2 * weights @ overlaps + np.sum(weights @ products * weights, axis=1)
    return np.maximum(1 + weights @ responses, 0.1), sharpness


@lru_cache(maxsize=4)
def _term_sums(profile: Profile, variation: Variation, filter_: Filter) -> tuple[NDArray, ...]:
    """Return each term's filtered peak, and its products with the profile and with the others."""
    dy, dx = (side // 2 - np.arange(side, dtype=float) for side in filter_.kernel.shape)
    terms = np.array([shape.on_grid(dx, dy).ravel() for shape in variation.shapes])
    star = profile.on_grid(dx, dy).ravel()
    return (
        terms @ filter_.kernel.ravel(),
        terms @ star / (star @ star),
        terms @ terms.T / (star @ star),
    )
