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
    """

    data: NDArray
    error: NDArray | None
    profile: Profile
    unit: float
    bands: NDArray
    weights: Weights


class Combination:
    """Some bands, with their cross-spectra measured where all of them have data."""

    _rests: NDArray  # the padded bands without their bright sources
    _quiet: NDArray  # and their modes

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
            self._rests = most_probable(self.mixer, self._rests, unknown)
            self._quiet = fft.rfft2(self._rests)

    def _take_out(self, bright: BrightSources) -> None:
        rests = np.array([view.data for view in self.views])
        bright.add_to(rests, self.grid.profiles, -1.0)
        self.bright = bright
        self._rests = self._padded(rests)
        self._quiet = fft.rfft2(self._rests)

    def _padded(self, images: Iterable[NDArray]) -> NDArray:
        return np.array([self.grid.pad(_filled(image, self.gaps)) for image in images])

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
        if all(view.calibration.filter.spectrum.is_white for view in self.views):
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
        bands = self._quiet
        if not apart.all():
            images = self._rests.copy()
            self.bright[~apart].add_to(images, self.grid.profiles)
            bands = fft.rfft2(images)
        data = np.ascontiguousarray(self.grid.image(np.sum(weights.modes * bands, axis=0)))
        if not has_holes:
            bright = self.bright[apart]
            draw(data, weights.profile, bright.places, bright.totals @ weights.response)
        data[gaps] = np.nan
        return Combined(
            data,
            self._error(weights.noise_shares),
            weights.profile,
            1 / norm,
            bands,
            weights,
        )

    def background(self, combined: Combined) -> NDArray:
        """Return a combined image without the sources that any one band shows."""
        data = self.grid.image(np.sum(combined.weights.modes * self._quiet, axis=0))
        return np.where(np.isnan(combined.data), np.nan, data)

    def spectrum(self, combined: Combined, fwhm: float) -> Spectrum:
        """Return the spectrum of that background, out to the largest scales of the part."""
        modes = np.sum(combined.weights.modes * self._quiet, axis=0)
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
