"""What the pixels say of each peak once its neighbours are subtracted: its fit, shape and light."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.rivals.galaxies import add_glow
from astropeaks.engine.scene import WIDE, Scene, Source, add_source, noise_at
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.moments import match_ellipse
from astropeaks.numerics.stamps import add_stamp

# In FWHM. The aperture holds over nine tenths of a star seen from the ground.
APERTURE = 2.0

# The χ² is that of the pixels within this many FWHM, or two pixels.
_FITTED = 1.2

# A shape is measured from this S/N, in a box of this many FWHM to either side.
_LEAST_SHAPED, _SHAPE_REACH = 3.0, 3.0

PHOTOMETRY = np.dtype(
    [(name, "f8") for name in ("chi2", "own_share", "aperture", "aperture_light", "xx", "xy", "yy")]
)


def photometry(fit: Fit, models: NDArray, peaks: NDArray) -> NDArray:
    """Measure `peaks`, which are subtracted as `models` says: wholly, or not at all."""
    out = np.full((len(peaks), len(PHOTOMETRY.names or ())), np.nan).view(PHOTOMETRY)[:, 0]
    measure(fit.scene, fit.template, models, peaks, out)
    return out


@compiled
def measure(
    scene: Scene, template: Template, models: NDArray, peaks: NDArray, out: NDArray
) -> None:
    """Fill `out`, of dtype PHOTOMETRY."""
    half = int(_SHAPE_REACH * template.major) + 1
    patches = np.zeros((3, 2 * half + 1, 2 * half + 1), np.float32)
    own, star, light = patches[0], patches[1], patches[2]
    for n in range(len(peaks)):
        peak, model = peaks[n], models[n]
        left, top = int(peak.x + 0.5) - half, int(peak.y + 0.5) - half
        for j in range(len(own)):
            for i in range(len(own)):
                own[j, i] = star[j, i] = 0.0
        add_stamp(star, template.stamps[0], peak.x - left, peak.y - top, 1.0, half)
        if model.amplitude != 0:
            add_source(own, template, model, 1.0, left, top)
        if model.kind == WIDE:
            add_glow(own, model, 1.0, left, top, template)
        _sum_pixels(scene, template, model, peak, left, top, (own, star, light), out[n])
        if peak.detector > _LEAST_SHAPED * noise_at(scene.noise, peak):
            variance = (template.fwhm / 2.3548) ** 2
            start = peak.x - left, peak.y - top, 0.0, variance, 0.0, variance
            _, _, height, xx, xy, yy = match_ellipse(light, start, 0.8 * half)
            if height != 0:
                out[n].xx, out[n].xy, out[n].yy = xx, xy, yy


@subroutine
def _sum_pixels(
    scene: Scene,
    template: Template,
    model: Source,
    peak: Source,
    left: int,
    top: int,
    patches: tuple[NDArray, NDArray, NDArray],
    out: Source,
) -> None:
    """Fill the last patch with the peak's own light, and sum it."""
    own, star, light = patches
    height, width = scene.bad.shape
    radius, fitted = APERTURE * template.fwhm, max(_FITTED * template.fwhm, 2.0) ** 2
    is_whole = model.amplitude != 0 and model.kind != WIDE
    # A point in the place of a model that is not one, or is not subtracted.
    point = 0.0 if is_whole else peak.sign * peak.detector
    chi2 = count = aperture = photons = mine = others = 0.0
    for j in range(len(own)):
        for i in range(len(own)):
            row, column = top + j, left + i
            good = 0 <= row < height and 0 <= column < width and not scene.bad[row, column]
            if not good:
                light[j, i] = peak.sign * (own[j, i] or point * star[j, i])
            else:
                light[j, i] = peak.sign * (own[j, i] + scene.residual[row, column])
            square = (column - peak.x) ** 2 + (row - peak.y) ** 2
            if square >= (radius + 0.5) ** 2:
                continue
            # The share of a pixel that is inside, as if the rim were straight.
            inside = 1.0 if square <= (radius - 0.5) ** 2 else radius + 0.5 - np.sqrt(square)
            aperture += inside * light[j, i]
            if not good:
                continue
            sources = scene.data[row, column] - scene.residual[row, column]
            photons += inside * max(sources, 0.0)
            mine += star[j, i] * abs(own[j, i] or point * star[j, i])
            others += star[j, i] * abs(sources - own[j, i])
            if square < fitted:
                misfit = scene.white[row, column] ** 2 * template.unit
                if not is_whole:
                    misfit = (
                        (peak.sign * light[j, i] - point * star[j, i]) / template.pixel_share
                    ) ** 2
                chi2 += misfit / (
                    scene.noise[row, column] ** 2 + template.photons * max(sources, 0.0)
                )
                count += 1
    out.chi2, out.own_share = chi2 / max(count - 3, 1.0), mine / max(mine + others, 1e-300)
    out.aperture, out.aperture_light = peak.sign * aperture, photons
