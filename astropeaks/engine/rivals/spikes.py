"""A peak as a part of a diffraction spike, which runs through its star to the other side."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.scene import FLAT_TOP, POINT, Scene, Source
from astropeaks.numerics.interpolation import COS, SIN, bilinear
from astropeaks.numerics.jit import subroutine
from astropeaks.numerics.linear import ranked

# Spikes, at a few thousandths of the peak, show along their length from about this S/N.
_SPIKY = 1000.0

# The spikes of a point source reach at most this share of its bound. What is brighter, and lies
# opposite a peak, is another source.
_SPIKE_SHARE = 0.2

# Opposite spikes differ by about this share.
_MISMATCH = 0.3

# Only a few stars show the spikes of a PSF, and they give them to about this share.
_WING_ERROR = 0.25


@subroutine
def spike_under(
    scene: Scene, peak: Source, owner: Source, halo: float, most: float, noise: float, fwhm: float
) -> tuple[float, float]:
    """Return how far a spike stands above the owner's halo under a peak, and its variance."""
    opposite = peak.sign * bilinear(scene.filtered, 2 * owner.x - peak.x, 2 * owner.y - peak.y)
    is_spiky = owner.kind == FLAT_TOP or abs(owner.amplitude) > _SPIKY * noise
    height = opposite - halo if opposite - halo > (1.5 if is_spiky else 2.5) * noise else 0.0
    if owner.kind == POINT:
        height = min(height, _SPIKE_SHARE * most)
    if is_spiky:
        along = _along_ray(scene, peak, owner, fwhm)
        height = max(height, along if along > 1.2 * noise else 0.0)
    height = min(height, most)
    return height, (_MISMATCH * height) ** 2 + min(noise, height) ** 2


@subroutine
def wing_error(peak: Source, owner: Source, response: Response, noise: float) -> float:
    """Return the error under a peak of a spike that was subtracted with a very bright star."""
    if abs(owner.amplitude) < _SPIKY * noise:
        return 0.0
    star = response.stamps[len(response.stamps) // 2, len(response.stamps) // 2]
    dx, dy, half = peak.x - owner.x, peak.y - owner.y, float(len(star) // 2)
    return _WING_ERROR * abs(owner.amplitude) * max(_rise(star, half, half, dx, dy), 0.0)


@subroutine
def _rise(image: NDArray, x: float, y: float, dx: float, dy: float) -> float:
    """Return how far an image at an offset from a star is above that 30° to either side."""
    rise = bilinear(image, x + dx, y + dy)
    for k in (2, -2):
        rise -= bilinear(image, x + dx * COS[k] - dy * SIN[k], y + dx * SIN[k] + dy * COS[k]) / 2
    return rise


@subroutine
def _along_ray(scene: Scene, peak: Source, owner: Source, fwhm: float) -> float:
    """Return how far a peak's ray, and the opposite one, stand above those 30° to either side."""
    filtered, distance = scene.filtered, max(np.hypot(peak.x - owner.x, peak.y - owner.y), 1e-9)
    count = 0
    for offset in (-3.5, -2.0, 2.0, 3.5):
        for side in (-1, 1):
            share = side * max(1 + offset * fwhm / distance, 0.5)
            dx, dy = share * (peak.x - owner.x), share * (peak.y - owner.y)
            scene.samples[count] = peak.sign * _rise(filtered, owner.x, owner.y, dx, dy)
            count += 1
    return (ranked(scene.samples, count, 3) + ranked(scene.samples, count, 4)) / 2
