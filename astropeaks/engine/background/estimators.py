"""Where a frame's noise comes from: it is stated, or measured from the filtered image."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.background.confusion import Stars
from astropeaks.engine.background.cover import Cover
from astropeaks.engine.background.noise import (
    Noise,
    fine_variance,
    first_noise,
    refine_noise,
    stated_noise,
)
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.numerics.interpolation import BEND, SLOPE
from astropeaks.numerics.mesh import regridded
from astropeaks.numerics.regions import widen

# An error map that exceeds the measured noise by this factor knows something, and is believed.
_CLEAR_EXCESS = 1.05

# Fitting a faint star takes the noise under it, which has about this share of its variance.
_ABSORBED = 0.1

# The residual, the light of the sources, and the noise so far.
Images = tuple[NDArray, NDArray, NDArray]


class NoiseEstimator:
    """The noise as an error map states it, or as rounding sets it where there is none."""

    def __init__(self, cover: Cover, unreliable: NDArray) -> None:
        self.cover, self.frame, self.filter = cover, cover.frame, cover.filter
        self.unreliable = unreliable  # pixels whose filtered noise is not that of the rest

    def first(self, filtered: NDArray) -> Noise:
        """Return the noise of a filtered image that may still hold its sources."""
        return stated_noise(self.cover)

    def field(self, filtered: NDArray) -> NDArray:
        """Return the image whose rms is the noise of an amplitude."""
        return detector_field(filtered, self.filter)

    def refine(self, noise: Noise, field: NDArray, weights: tuple[NDArray, NDArray]) -> Noise:
        """Return the noise, given the `field` of an image whose sources are taken out."""
        return noise

    def without_stars(self, noise: Noise, images: Images, stars: Stars) -> NDArray:
        """Return a map of the noise without the stars too faint to fit."""
        return noise.map

    def with_errors(self, noise: NDArray) -> NDArray:
        """Return the noise, raised to an error map that knows better."""
        return noise


class FilteredEstimator(NoiseEstimator):
    """The noise as the filtered image shows it."""

    def __init__(self, cover: Cover, unreliable: NDArray, absolute_errors: bool) -> None:
        super().__init__(cover, unreliable)
        self._absolute_errors = absolute_errors

    def first(self, filtered: NDArray) -> Noise:
        """Return the noise of a filtered image that may still hold its sources."""
        return first_noise(self.field(filtered), self.unreliable, self.cover)

    def refine(self, noise: Noise, field: NDArray, weights: tuple[NDArray, NDArray]) -> Noise:
        """Measure the noise again."""
        return refine_noise(noise, field, weights, self.frame, self.filter)

    def without_stars(self, noise: Noise, images: Images, stars: Stars) -> NDArray:
        """Return a map of the noise without the stars too faint to fit."""
        if not stars.counted.any():
            return noise.map
        measured = noise.mesh.centres(noise.map).astype(float) ** 2
        counted, seen = (self.filter.source_power * regridded(p, noise.mesh) for p in stars[:2])
        fine = fine_variance(*images, self.frame.bad, noise.mesh, self.filter)
        variance = np.minimum(np.maximum(fine, measured - seen), measured + _ABSORBED * counted)
        return noise.mesh.interpolate(np.sqrt(variance / measured), noise.map)

    def with_errors(self, noise: NDArray) -> NDArray:
        """Return the noise, raised to an error map that knows better."""
        if not self._absolute_errors:
            return noise
        claimed = stated_noise(self.cover).map
        return np.where(claimed > np.float32(_CLEAR_EXCESS) * noise, claimed, noise)


class RiddledEstimator(FilteredEstimator):
    """For white noise with gaps so many that no part of it is clear of them."""

    def field(self, filtered: NDArray) -> NDArray:
        """Undo the quiet of the empty gaps, which each peak's own error allows for again."""
        return super().field(filtered * self.cover.gap_gain)


def estimator_for(frame: Frame, model: Model, filter_: Filter) -> NoiseEstimator:
    """Choose how the noise of a frame is to be known."""
    cover, near_gaps = Cover(frame, filter_), _near_gaps(frame, model)
    riddled = np.count_nonzero(~near_gaps) <= 0.3 * np.count_nonzero(~frame.bad)
    unreliable = frame.bad if riddled else near_gaps
    absolute_errors = frame.has_errors and not model.relative_error
    if not frame.noisy or (absolute_errors and model.spectrum is not None):
        return NoiseEstimator(cover, unreliable)
    kind = RiddledEstimator if riddled and filter_.spectrum.is_white else FilteredEstimator
    return kind(cover, unreliable, absolute_errors)


def _near_gaps(frame: Frame, model: Model) -> NDArray:
    """Return where gaps, edges or the rim of a margin change the filtered noise."""
    near = max(1, round(0.7 * model.profile.fwhm))
    skip = np.ones_like(frame.bad)
    # A resampled margin is also stretched, and tells of the noise only near the core.
    box, rim = [], model.reach // 2 if model.artefacts else model.reach
    for inner, core in zip(frame.inner, frame.core, strict=True):
        low = max(near, min(core.start - inner.start, rim))
        high = max(near, min(inner.stop - core.stop, rim))
        box.append(slice(inner.start + low, inner.stop - high))
    inside = frame.bad[tuple(box)]
    # A few hot pixels leave no mark on the noise.
    skip[tuple(box)] = (
        widen(inside, near) if np.count_nonzero(inside) > 1e-4 * inside.size else inside
    )
    return skip


def detector_field(filtered: NDArray, filter_: Filter) -> NDArray:
    """Return the amplitude that height and curvature together give at each pixel."""
    if filter_.curvature_weight == 0:
        return filtered
    xx, xy, yy = (np.float32(filter_.curvature_weight * part) for part in filter_.metric)
    out = np.float32(filter_.height_weight) * filtered
    out -= xx * ndimage.correlate1d(filtered, BEND, 1) + yy * ndimage.correlate1d(filtered, BEND, 0)
    if abs(filter_.metric[1]) > 1e-3:
        out -= 2 * xy * ndimage.correlate1d(ndimage.correlate1d(filtered, SLOPE, 0), SLOPE, 1)
    return out
