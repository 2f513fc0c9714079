"""An aperture flux and an elliptical fit for each source of a flat patch.

Both are made on a stamp from which the neighbours are gone. The fit weighs each Fourier mode by
the background's spectrum, since the CMB would otherwise pass for a source's wings.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial import cKDTree

from astropeaks.engine import Filter, smooth_fill
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import mode_counts, transform, wavenumbers
from astropeaks.numerics.stamps import add_stamps, source_stamps

# In FWHM. A stamp is whole out to the first radius, and tapers to nothing at the second.
_WHOLE, _REACH = 2.5, 4.5

# A neighbour closer than this many FWHM is taken for a part of the source, and left in.
_PART = 1.3

# The aperture's radius and that of the annulus about it, in FWHM, as in Planck's catalogues.
_APERTURE, _ANNULUS = 1.0, 2.0

# The fit uses the modes at which a point source keeps this share of its flux.
_LEAST_MODE = 0.03

# Priors, in the source's σ and σ², that hold a faint source's fit together and leave a clear one
# alone; and the narrowest and widest variance that a fit may reach.
_SHIFT_PRIOR, _SHAPE_PRIOR = 1.0, 1.5
_NARROWEST, _WIDEST = 0.25, 12.0

_STEPS = 8
# Stamps fitted at once, which then take tens of megabytes.
_CHUNK = 256

LIGHT = np.dtype(
    [
        # Fluxes, as the amplitude of a point source that has them.
        *((name, "f8") for name in ("aperture", "aperture_err", "fit", "fit_err")),
        ("covariance", "f8", (2, 2)),  # of the fitted source along x and y, in pixels squared
        ("size_err", "f8"),  # of the mean of its eigenvalues
        ("shear_err", "f8"),  # of half of their difference
    ]
)


def measure_light(
    data: NDArray, profile: Profile, filter_: Filter, peaks: NDArray, sources: NDArray
) -> NDArray:
    """Measure ``peaks`` in an image that holds ``sources``; both have the engine's dtype."""
    light = np.zeros(len(peaks), LIGHT)
    if not len(peaks):
        return light
    stamp = _Stamp(profile, filter_)
    unit = float(peaks["amplitude_err"][np.argmax(peaks["snr"])])
    left = np.pad((data / unit).astype(np.float32), stamp.half)
    models = np.array([sources["x"], sources["y"], sources["amplitude"] / unit])
    x, y, amplitude = models
    add_stamps(left, source_stamps(profile), x + stamp.half, y + stamp.half, -amplitude)
    if (gaps := ~np.isfinite(left)).any():
        left = smooth_fill(left, gaps)
    tree = cKDTree(models[:2].T)
    for start in range(0, len(peaks), _CHUNK):
        some, out = peaks[start : start + _CHUNK], light[start : start + _CHUNK]
        images, offsets = stamp.cut(left, some, models, tree)
        error = some["amplitude_err"] / unit
        out["aperture"], out["aperture_err"] = unit * stamp.aperture(images, offsets, error)
        _fit(stamp, images / error[:, None, None], offsets, out)
        out["fit"] *= some["amplitude_err"]
        out["fit_err"] *= some["amplitude_err"]
    return light


@dataclass(frozen=True)
class _Stamp:
    """The geometry and the Fourier modes that all the stamps of a patch share."""

    profile: Profile
    filter: Filter

    @property
    def half(self) -> int:
        return int(np.ceil(_REACH * self.profile.fwhm))

    @cached_property
    def offsets(self) -> NDArray:
        return np.arange(-self.half, self.half + 1.0)

    @cached_property
    def source(self) -> NDArray:
        return self.profile.sample(self.offsets, self.offsets[:, None])

    def cut(
        self, left: NDArray, peaks: NDArray, models: NDArray, tree: cKDTree
    ) -> tuple[NDArray, NDArray]:
        """The stamps with their own sources put back, and each peak's offset from the middle."""
        places, size = np.column_stack([peaks["x"], peaks["y"]]), 2 * self.half + 1
        pixels = np.clip(np.rint(places), 0, np.array(left.shape[::-1]) - size).astype(int)
        windows = np.lib.stride_tricks.sliding_window_view(left, (size, size))
        images = windows[pixels[:, 1], pixels[:, 0]]
        parts = tree.query_ball_point(places, _PART * self.profile.fwhm)
        for image, own, corner in zip(images, parts, pixels - self.half, strict=True):
            x, y, amplitude = np.ascontiguousarray(models[:, own])
            add_stamps(image, source_stamps(self.profile), x - corner[0], y - corner[1], amplitude)
        return images, places - pixels

    def aperture(self, images: NDArray, offsets: NDArray, error: NDArray) -> NDArray:
        """The flux in the aperture less the annulus, made good for a point source; its error."""
        dx, dy = (self.offsets - offsets[:, axis, None] for axis in range(2))
        dx, dy = dx[:, None, :], dy[:, :, None]
        weights = self._weights(np.hypot(dx, dy))
        point = np.sum(weights * self.profile.sample(dx, dy), axis=(1, 2))
        return np.array([np.sum(weights * images, axis=(1, 2)) / point, self._noisier * error])

    def _weights(self, radius: NDArray) -> NDArray:
        disc, both = (
            np.clip(edge * self.profile.fwhm + 0.5 - radius, 0, 1) for edge in (_APERTURE, _ANNULUS)
        )
        disc, ring = (part / part.sum(axis=(-2, -1), keepdims=True) for part in (disc, both - disc))
        return disc - ring

    @cached_property
    def _noisier(self) -> float:
        """The aperture's error over the filter's."""
        weights = self._weights(np.hypot(self.offsets, self.offsets[:, None]))
        size = int(fft.next_fast_len(max(*self.filter.kernel.shape, len(weights)), real=True))
        power = self.filter.spectrum(np.hypot(*wavenumbers(size)))
        power *= mode_counts(size) / power.max()
        aperture, filtered = (
            np.sum(power * abs(transform(kernel, (size, size))) ** 2)
            for kernel in (weights / np.sum(weights * self.source), self.filter.kernel)
        )
        return float(np.sqrt(aperture / filtered)) * self.filter.statistics.phi_rms

    @cached_property
    def modes(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """Which modes are used; their wavenumbers times σ, weights, and weighted source."""
        size = len(self.offsets)
        source = transform(self.source, (size, size)).real
        q = np.array(np.broadcast_arrays(*wavenumbers(size)))
        used = source > _LEAST_MODE * source[0, 0]
        used[0, 0] = False
        power = self.filter.spectrum(np.hypot(*q[:, used]))
        weights = np.sqrt(
            np.broadcast_to(mode_counts(size), used.shape)[used] * power.min() / power
        )
        # So scaled, a point source's amplitude has an error of 1.
        weights /= np.linalg.norm(weights * source[used])
        return used, q[:, used] * self.sigma, weights, weights * source[used]

    @property
    def sigma(self) -> float:
        return self.profile.fwhm / FWHM_PER_SIGMA

    def whitened(self, images: NDArray) -> NDArray:
        """The weighted modes of stamps, less the sky of their rims."""
        radius = np.hypot(self.offsets, self.offsets[:, None]) / self.profile.fwhm
        taper = np.sin(np.pi / 2 * np.clip((_REACH - radius) / (_REACH - _WHOLE), 0, 1)) ** 2
        rim = taper * (1 - taper)
        sky = np.sum(images * rim, axis=(1, 2), keepdims=True) / rim.sum()
        used, _, weights, _ = self.modes
        return fft.rfft2(fft.ifftshift((images - sky) * taper, axes=(1, 2)))[:, used] * weights


def _fit(stamp: _Stamp, images: NDArray, offsets: NDArray, out: NDArray) -> None:
    """Fit a point source that is shifted and smoothed by an ellipse, by Gauss-Newton steps.

    The images are in units of an amplitude's error. The five numbers of the shape are two
    shifts, and the mean and the two shears of the added covariance, in the source's σ and σ².
    """
    _, (qx, qy), _, source = stamp.modes
    modes = stamp.whitened(images) * np.exp(1j * (offsets / stamp.sigma) @ [qx, qy])
    terms = -np.array([1j * qx, 1j * qy, (qx**2 + qy**2) / 2, (qx**2 - qy**2) / 2, qx * qy])
    slopes = np.vstack([np.ones(qx.size), terms])
    products = (slopes[:, None] * slopes.conj()).real
    prior = np.r_[1e-12, np.array([_SHIFT_PRIOR] * 2 + [_SHAPE_PRIOR] * 3) ** -2.0]
    shape = np.zeros((len(images), 5))
    for step in range(_STEPS + 1):
        model = source * np.exp(shape @ terms)
        power = abs(model) ** 2
        flux = (modes * model.conj()).real.sum(axis=1) / power.sum(axis=1)
        scale = np.column_stack([np.ones(len(flux)), *[flux] * 5])
        fisher = np.tensordot(power, products, (1, 2)) * scale[:, :, None] * scale[:, None, :]
        covariance = np.linalg.inv(fisher + np.diag(prior))
        if step < _STEPS:
            pull = (((modes - flux[:, None] * model) * model.conj()) @ slopes.conj().T).real * scale
            pull[:, 1:] -= prior[1:] * shape
            shape = _bounded(shape + np.einsum("nij,nj->ni", covariance, pull)[:, 1:])
    mean, plus, cross = 1 + shape[:, 2], shape[:, 3], shape[:, 4]
    errors = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    out["fit"], out["fit_err"], variance = flux, errors[:, 0], stamp.sigma**2
    out["covariance"] = variance * np.array([[mean + plus, cross], [cross, mean - plus]]).T
    out["size_err"], out["shear_err"] = variance * errors[:, 3], variance * errors[:, 4:].mean(1)


def _bounded(shape: NDArray) -> NDArray:
    shape[:, :2] = np.clip(shape[:, :2], -2, 2)
    shape[:, 2] = np.clip(shape[:, 2], _NARROWEST - 1, _WIDEST - 1)
    room = 1 + shape[:, 2] - _NARROWEST
    shape[:, 3:] *= np.minimum(room / np.maximum(np.hypot(*shape[:, 3:].T), 1e-9), 1)[:, None]
    return shape
