"""The sky and the noise of a frame, measured from what the fit of its sources leaves."""

from copy import copy

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.confusion import (
    UNABSORBED,
    Stars,
    cell_skewness,
    count_stars,
    whiteness,
)
from astropeaks.engine.background.estimators import estimator_for
from astropeaks.engine.background.noise import Noise, fine_variance, mirror_tail
from astropeaks.engine.background.photons import without_skew
from astropeaks.engine.background.sky import sky_offsets
from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.background.structure import Structure
from astropeaks.engine.background.weights import LocalWeights, local_weights
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.interpolation import find_extrema, nearest, sample
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.mesh import regridded
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import paint_discs

# The noise has few peaks above this S/N. In a crowd that is not yet fitted, one star in so many is.
_CLEAR, _UNSEEN = 4.5, 4.0

# `whiteness` is under the first value in noise as smooth as a well-sampled star, and over the
# second in the densest crowd. Between the other two, pixels come to be independent.
_SMOOTHED, _INDEPENDENT = (0.12, 0.24), (0.7, 0.9)

# The mean light of unfitted stars is at least this share of their rms. It would pass for sky, and
# then hide the faint half of them for several rounds.
_MEAN_OF_STARS = 0.5

# Below this S/N, the error of a source's model cannot be loud. What is loud about it is background.
_BRIGHT = 20.0

# Its misfit is followed on circles of these radii, in its own sizes, while so many of their twelve
# points are beyond this many sigma.
_RADII, _LOUD_POINTS, _LOUD = 0.6 * 1.35 ** np.arange(13), 5, 2.0
_CIRCLE = np.exp(2j * np.pi * np.arange(12) / 12)

# The noise of the quiet sky is not measured where the local weights have this share.
_STRUCTURED = 0.3


class Background:
    """What a frame holds besides its sources.

    Attributes
    ----------
    noise : ndarray
        The rms of an amplitude in the detector's noise and the diffuse light.
    confused : ndarray
        The same with the stars too faint to fit, which is what the filtered residual shows.
    faint_stars : Stars
        Those stars.
    weights : LocalWeights or None
        The detector, where structure makes it differ from the filter. Both noises allow for it.
    quiet : ndarray
        `noise` without them.
    """

    def __init__(self, frame: Frame, model: Model, filter_: Filter) -> None:
        self.frame, self.faint_stars = frame, Stars(*np.zeros((4, *frame.mesh.shape)))
        self._structure = Structure(frame, model.profile.fwhm)
        self._detector_variance = np.zeros(frame.mesh.shape)
        # The pixels' scatter in the cells of the coarse sky and of the fine one.
        meshes, self._whiteness = (frame.mesh, self._structure.mesh), whiteness(frame)
        self._scatter = self._pixel_noise = [mesh.centres(frame.pixel_noise) for mesh in meshes]
        self._countable = ramp(self._whiteness, *_SMOOTHED) * model.detector
        self.noise = self.confused = self.quiet = frame.pixel_noise * np.float32(filter_.gain)
        self.use(model, filter_)

    def use(self, model: Model, filter_: Filter) -> None:
        """Go on with another filter, whose noise is then measured afresh."""
        self.model, self.filter, self._structure = model, filter_, copy(self._structure)
        self._estimator = estimator_for(self.frame, model, filter_)
        self._trusted = (~self._estimator.unreliable).view(np.uint8)
        self.weights: LocalWeights | None = None
        self._first: Noise | None = None
        self._last: Noise | None = None

    def correct_sky(self, residual: NDArray, light: NDArray, bad: NDArray) -> None:
        """Take out of a residual the sky that is left in it."""
        frame = self.frame
        if not frame.noisy:
            return
        # The step between values is added so that no single count is capped as an outlier.
        noise, fine, spread = (
            rms + frame.quantisation.step for rms in (*self._pixel_noise, self._scatter[1])
        )
        frame.mesh.subtract(residual, sky_offsets(frame.mesh, residual, light, bad, noise))
        if self.model.artefacts:
            levels = self._structure.measure(residual, light, bad, spread, fine)
            if levels is not None:
                self._structure.mesh.subtract(residual, levels)

    def lower_sky(self, residual: NDArray, filtered: NDArray) -> None:
        """Give back to a residual, and to its filtered image, the mean of the unfitted stars."""
        if self.faint_stars.crowding.any() and (total := self.filter.kernel.sum()) > 1:
            mesh = self.frame.mesh
            stars = np.maximum(mesh.centres(self.confused) ** 2 - mesh.centres(self.noise) ** 2, 0)
            height = _MEAN_OF_STARS * np.sqrt(stars) * self.faint_stars.crowding
            if height.any():
                mesh.subtract(filtered, -height)
                mesh.subtract(residual, -height / total)

    def first_look(self, filtered: NDArray, residual: NDArray, light: NDArray) -> None:
        """Estimate the noise before any source is fitted, by clipping and by counting peaks."""
        noise = self._first = self._last = self._estimator.first(filtered)
        peaks = find_extrema(filtered, noise.map, _CLEAR, -np.inf)
        y, x = np.divmod(peaks, filtered.shape[1])
        self.count_faint_stars(
            filtered, np.column_stack([filtered.flat[peaks], x, y]), _UNSEEN * self._countable
        )
        images = residual, light, noise.map
        self._set(self._estimator.without_stars(noise, images, self.faint_stars), noise.map)

    def measure_noise(
        self, filtered: NDArray, residual: NDArray, light: NDArray, sources: NDArray, sizes: NDArray
    ) -> None:
        """Measure the noise away from structure, and from the misfits of `sources` of `sizes`."""
        if self._last is None:
            self._first = self._last = self._estimator.first(filtered)
        assert self._first is not None
        assert self._last is not None
        if not self.frame.noisy:
            return
        estimator, model, filter_ = self._estimator, self.model, self.filter
        # By a noise that they have not raised, or each rise would hide more of them.
        first, trusted = self._first.map, (~estimator.unreliable).view(np.uint8)
        is_clear = np.ones(trusted.shape, np.uint8)
        rms = nearest(first, places_of(sources)) * np.float32(filter_.height_noise)
        _skip_misfits(is_clear, filtered, rms, sources, sizes)
        trusted &= is_clear
        if model.kernel is None and model.rivals:
            # What a source leaves about itself is its rivals' business, and is no structure.
            skip, rms = self.frame.bad | (is_clear == 0), self._last.map
            starry = self.faint_stars.starry(rms, self.frame.mesh, filter_.source_power)
            self.weights = local_weights(filtered, rms, skip, self.frame, filter_, starry)
        if (local := self.weights) is not None:
            local.clear(trusted, local.share > _STRUCTURED)
        # The skew of photons would pass for sources.
        skewness = model.skewness * model.polarity * filter_.skew_share
        field = without_skew(estimator.field(filtered), self._last.map, skewness)
        weights = trusted, mirror_tail(field, self._last.map, trusted, filter_.fwhm)
        noise = self._last = estimator.refine(self._last, field, weights)
        self._trusted = trusted
        self.count_faint_stars(filtered, sources)
        images = residual, light, self.quiet
        self._set(estimator.without_stars(noise, images, self.faint_stars), noise.map)
        if local is not None:
            factors, is_same = local.noise_factors(noise.map), self.noise is noise.map
            self.confused = local.scaled(noise.map, factors)
            self.noise = self.confused if is_same else local.scaled(self.noise, factors)

    def factor_at(self, places: NDArray) -> NDArray:
        """Return that by which the local weights raise the noise at places x + iy."""
        if self.weights is None or self._last is None:
            return np.ones(len(places))
        return nearest(self.confused, places) / nearest(self._last.map, places)

    def detect(self, filtered: NDArray) -> NDArray:
        """Return the amplitudes that the local weights make of a filtered image."""
        return filtered if self.weights is None else self.weights.apply(filtered)

    def crowding_at(self, places: NDArray) -> NDArray:
        """Return from 0 to 1 how crowded the field is at places x + iy."""
        return self.frame.mesh.at(self.faint_stars.crowding, places.real, places.imag)

    def star_power(self, *, draft: bool) -> float:
        """Return the typical power of the unfitted stars, as far as they can be told from noise.

        For a `draft` the skew is still that of the bright sources, and adds nothing to the count.
        """
        stars = self.faint_stars.seen if draft else self.faint_stars.likely
        return float(quantile(stars) * self._countable)

    def confused_share(self) -> float:
        """Return the share of the frame where unfitted stars add more variance than the noise."""
        mesh, weight = self.frame.mesh, self.frame.cell_share
        if self._last is None or not self.faint_stars.counted.any():
            return 0.0
        unseen = (
            mesh.centres(self.confused) ** 2 + self.filter.source_power * self.faint_stars.merged
        )
        return float(
            np.sum(weight * (unseen > 2 * self._detector_variance)) / max(weight.sum(), 1e-9)
        )

    def pull_at(self, places: NDArray) -> NDArray:
        """Return the rms of what structure adds to the filter alone, at places x + iy."""
        if (local := self.weights) is None:
            return np.zeros(len(places))
        pull = local.grid(np.sqrt(local.plain) * (local.share > _STRUCTURED))
        return local.mesh.at(pull, places.real, places.imag)

    def count_faint_stars(self, filtered: NDArray, sources: NDArray, each: float = 1.0) -> None:
        """Work out the stars too faint to fit, from brighter ones that stand for `each`."""
        frame, self.faint_stars = self.frame, Stars(*np.zeros((4, *self.frame.mesh.shape)))
        # The knots of diffuse light are skewed too, and are background.
        if not self.model.artefacts or has_diffuse_light(self.model, self.filter.spectrum):
            return
        assert self._last is not None
        rms, mesh = self._last.map, frame.mesh
        counted, density = count_stars(
            sources, nearest(rms, places_of(sources)), frame, self.filter.fwhm, each
        )
        if frame.noisy and counted.any():
            density *= self._countable * (1 - self.filter.steepness)
            skewness = cell_skewness(filtered, rms, self._trusted, mesh)
            power = mesh.centres(rms) ** 2 / self.filter.source_power
            self.faint_stars = Stars(counted, counted, counted, density).limited(skewness, power)

    def final_noise(self) -> NDArray:
        """Return the noise by which peaks are judged, with what the fit leaves of faint stars."""
        noise, counted = self.noise, self.faint_stars.counted
        self._detector_variance = self.frame.mesh.centres(noise) ** 2
        if self._last is not None and counted.any():
            mesh = self._last.mesh
            unfitted = UNABSORBED * self.filter.source_power * regridded(counted, mesh)
            own, confused = (mesh.centres(rms).astype(float) ** 2 for rms in (noise, self.confused))
            noise = mesh.interpolate(np.sqrt(np.maximum((confused - unfitted) / own, 1)), noise)
        return self._estimator.with_errors(noise)

    def pixel_noise_at(self, residual: NDArray, light: NDArray, places: NDArray) -> NDArray:
        """Return the rms of a pixel at places x + iy, without the slope of the sky about them."""
        frame, x, y = self.frame, places.real, places.imag
        rms = frame.mesh.at(frame.local_noise, x, y)
        if (
            self._last is None
            or not frame.noisy
            or rms.max(initial=0) < 1.3 * frame.local_noise.min()
        ):
            return rms
        mesh = self._last.mesh
        variance = fine_variance(residual, light, self.confused, frame.bad, mesh, self.filter)
        fine = np.sqrt(mesh.at(variance, x, y)) * self.filter.fine_share
        return rms + ramp(self._whiteness, *_INDEPENDENT) * np.minimum(fine - rms, 0)

    def _set(self, noise: NDArray, confused: NDArray) -> None:
        self.noise, self.confused, self.quiet = noise, confused, noise
        # The filter makes much more of structure than of noise, and `noise` has taken that in.
        meshes, gain = (self.frame.mesh, self._structure.mesh), np.float32(self.filter.gain)
        self._pixel_noise = [
            np.minimum(np.maximum(mesh.centres(noise), mesh.centres(confused)) / gain, scatter)
            for mesh, scatter in zip(meshes, self._scatter, strict=True)
        ]


def _skip_misfits(
    weights: NDArray, filtered: NDArray, rms: NDArray, sources: NDArray, sizes: NDArray
) -> None:
    """Take the weight from where bright sources leave residuals, which are not noise."""
    places = places_of(sources)
    snr, edge = np.abs(sources[:, 0]) / rms, np.zeros(len(sources))
    followed = np.flatnonzero(snr > _BRIGHT)
    for step, radius in enumerate(_RADII):
        # Wings fall at least as the cube of the radius.
        followed = followed[snr[followed] > 3 * (1 + (radius / 1.5) ** 2) ** 1.5]
        if not len(followed):
            break
        values = sample(filtered, places[followed], radius * sizes[followed], _CIRCLE)
        is_loud = (np.abs(values) > _LOUD * rms[followed, None]).sum(axis=1) >= _LOUD_POINTS
        edge[followed[is_loud]] = 1.2 * radius + 0.8
        # A misfit may change its sign on one circle.
        followed = followed[(edge[followed] > radius / 1.35) | (step < 2)]
    if (loud := np.flatnonzero(edge)).size:
        paint_discs(weights, sources[loud, 1], sources[loud, 2], edge[loud] * sizes[loud], 0)
