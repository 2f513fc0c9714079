"""Build the filter for a background, and work out what it does to a source and to noise."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.engine.model import Model
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.convolution import (
    compact_kernel,
    convolve,
    correlate_separable,
    low_rank,
    mode_counts,
    separate,
    transform,
    wavenumbers,
    with_sum,
)
from astropeaks.numerics.interpolation import RADIUS, apparent_powers
from astropeaks.numerics.shrinkage import ramp
from astropeaks.theory.statistics import PeakStatistics

# A background is red if its power rises by this factor from the sources' scale to five times that.
_RED = 2.0

# A filter goes from mild to steep as a plain fit becomes so many times noisier.
_STEEP = (1.2, 1.6)

# Modes may be unmeasured if the power falls to this share within the source's band. No sky's power
# falls faster than this power of the wavenumber.
_NO_NOISE, _STEEPEST_SKY = 2e-3, 4.0

# In white noise, wings beyond this many FWHM add nothing to the S/N. Nor does this share of the
# squared source, whose step is too small to roughen the filtered image.
_WHITE_REACH, _CUT_OFF = 3.0, 1e-6

# A kernel that is off by this share, as an rms, loses half its square in S/N.
_KERNEL_ERROR = 0.03


class Channels(NamedTuple):
    """A filtered image's height, and three sums of its pixels that a source leaves at zero.

    These are the two pixels `step` away along x, those along y, and the four on the diagonals with
    alternating signs, each less `source` times the height.
    """

    step: int
    source: NDArray
    noise: NDArray  # their covariance in the background, over the variance of the height
    slopes: NDArray  # the same for their gradients


@dataclass(frozen=True, eq=False)
class Filter:
    """A filter, with the statistics of the background that it leaves.

    Attributes
    ----------
    kernel : ndarray
        Convolving with this returns a source's amplitude.
    spectrum : Spectrum
        The background that it was built for.
    statistics : PeakStatistics
        Of the filtered background, with lengths in pixels.
    gain : float
        The rms of an amplitude over that of a pixel.
    """

    kernel: NDArray
    spectrum: Spectrum
    statistics: PeakStatistics
    gain: float
    fwhm: float  # of the source before filtering
    height_weight: float  # the detector, as an amplitude, is height and curvature so weighted
    curvature_weight: float
    metric: tuple[float, float, float]  # xx, xy and yy of the axes that make the noise round
    curvature_noise: float  # the rms of the curvature over that of the amplitude
    source_curvature: float  # the curvature of a filtered source over its height
    source_hessian: NDArray  # its negated second derivatives over its height
    source_power: float  # the sum of its squared pixels
    position_noise: NDArray  # the rms of x and y, in pixels, at unit S/N
    correlation_area: float  # pixels to an independent sample of the filtered variance
    sky_area: float  # pixels over which the mean of the filtered noise is as uncertain as one is
    skew_share: float  # the share of the skewness of white pixel noise that the filter keeps
    plain_noise: float  # the rms of a plain least-squares amplitude, over that of an amplitude
    fine_share: float  # the rms of a pixel as mixed differences show it, over that of an amplitude
    channels: Channels

    @property
    def height_noise(self) -> float:
        """The rms of the filtered image over that of the amplitude."""
        return float(self.statistics.phi_rms)

    @property
    def steepness(self) -> float:
        """From 0 to 1, how far a plain fit to the pixels is outdone by the filter."""
        return float(ramp(self.plain_noise, *_STEEP))

    def curvature_and_shear(self, xx: NDArray, xy: NDArray, yy: NDArray) -> tuple[NDArray, NDArray]:
        """Return the sum and the half-difference of the negative Hessian's eigenvalues."""
        curvature = -(self.metric[0] * xx + 2 * self.metric[1] * xy + self.metric[2] * yy)
        return curvature, np.sqrt(np.maximum(curvature**2 / 4 - (xx * yy - xy**2), 0.0))

    def seed_level(self, snr: float) -> float:
        """Return the lowest pixel, over the noise of an amplitude, under a peak of this S/N."""
        if snr < 1:
            return -np.inf
        statistics = self.statistics
        correlation = 1 / statistics.phi_rms
        height = snr * correlation - 4 * np.sqrt(max(1 - correlation**2, 0))
        # A sharp peak that stands on the corner of four pixels is this much lower in all of them.
        corner = np.exp(-0.5 * statistics.rho**2 / statistics.theta_m**2) * 0.97
        return float((height * corner if height > 0 else height) * statistics.phi_rms)

    def apply(self, image: NDArray) -> NDArray:
        """Filter a padded, single-precision image."""
        if self._factors is not None:
            return correlate_separable(image, *self._factors)
        return convolve(image, _transfer(self, image.shape))

    @cached_property
    def _factors(self) -> tuple[NDArray, NDArray] | None:
        # The filter for a coloured background is never a sum of few terms.
        return separate(self.kernel) if self.spectrum.is_white else None


@lru_cache(maxsize=4)
def _transfer(filter_: Filter, shape: tuple[int, int]) -> NDArray:
    return transform(filter_.kernel.astype(np.float32), shape)


def trusted_power(spectrum: Spectrum, model: Model, q: NDArray) -> NDArray:
    """Return the relative power, with a white floor that stands for the error of the profile."""
    half_height = np.sqrt(2 * np.log(2)) * FWHM_PER_SIGMA / model.profile.fwhm
    power, tail = spectrum(q), spectrum(2.6 * half_height) / spectrum(half_height)
    # The floor that the error calls for costs depth where the spectrum levels off far below it.
    # Tripling that level costs a few per cent, and keeps the filter from the profile's tail too.
    floor = (2 * model.profile_error) ** 2
    power = power / spectrum(half_height) + np.clip(2 * tail, floor / 25, floor)
    return power / _passband(spectrum, model, q) if tail < _NO_NOISE else power


def _passband(spectrum: Spectrum, model: Model, q: NDArray) -> NDArray:
    """Return the share of a source's modes that the instrument has measured.

    Beyond an interferometer's longest baseline the noise ends, faster than any sky or beam would
    let it fall. The signal ends there too, so the quiet is no reason to trust those modes.
    """
    grid, sigma = np.linspace(0.05, np.pi, 80), model.profile.widths[1] / FWHM_PER_SIGMA
    slope = np.diff(np.log(spectrum(grid)) + (grid * sigma) ** 2 + _STEEPEST_SKY * np.log(grid))
    return np.exp(np.interp(q, grid[1:], np.maximum(np.cumsum(np.minimum(slope, 0)), -9)))


def whitening_kernel(spectrum: Spectrum, model: Model, half: int) -> NDArray:
    """Return a kernel of a given radius that makes the background about white."""
    power = trusted_power(spectrum, model, np.hypot(*wavenumbers(int(fft.next_fast_len(6 * half)))))
    return compact_kernel(np.sqrt(power.min() / power), half)


def build_filter(model: Model, spectrum: Spectrum) -> Filter:
    """Build the model's filter for a background."""
    source, fwhm = central_stamp(model.profile, model.reach + RADIUS), model.profile.fwhm
    kernel = _kernel(model, spectrum, source)
    if model.kernel is not None and spectrum(0.2 / fwhm) > _RED * spectrum(1 / fwhm):
        # What removing the sky leaves of the largest scales is too uncertain to predict peaks by.
        margins = [(model.reach - size // 2,) * 2 for size in kernel.shape]
        kernel = with_sum(np.pad(kernel, margins), 0.0)
    half = max(max(kernel.shape) // 2 + len(source) // 2, RADIUS + 2)
    size = int(fft.next_fast_len(2 * half + 1, real=True))
    transfer, source_modes = transform(kernel, (size, size)), transform(source, (size, size))
    signal = (transfer * source_modes).real * mode_counts(size) / size**2
    if not signal.sum() > 1e-6 * np.abs(signal).sum():
        raise ValueError("kernel must give a positive response to a source of this fwhm")
    kernel, transfer = kernel / signal.sum(), transfer / signal.sum()
    return _described(kernel, transfer, source_modes, spectrum, model)


def _described(
    kernel: NDArray, transfer: NDArray, source_modes: NDArray, spectrum: Spectrum, model: Model
) -> Filter:
    """Work out what a normalised kernel does to the source and to the background."""
    size = len(transfer)
    (qx, qy), counts = wavenumbers(size), mode_counts(size) / size**2
    signal, power = (transfer * source_modes).real * counts, spectrum(np.hypot(qx, qy))
    # Frequencies below the grid's first are taken for sky.
    power[0, 0] = power[0, 1]
    power /= np.sum(power * counts)
    passed, plain = np.abs(transfer) ** 2, np.abs(source_modes) ** 2 * counts
    noise = passed * power * counts
    slopes, hessian = _second_moments(noise, qx, qy), _second_moments(signal, qx, qy)
    metric = np.linalg.inv(slopes) * np.sqrt(np.linalg.det(slopes))
    # The curvature as it is read off the pixels, which falls short of q² near the Nyquist limit.
    (slope_x, bend_x), (slope_y, bend_y) = apparent_powers(qx), apparent_powers(qy)
    q2 = metric[0, 0] * bend_x + 2 * metric[0, 1] * slope_x * slope_y + metric[1, 1] * bend_y
    q2 = np.maximum(q2, 0)
    sigma0, sigma1, sigma2 = (float(np.sqrt(np.sum(noise * q2**n))) for n in range(3))
    curvature = float(np.sum(signal * q2))
    # The matched filter needs no help from the curvature, which would undo its regularisation.
    assumed = (sigma1 / sigma0) ** 2 if model.kernel is None else curvature
    statistics = PeakStatistics.from_moments(sigma0, sigma1, sigma2, assumed)
    weights = np.array([statistics.a, statistics.b * sigma0 / sigma2]) / statistics.phi_rms**2
    height_weight, curvature_weight = (1.0, 0.0) if model.kernel is None else map(float, weights)
    gain, softness = sigma0 / statistics.phi_rms, np.linalg.inv(hessian)
    detector = noise * (height_weight + curvature_weight * q2) ** 2
    mixed = (2 * np.sin(qx / 2) * np.sin(qy / 2)) ** 2
    return Filter(
        kernel,
        spectrum,
        statistics,
        gain,
        float(model.profile.fwhm),
        height_weight,
        curvature_weight,
        (float(metric[0, 0]), float(metric[0, 1]), float(metric[1, 1])),
        curvature_noise=sigma2 / gain,
        source_curvature=curvature,
        source_hessian=hessian,
        source_power=float(np.sum(passed * plain)),
        position_noise=np.sqrt(np.diag(softness @ slopes @ softness)) / gain,
        correlation_area=float(np.sum(detector**2 / counts) / detector.sum() ** 2),
        sky_area=float(noise[0, 0] * size**2 / sigma0**2),
        skew_share=float(np.sum(kernel**3) * (power.min() / sigma0**2) ** 1.5),
        plain_noise=float(np.sqrt(np.sum(plain * power)) / plain.sum() / gain),
        fine_share=float(np.sqrt(np.sum(mixed * power * counts)) / gain),
        channels=_channels(signal, noise, max(1, int(0.45 * model.profile.fwhm))),
    )


def _channels(signal: NDArray, noise: NDArray, step: int) -> Channels:
    """Work out the channels from the modes of a filtered source, and the background's power."""
    qx, qy = wavenumbers(len(signal))
    sums = 2 * np.cos(step * qx), 2 * np.cos(step * qy), -4 * np.sin(step * qx) * np.sin(step * qy)
    modes = np.reshape(np.broadcast_arrays(1.0, *sums), (4, -1))
    source = modes[1:] @ signal.ravel()
    modes[1:] -= source[:, None]
    covariances = (modes * power.ravel() @ modes.T for power in (noise, noise * (qx**2 + qy**2)))
    return Channels(step, source.astype(np.float32), *(c / c[0, 0] for c in covariances))


@lru_cache(maxsize=8)
def central_stamp(profile: Profile, most: int) -> NDArray:
    """Return a source on the middle of a pixel, out to at most so many pixels."""
    half = min(int(np.ceil(profile.reach)) + 1, most)
    offsets = np.arange(-half, half + 1.0)
    return profile.on_grid(offsets, offsets)


def _kernel(model: Model, spectrum: Spectrum, source: NDArray) -> NDArray:
    if model.kernel is None and spectrum.is_white:
        return low_rank(_trimmed(source[::-1, ::-1], model), _KERNEL_ERROR)
    if model.kernel is not None and not hasattr(model.kernel, "fourier"):
        array = np.asarray(model.kernel.array, dtype=float)
        return np.pad(array, [(0, 1 - size % 2) for size in array.shape])
    size = int(fft.next_fast_len(max(3 * model.reach, len(source)), real=True))
    qx, qy = wavenumbers(size)
    modes = transform(source, (size, size))
    if model.kernel is None:
        transfer = modes.conj() / trusted_power(spectrum, model, np.hypot(qx, qy))
        return compact_kernel(transfer, model.reach)
    # Our kernels are round, so an elliptical source stretches them to its own shape.
    major, minor = model.profile.widths
    stretch = np.eye(2)
    if minor < 0.95 * major:
        stretch = np.linalg.inv(_second_moments(np.abs(modes) * mode_counts(size), qx, qy))
        stretch /= np.linalg.eigvalsh(stretch)[-1]
    q = np.sqrt(stretch[0, 0] * qx**2 + 2 * stretch[0, 1] * qx * qy + stretch[1, 1] * qy**2)
    return compact_kernel(np.asarray(model.kernel.fourier(q), dtype=float), model.reach)


def _trimmed(source: NDArray, model: Model) -> NDArray:
    """Return the part of a source that adds to its S/N in white noise."""
    half = len(source) // 2
    distance = np.abs(np.arange(-half, half + 1))
    rings = np.bincount(np.maximum.outer(distance, distance).ravel(), source.ravel() ** 2)
    reach = np.count_nonzero(np.cumsum(rings[::-1]) > _CUT_OFF * rings.sum())
    trim = max(half - min(int(reach), int(np.ceil(_WHITE_REACH * model.profile.widths[0])) + 1), 0)
    return source[trim : len(source) - trim, trim : len(source) - trim]


def _second_moments(weights: NDArray, qx: NDArray, qy: NDArray) -> NDArray:
    # The sign of a Nyquist frequency is arbitrary, so it takes no part in the cross term.
    odd_x, odd_y = (np.where(np.abs(q) > np.pi - 1e-9, 0, q) for q in (qx, qy))
    cross = np.sum(weights * odd_x * odd_y)
    return np.array([[np.sum(weights * qx**2), cross], [cross, np.sum(weights * qy**2)]])
