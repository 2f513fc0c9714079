"""The combination of bands that leaves a source of a given spectrum the least noise.

With the source s(q) in each band and their covariance C(q), the weights are T C⁻¹s / (s†C⁻¹s).
The result is an image in which the source has the shape T. The engine's matched filter for it is
then the matched filter across the bands, whatever T is and whatever the source's size.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.fourier import Grid
from astropeaks.filters.profiles import ImageProfile, Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.jit import compiled

# T is the PSF of a plain weighted sum of the bands, in which the noise falls towards small scales,
# as the engine expects. Its shares are whole numbers of this step, so that parts reuse their T.
_SHARE_STEP = 0.125
# Modes with less than this share of the most information hold no source, and are combined as if
# all the PSFs were alike.
_UNINFORMED = 1e-5
# Bands cancel if the others can take all but one part in so many of a band's power.
_SHARED = 2.0
# A background is taken to be white, which is far quicker to fit, if that costs this share of S/N.
_WHITE_LOSS = 0.005
# T is tabulated with at least this many samples to a FWHM.
_SAMPLES_PER_FWHM = 6.0


class Mixer:
    """The bands of a grid, and their covariance [ring, band, band]."""

    def __init__(self, grid: Grid, covariance: NDArray) -> None:
        self.grid, self.covariance = grid, covariance
        self.inverse = np.linalg.inv(covariance)
        # [ring, band]: the power that the other bands cannot account for.
        self.own_power = 1 / np.einsum("rii->ri", self.inverse)

    def overlap(self, first: NDArray, second: NDArray) -> NDArray:
        """Return s†C⁻¹s′ of two spectra, summed in each ring."""
        beams = self.grid.ring_beams
        products = np.einsum("ri,rij,rj->r", beams * first, self.inverse, beams * second)
        return products * self.grid.ring_modes

    def information(self, weights: NDArray | float = 1.0) -> NDArray:
        """Return the inverse covariance of a point source's sums, with `weights` on the rings."""
        grid = self.grid
        counts = weights * grid.ring_modes / np.prod(grid.padded)
        return np.einsum("r,ri,rij,rj->ij", counts, grid.ring_beams, self.inverse, grid.ring_beams)

    def correlation(self, shape: NDArray) -> NDArray:
        """Return that of the fluxes which each band alone gives a source of this transform."""
        filters = self.grid.ring_beams * shape[:, None] / np.einsum("rii->ri", self.covariance)
        products = np.einsum(
            "r,ri,rij,rj->ij", self.grid.ring_modes, filters, self.covariance, filters
        )
        rms = np.sqrt(np.diag(products))
        return products / np.outer(rms, rms)

    @property
    def cancels(self) -> bool:
        """Whether the bands share much of their noise, on the scale of a source."""
        ratio = np.einsum("rii->ri", self.covariance) / self.own_power
        scales = np.array([1.0, 2.0, 4.0]) / self.grid.fwhm
        return bool(np.interp(scales, self.grid.ring_q, ratio.max(axis=1)).max() > _SHARED)

    def solve(self, modes: NDArray) -> NDArray:
        """Return modes [band, y, x] times the inverse of their covariance."""
        result = np.zeros_like(modes)
        for i, j in combinations_with_replacement(range(len(modes)), 2):
            factor = self.grid.spread(self.inverse[:, i, j])
            result[i] += factor * modes[j]
            if i != j:
                result[j] += factor * modes[i]
        return result

    def weights(self, sed: NDArray) -> "Weights":
        """Return the weights that give a source with these sums in the bands a sum of 1."""
        grid, shares = self.grid, self._shares(sed)
        information = self.overlap(sed, sed) / np.maximum(grid.ring_modes, 1)
        least, blind = _UNINFORMED * float(information.max()), self.inverse @ sed
        plain = least * blind / (blind @ sed)[:, None]
        modes = np.empty_like(grid.beams)
        _weigh(grid.beams, grid.ring, self.inverse * sed, sed, shares, plain, least, modes)
        response = self.information() @ sed
        profile = _blend(grid.profiles, tuple(shares.tolist()))
        spectrum = self._spectrum(sed, shares, plain, least)
        return Weights(
            modes, profile, spectrum, response / (response @ sed), self._noise_shares(sed)
        )

    def _spectrum(self, sed: NDArray, shares: NDArray, plain: NDArray, least: float) -> Spectrum:
        """Return the power of the combined image, by working out its weights for each ring."""
        grid, used = self.grid, self.grid.ring_modes > 0
        best = np.einsum("rij,rj->ri", self.inverse, grid.ring_beams * sed)
        weights = (grid.ring_beams @ shares)[:, None] * best + plain
        weights /= np.sum(best * grid.ring_beams * sed, axis=1, keepdims=True) + least
        power = np.einsum("ri,rij,rj->r", weights, self.covariance, weights)
        signal = grid.ring_modes[used] * (grid.ring_beams[used] @ shares) ** 2
        mean, inverse = (np.average(power[used] ** n, weights=signal) for n in (1, -1))
        if (mean * inverse) ** -0.5 > 1 - _WHITE_LOSS:
            return Spectrum.white(float(mean))
        return Spectrum(grid.ring_q[used], power[used])

    def _shares(self, sed: NDArray) -> NDArray:
        weight = self.grid.ring_beams**2 * self.grid.ring_modes[:, None]
        worth = sed**2 * (weight / self.own_power).sum(axis=0) / weight.sum(axis=0)
        steps = np.rint(worth / worth.sum() / _SHARE_STEP)
        steps[np.argmax(worth)] = max(steps.max(), 1)
        return steps / steps.sum()

    def _noise_shares(self, sed: NDArray) -> NDArray:
        filters = np.einsum("rij,rj->ri", self.inverse, self.grid.ring_beams * sed)
        variance = self.grid.ring_modes @ (filters**2 * self.own_power)
        return variance / variance.sum()


@dataclass(frozen=True, eq=False)
class Weights:
    """How to combine bands for one spectrum.

    Attributes
    ----------
    modes : ndarray
        The factor on each band's modes.
    profile : Profile
        A point source in the combined image.
    spectrum : Spectrum
        Its background, as the bands' cross-spectra predict it.
    response : ndarray
        What the filter reads of a point source of unit sum in each band alone.
    noise_shares : ndarray
        How much each band's own noise adds to the variance of that reading.
    """

    modes: NDArray
    profile: Profile
    spectrum: Spectrum
    response: NDArray
    noise_shares: NDArray

    def mix(self, bands: NDArray) -> NDArray:
        """Return the modes of the combination, given those of the bands."""
        total = self.modes[0] * bands[0]
        for factor, band in zip(self.modes[1:], bands[1:], strict=True):
            total += factor * band
        return total


@compiled
def _weigh(
    beams: NDArray,
    ring: NDArray,
    factors: NDArray,
    sed: NDArray,
    shares: NDArray,
    plain: NDArray,
    least: float,
    modes: NDArray,
) -> None:
    """Fill `modes` with (T s†C⁻¹ + `plain`) / (s†C⁻¹s + `least`). `factors` is C⁻¹ times `sed`."""
    count, rows, columns = beams.shape
    best = np.empty(count, np.complex128)
    for y in range(rows):
        for x in range(columns):
            r, information, shape = np.uint64(ring[y, x]), least, 0j
            for i in range(count):
                real = imag = 0.0
                for j in range(count):
                    real += factors[r, i, j] * beams[j, y, x].real
                    imag -= factors[r, i, j] * beams[j, y, x].imag
                best[i], beam = complex(real, imag), beams[i, y, x]
                information += sed[i] * (real * beam.real - imag * beam.imag)
                shape += complex(shares[i] * beam.real, shares[i] * beam.imag)
            for i in range(count):
                weight = shape * best[i] + plain[r, i]
                modes[i, y, x] = complex(weight.real / information, weight.imag / information)


@lru_cache(maxsize=32)
def _blend(profiles: tuple[Profile, ...], shares: tuple[float, ...]) -> Profile:
    used = [(profile, share) for profile, share in zip(profiles, shares, strict=True) if share]
    if len(used) == 1:
        return used[0][0]
    sampling = np.ceil(_SAMPLES_PER_FWHM / min(profile.widths[1] for profile, _ in used))
    half = np.ceil(max(profile.reach for profile, _ in used) * sampling)
    offsets = np.arange(-half, half + 1) / sampling
    parts = [profile.on_grid(offsets, offsets) * share / profile.area for profile, share in used]
    return ImageProfile(np.sum(parts, axis=0), float(sampling))
