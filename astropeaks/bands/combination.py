"""The bands of one coverage region, combined into an image for each spectrum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.bands.covariance import (
    at_one_correlation,
    corrected_spectrum,
    cross_spectra,
    of_white_noise,
    window_for,
)
from astropeaks.bands.fourier import grid_for
from astropeaks.bands.gaps import most_probable
from astropeaks.bands.outliers import BrightSources
from astropeaks.bands.stamps import draw
from astropeaks.bands.views import View
from astropeaks.bands.weights import Mixer, Weights
from astropeaks.engine import Box, smooth_fill
from astropeaks.filters.profiles import Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.regions import widen
from astropeaks.survey.positions import at_pixels, read

# The weights carry the harm of a gap or an edge this many FWHM.
_REACH = 3.0
# The sky does not cancel within this many FWHM of an edge, and its peaks there would be fitted.
_UNCANCELLED = 1.0
# Peaks under this S/N may be the noise's own, and fitting them again leaves the spectra alone.
_CLEAR = 5.5


@dataclass(frozen=True, eq=False)
class Combined:
    """An image, NaN where it is masked, with the pattern of its noise and its point source.

    Attributes
    ----------
    unit : float
        The multiple of the spectrum that a source whose pixels sum to 1 has.
    bands : ndarray
        [band, y, x]: the modes that it was made of.
    weights : Weights
        Those of the bands, with the spectrum that they should leave.
    learned : dict
        The fields of a `Model` that the bands have learned, as the weights pass them on.
    """

    data: NDArray
    error: NDArray | None
    profile: Profile
    unit: float
    bands: NDArray
    weights: Weights
    learned: dict[str, float]


class Combination:
    """Some bands, with their cross-spectra measured where all of them have data.

    Attributes
    ----------
    sound : Box
        The part of a combined image that is worth searching. It holds the core.
    """

    _rests: NDArray  # the padded bands without their bright sources
    _modes: NDArray | None  # and their modes, once those are needed

    def __init__(self, views: Sequence[View], core: Box) -> None:
        self.views, self.gaps = views, np.logical_or.reduce([view.lacking for view in views])
        self.grid = grid_for(self.gaps.shape, tuple(view.profile for view in views))
        self._take_out(BrightSources.of(views))
        self.mixer = self._unshared() or self._measured(self._quiet)
        if self.mixer.cancels and len(self.bright):
            self._take_out(self.bright.refitted(self.mixer, self._quiet))
            if any(np.any(view.sources["snr"] > _CLEAR) for view in views):
                self.mixer = self._measured(self._quiet)
        if self.mixer.cancels and not views[0].calibration.model.artefacts:
            # A resampled pixel on a gap's rim is a mean over one side only, which does not cancel.
            self.gaps = widen(self.gaps, 1)
        unknown = np.ones(self.grid.padded, bool)
        unknown[self.grid.inner] = self.gaps
        if self.mixer.cancels and _is_near(unknown, core, round(_REACH * self.grid.fwhm)):
            self._rests, self._modes = most_probable(self.mixer, self._rests, unknown), None
        rim = round(_UNCANCELLED * self.grid.fwhm) * self.mixer.cancels
        rows, columns = (
            slice(min(rim, own.start), max(side - rim, own.stop))
            for own, side in zip(core, self.gaps.shape, strict=True)
        )
        self.sound = rows, columns

    @property
    def is_white(self) -> bool:
        """Whether every band has found its own background white."""
        return all(view.calibration.filter.spectrum.is_white for view in self.views)

    @property
    def _quiet(self) -> NDArray:
        if self._modes is None:
            self._modes = fft.rfft2(self._rests)
        return self._modes

    def _take_out(self, bright: BrightSources) -> None:
        rests = np.array([view.data for view in self.views])
        bright.add_to(rests, self.grid.profiles, -1.0)
        self.bright, self._rests, self._modes = bright, self._padded(rests), None

    def _padded(self, images: Iterable[NDArray]) -> NDArray:
        return self.grid.padded_stack([_filled(image, self.gaps) for image in images])

    def _measured(self, modes: NDArray) -> Mixer:
        return Mixer(self.grid, cross_spectra(self.grid, self.views, modes, self.gaps))

    def _unshared(self) -> Mixer | None:
        """Return the mixer of a detector's images that share little but their stars.

        Each band's own fit shows its noise. In a crowd one list of sources would not, since the
        bands divide a blend in different ways.
        """
        if not all(view.calibration.model.artefacts for view in self.views):
            return None
        # A background that each band finds white is no sky, so what they share on top is a crowd.
        if self.is_white:
            return Mixer(self.grid, of_white_noise(self.grid, self.views, self.gaps))
        mixer = self._measured(fft.rfft2(self._padded(view.left for view in self.views)))
        if mixer.cancels:
            return None
        return Mixer(self.grid, at_one_correlation(mixer.covariance, self.grid, self.views))

    def in_sums(self, fluxes: NDArray) -> tuple[NDArray, float]:
        """Return a spectrum as sums over the bands' pixels, scaled to a norm of 1, and the norm."""
        sums = fluxes / [view.unit for view in self.views]
        largest = float(abs(sums).max())
        return sums / (largest or 1.0), largest

    def image(self, fluxes: NDArray, *, points: bool, has_holes: bool) -> Combined:
        """Combine the bands for a spectrum, and for sources that are `points` or else extended."""
        sed, norm = self.in_sums(fluxes)
        weights, gaps, apart = self.mixer.weights(sed), self.gaps, np.zeros(len(self.bright), bool)
        if has_holes:
            apart = self.bright.rivals(sed)
            gaps = gaps | self.bright[apart].discs(gaps.shape, self.grid.profiles)
        elif points:  # an extended source would seem off colour in bands of different beams
            apart = self.bright.are_outliers(sed)
        if apart.all():
            bands = self._quiet
        else:
            images = self._rests.copy()
            self.bright[~apart].add_to(images, self.grid.profiles)
            bands = fft.rfft2(images)
        data = np.ascontiguousarray(self.grid.image(weights.mix(bands)))
        if not has_holes:
            bright = self.bright[apart]
            draw(data, weights.profile, bright.places, bright.totals @ weights.response)
        data[gaps] = np.nan
        error, learned = self._error(weights.noise_shares), self._learned(weights.response, sed)
        return Combined(data, error, weights.profile, 1 / norm, bands, weights, learned)

    def _learned(self, response: NDArray, sed: NDArray) -> dict[str, float]:
        """Return what holds for a sum of the bands with these weights, and a source of this SED.

        The PSFs may all err the same way, and so their errors add. The photons are independent.
        """
        models = [view.calibration.model for view in self.views]
        errors, skewness = np.transpose([(model.psf_error, model.skewness) for model in models])
        photons = [m.photon_variance / v.scale for m, v in zip(models, self.views, strict=True)]
        shares = abs(response * sed)
        return {
            "psf_error": float(min(shares @ errors, errors.max())),
            "photon_variance": float(shares * abs(response) @ photons),
            "skewness": float((response / np.linalg.norm(response)) ** 3 @ skewness),
        }

    def background(self, combined: Combined) -> NDArray:
        """Return a combined image without the sources that any one band shows."""
        data = self.grid.image(combined.weights.mix(self._quiet))
        return np.where(np.isnan(combined.data), np.nan, data)

    def spectrum(self, combined: Combined, fwhm: float) -> Spectrum:
        """Return the spectrum of that background, out to the largest scales of the part."""
        modes = combined.weights.mix(self._quiet)
        window = window_for(self.views, np.isnan(combined.data))
        return corrected_spectrum(self.grid, modes, window, combined.weights.spectrum, fwhm)

    def extended_sums(
        self, band: int, modes: NDArray, transform: NDArray, places: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Measure sources in the `modes` of one band alone, given their transform in each ring."""
        grid, power = self.grid, self.mixer.covariance[:, band, band]
        information = grid.ring_beams[:, band] ** 2 / power * grid.ring_modes
        # The sky's level is not known.
        transform = np.where(np.arange(len(power)) > 0, transform, 0.0)
        norm = np.sum(information * transform**2) / np.prod(grid.padded)
        kernel = grid.spread(transform / power / norm) * grid.beams[band].conj()
        noise = self.views[band].noise
        local = at_pixels(noise, places) / np.nanmedian(noise[::3, ::3])
        return read(grid.image(kernel * modes), places), local / np.sqrt(norm)

    def _error(self, shares: NDArray) -> NDArray | None:
        if all(view.error is None for view in self.views) or self.gaps.all():
            return None
        variance = np.zeros(self.gaps.shape, np.float32)
        for view, share in zip(self.views, shares, strict=True):
            error = np.ones(variance.shape, np.float32) if view.error is None else view.error
            typical = np.median(error[~self.gaps][::7])
            variance += share * ((error / typical) ** 2 if typical > 0 else 1.0)
        return np.sqrt(variance)


def _filled(rest: NDArray, gaps: NDArray) -> NDArray:
    """Fill a band's own hits, and then the gaps as in all the others."""
    own = np.isnan(rest)
    if (own & ~gaps).any():
        rest = smooth_fill(rest, own)
    return smooth_fill(rest, gaps) if gaps.any() else rest


def _is_near(mask: NDArray, box: Box, reach: int) -> bool:
    """Say whether a periodic mask has a pixel within `reach` of a box."""
    for axis, side in enumerate(box):
        mask = mask.take(np.arange(side.start - reach, side.stop + reach), axis, mode="wrap")
    return bool(mask.any())
