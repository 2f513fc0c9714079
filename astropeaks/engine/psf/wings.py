"""The PSF beyond its core, from the mean light on circles about the stars.

Each star has a sky of its own. The wings are a model's, plus two powers of the radius that are
shrunk towards nothing, so that the flux of the PSF does not wander with their noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.psf.stars import Candidates
from astropeaks.numerics.shrinkage import believed

# A circle is read in so many pairs of opposite sectors, with so many points in each sector.
_SECTORS, _POINTS = 6, 4
_ANGLES = np.exp(1j * np.pi * (np.arange(2 * _SECTORS * _POINTS) + 0.5) / (_SECTORS * _POINTS))

_CIRCLES = 9

# Diffraction gives the first of these powers, and the atmosphere one near the second.
_POWERS = np.array([-3.0, -5.0])

# Before the stars are seen, each power may hold about this share of the flux.
_PRIOR_SHARE = 0.1

# The χ² that the two must gain.
_WORTH = 10.0

# The wings of two stars differ by this share.
_DISSENT = 0.1

# A ring or a spike is kept as far as its power is above this many times that of the noise.
_FEATURE = 1.5

# That power is averaged over this σ, in pixels. A spike so smoothed must reach this S/N.
_WIDTH, _FAINT_SPIKE = 1.5, 1.5


@dataclass(frozen=True)
class Circles:
    """The mean light over the peak, and its variance, as [star, circle]."""

    radii: NDArray
    light: NDArray
    variance: NDArray

    @property
    def offsets(self) -> NDArray:
        """The points of each circle, as x + iy."""
        return self.radii[:, None] * _ANGLES

    def powers(self, radius: NDArray) -> NDArray:
        """Return the two powers along a last axis. Inside the first circle they are constant."""
        return np.maximum(radius / self.radii[0], 1)[..., None] ** _POWERS

    def fit(self, model: NDArray, area: float) -> tuple[NDArray, NDArray]:
        """Return what the powers add to a model's light on each circle, and each star's sky.

        `area` is the flux of a star of unit peak.
        """
        terms, excess = self.powers(self.radii), self.light - model
        prior = (_PRIOR_SHARE * area / (2 * np.pi * self.radii[0] ** 2) * (-2 - _POWERS)) ** -2
        weight, wings = 1 / self.variance, np.zeros(2)
        for _ in range(3):
            share = weight / weight.sum(axis=1, keepdims=True)
            own, left = (
                terms - (share @ terms)[:, None],
                excess - (share * excess).sum(axis=1)[:, None],
            )
            pull = np.einsum("nk,nkp->p", weight * left, own)
            wings = np.linalg.solve(
                np.einsum("nk,nkp,nkq->pq", weight, own, own) + np.diag(prior), pull
            )
            variance = self.variance + (_DISSENT * (model + terms @ wings)) ** 2
            # Neighbours and ghosts are outliers.
            weight = 1 / (variance + (left - own @ wings) ** 2 / 6)
        wings = wings * believed(wings @ pull, _WORTH)
        return wings, np.average(excess - terms @ wings, axis=1, weights=weight)


def read_circles(candidates: Candidates, stars: NDArray, inner: float, outer: float) -> Circles:
    """Measure the light about some stars between two radii, in pixels."""
    radii = np.geomspace(inner, outer, _CIRCLES)
    values = candidates.samples(stars, (radii[:, None] * _ANGLES).ravel())
    values = values.reshape(len(stars), _CIRCLES, -1)
    count = np.isfinite(values).sum(axis=2, keepdims=True)
    low, middle, high = np.moveaxis(
        np.take_along_axis(np.sort(values), count * [1, 2, 3] // 4, 2), 2, 0
    )
    noise = (stars["noise"] / stars["peak"])[:, None]
    # About three sigma, beyond which lie other stars.
    limit = np.maximum(2.2 * (high - low), noise)[..., None]
    left = np.nan_to_num(np.clip(values - middle[..., None], -limit, limit))
    # The mean of opposite sectors is free of the sky's gradient, and their scatter shows the rest.
    sectors = left.reshape(len(stars), _CIRCLES, 2, _SECTORS, _POINTS).mean(
        axis=(2, 4), dtype=float
    )
    least = noise**2 / np.minimum(len(_ANGLES), 2 * np.pi * radii)
    variance = (least + np.maximum(sectors.var(axis=2) / (_SECTORS - 1), least)) / 2
    variance /= np.maximum(count[..., 0] / len(_ANGLES), 1e-3) ** 3 * stars["weight"][:, None]
    return Circles(radii, np.nan_to_num(middle) + sectors.mean(axis=2), variance)


def far_features(
    candidates: Candidates, stars: NDArray, skies: NDArray, model: NDArray
) -> NDArray | None:
    """Return the rings and spikes that the brightest stars share beyond a model, or None.

    `model` is a star of unit peak in the pixels of a square, and `skies` are over the stars' peaks.
    """
    stamps, half = candidates.stamps(stars, len(model) // 2 + 1), len(model) // 2
    for axis, name in ((1, "y"), (2, "x")):
        # A shift to the star's own place, between the nearest pixel and the next.
        shift = (stars[name] - np.floor(stars[name] + 0.5)).astype(np.float32)[:, None, None]
        low, middle, high = (
            np.moveaxis(np.moveaxis(stamps, axis, 0)[k : k + 2 * half + 1], 0, axis)
            for k in range(3)
        )
        stamps = middle + np.abs(shift) * (np.where(shift > 0, high, low) - middle)
    left = stamps - (skies[:, None, None] + model).astype(np.float32)
    # No star may weigh so much that its own neighbours come through.
    noise = np.maximum(stars["noise"] / stars["peak"], np.sort(stars["noise"] / stars["peak"])[2])
    known, variance = np.isfinite(left), (noise**2).astype(np.float32)[:, None, None]
    left[~known] = 0
    mean = np.median(left[:5], axis=0)
    for _ in range(2):
        spread = variance + (_DISSENT * 2 * (model + mean).astype(np.float32)) ** 2
        weight = known / (spread + (left - mean) ** 2 / 4)
        total = weight.sum(axis=0) + 1e-30
        mean = (weight * left).sum(axis=0) / total
    total = total / candidates.excess
    steps = np.arange(-half, half + 1)
    ring = np.hypot(steps, steps[:, None]).astype(int)
    # The stars' skies are unsure, and between the spikes the outermost rings show what is left.
    mean -= np.median(mean[ring >= int(0.8 * half)])
    features = mean * believed(ndimage.gaussian_filter(mean**2 * total, _WIDTH), _FEATURE)
    # A faint spike shows only once it is smoothed, and stands above the rest of its ring.
    smooth = ndimage.gaussian_filter(mean - features, _WIDTH)
    count = np.bincount(ring.ravel())
    above = smooth - (np.bincount(ring.ravel(), smooth.ravel()) / count)[ring]
    spikes = above * believed(above * np.sqrt(4 * np.pi * total) * _WIDTH, _FAINT_SPIKE)
    # What is too faint to place still counts, as light that each ring has in common.
    level = np.bincount(ring.ravel(), (smooth - spikes).ravel()) / count
    weight = count * np.median(total) * np.sqrt(4 * np.pi) * _WIDTH
    features += spikes + (level * believed(level * np.sqrt(weight), _FAINT_SPIKE))[ring]
    return features if features.any() else None
