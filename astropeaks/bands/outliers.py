"""The bright point sources of a part, each with a free flux in every band.

They are taken out while the background is measured. The SED outliers among them
need more care: the weights differ from scale to scale, so such a source has a wrong shape in the
combined image, and its rings would pass for sources. Where any colour is welcome it is redrawn in
the right shape. A spectrum that is negative in some band, as the SZ effect is, tells its sources
from those that shine in every band; these are its rivals, and stay out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from astropeaks.bands.stamps import draw
from astropeaks.bands.views import View
from astropeaks.bands.weights import Mixer
from astropeaks.filters.profiles import Profile
from astropeaks.numerics.stamps import paint_discs
from astropeaks.survey.positions import read

# A source is redrawn if its fluxes miss the spectrum by this χ², beyond one for each band.
_OFF_COLOUR = 16.0
# A rival's free spectrum must pay this χ² for each band but one.
_COST_OF_BAND = 2.0
# A rival is masked out to where this share of it, which its model may miss, is lost in the noise;
# and at least to so many FWHM.
_MISSED, _LEAST_RADIUS = 0.1, 0.8
# One step of the fit holds for a move of this many FWHM; slopes are read over this many pixels.
_LONGEST_STEP, _SLOPE_STEP = 0.25, 0.2


@dataclass(frozen=True, eq=False)
class BrightSources:
    """Point sources.

    Attributes
    ----------
    places : ndarray
        [source, axis]: their x and y.
    totals, information : ndarray
        [source, band]: their sums; and [source, band, band]: the inverse of their covariance.
    """

    places: NDArray
    totals: NDArray
    information: NDArray

    @classmethod
    def of(cls, views: Sequence[View]) -> "BrightSources":
        """Gather what any band has found, and measure it in each band alone."""
        places, strength = np.zeros((0, 2)), np.zeros(0)
        for view in sorted(views, key=lambda view: view.profile.fwhm):
            match, snr = view.matches(places), view.sources["snr"] / view.profile.fwhm
            known = np.flatnonzero(match >= 0)
            better = known[snr[match[known]] > strength[known]]
            places[better], strength[better] = view.places[match[better]], snr[match[better]]
            new = np.setdiff1d(np.arange(len(snr)), match)
            places, strength = np.r_[places, view.places[new]], np.r_[strength, snr[new]]
        totals, errors = np.stack([view.estimate(places)[:2] for view in views], axis=2)
        weights = np.where(errors > 0, errors, np.inf) ** -2.0
        return cls(places, np.nan_to_num(totals), weights[..., None] * np.eye(len(views)))

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, kept: NDArray) -> "BrightSources":
        return BrightSources(*(getattr(self, field.name)[kept] for field in fields(self)))

    def add_to(self, images: NDArray, profiles: Sequence[Profile], factor: float = 1.0) -> None:
        """Draw them on each band's image."""
        for band, (image, profile) in enumerate(zip(images, profiles, strict=True)):
            draw(image, profile, self.places, factor * self.totals[:, band])

    def refitted(self, mixer: Mixer, left: NDArray) -> "BrightSources":
        """Fit them in all the bands at once, given the modes that they have `left`.

        A fit in one band errs by the sky that all share. Subtracted, that error would not cancel.
        """
        grid = mixer.grid
        pulls = [grid.image(band) for band in mixer.solve(left) * grid.beams.conj()]

        def pull(shift: NDArray | float) -> NDArray:
            return np.column_stack([read(image, self.places + shift) for image in pulls])

        information, bending = mixer.information(), mixer.information(grid.ring_q**2 / 2)
        totals = self.totals + np.linalg.solve(information, pull(0.0).T).T
        slopes = [np.sum((pull(d) - pull(-d)) * totals, axis=1) for d in np.eye(2) * _SLOPE_STEP]
        stiffness = np.einsum("si,ij,sj->s", totals, bending, totals) + 1e-30
        step = np.column_stack(slopes) / (2 * _SLOPE_STEP * stiffness[:, None])
        limit = _LONGEST_STEP * min(profile.fwhm for profile in grid.profiles)
        information = np.broadcast_to(information, self.information.shape)
        places = self.places + np.clip(step, -limit, limit)
        return BrightSources(places, totals, information)

    def are_outliers(self, sed: NDArray) -> NDArray:
        """Say which of them a spectrum does not fit."""
        free = np.einsum("si,sij,sj->s", self.totals, self.information, self.totals)
        return free - self._snr(sed) ** 2 > _OFF_COLOUR + len(sed)

    def rivals(self, sed: NDArray) -> NDArray:
        """Say which of them light of any colour fits better than a spectrum does."""
        roots = np.linalg.cholesky(self.information + 1e-30 * np.eye(len(sed))).mT
        seen = np.einsum("sij,sj->si", roots, self.totals)
        misfit = np.array([nnls(root, one)[1] for root, one in zip(roots, seen, strict=True)])
        light = np.sum(seen**2, axis=1) - misfit**2 - _COST_OF_BAND * (len(sed) - 1)
        return light > np.maximum(self._snr(sed), 0) ** 2

    def discs(self, shape: tuple[int, ...], profiles: Sequence[Profile]) -> NDArray:
        """Return a mask of the pixels that they may still disturb once they are subtracted."""
        mask, fwhm = np.zeros(shape, bool), np.array([profile.fwhm for profile in profiles])
        left = _MISSED * abs(self.totals) * np.sqrt(np.einsum("sii->si", self.information))
        radii = (fwhm * np.sqrt(np.log2(np.maximum(left, 1))) / 2).max(axis=1)
        least = _LEAST_RADIUS * fwhm[np.argmax(left, axis=1)]
        x, y = np.array(self.places.T, order="C")
        paint_discs(mask, x, y, np.maximum(radii, least))
        return mask

    def _snr(self, sed: NDArray) -> NDArray:
        weights = self.information @ sed
        return np.sum(weights * self.totals, axis=1) / np.sqrt(np.maximum(weights @ sed, 1e-300))
