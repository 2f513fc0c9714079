"""The engine: from one flat image of moderate size to its measured peaks.

Tiles of a large image and patches of the sphere both come here. The engine decides nothing:
it returns every peak that a criterion might accept.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.gauges import detector_field
from astropeaks.engine.background.roughness import EVEN, Leftovers, Roughness, measure_roughness
from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.decision.allowance import allowed_for
from astropeaks.engine.decision.criteria import Floor
from astropeaks.engine.extraction.rounds import FULL, SOURCE_LEVEL, Extraction, extract
from astropeaks.engine.learning.calibration import Background
from astropeaks.engine.model import Model
from astropeaks.engine.peaks import PEAK, fitted_peaks, forced_peaks, lose_shoulders, residual_peaks
from astropeaks.engine.prepare.frame import Frame, Image, prepare
from astropeaks.engine.rivals.names import NONE
from astropeaks.engine.scene import WIDE

# Two neighbouring parts may place one source on either side of their seam. Each therefore
# reports this many FWHM beyond its core, and `merge_seams` keeps one copy.
SEAM_TOLERANCE = 0.3

# A peak of the filter can be a little stronger than the fit makes it. One of this S/N that was not
# fitted is no source.
_REFUSED = 6.0

# The reflection beyond a margin disturbs the filtered image this many FWHM in.
_RINGING = 6.0


class Maps(NamedTuple):
    """Images of the core, in the data's unit, NaN where it is masked."""

    filtered: NDArray
    residual: NDArray  # `filtered` without the sources
    noise: NDArray  # the rms of an amplitude
    unfiltered: NDArray  # the image without its sky and its sources


@dataclass(frozen=True)
class Findings:
    """What one image holds. Positions are in its own pixels, values in its own unit.

    Attributes
    ----------
    peaks : ndarray of dtype PEAK
        Those in or just beside the core, down to the floor.
    area : int
        The number of good pixels in the core.
    n_sources : int
        How many peaks of the core were strong enough to be taken out.
    background : Background
        The filter, the spectrum and the statistics of the background's peaks.
    forced : ndarray of dtype PEAK
        Measurements at the positions that were asked for.
    troughs : ndarray of dtype PEAK
        The minima, measured as if they were peaks, when the floor asks for everything.
    beaten : ndarray of dtype PEAK
        The peaks of the core that reach the floor but for a rival, which may leave them above it.
    maps : Maps or None
        When they were asked for.
    """

    peaks: NDArray
    area: int
    n_sources: int
    background: Background
    forced: NDArray
    troughs: NDArray
    beaten: NDArray
    maps: Maps | None


def margin(model: Model) -> int:
    """Return the margin, in pixels, that frees a core from the edges of its image."""
    return model.reach + int(np.ceil(2 * model.profile.widths[0]))


def search(
    image: Image,
    model: Model,
    floor: Floor,
    *,
    background: Background,
    forced: NDArray | None = None,
    maps: bool = False,
    whole: bool = False,
) -> Findings:
    """Find and measure the peaks of one image.

    Parameters
    ----------
    image : Image
        The pixels, with `margin` of them around the core.
    model : Model
        The source, and the filter and spectrum if they are given.
    floor : Floor
        How faint a peak is still wanted.
    background : Background
        What was learned from this image, or from the whole of which it is a part.
    forced : ndarray of int, shape (n, 2), optional
        Pixels (x, y) at which to measure whatever is there.
    maps : bool
        Whether to return the filtered image and its noise.
    whole : bool
        Whether the margin is reported too, although its outer rim is rough.
    """
    _keep_memory()
    frame = background.frame or prepare(image, model, background.noisy or None)
    frame = frame.with_core(image.core)
    extraction = extract(frame, model, background.filter, FULL, background.start)
    if whole:
        extraction.fit.frame = extraction.fit.frame.with_core(None)
    frame, roughness = extraction.fit.frame, _roughness(image, extraction)
    least = floor.snr_for(background) * min(roughness.least, 1.0)
    peaks, troughs = _peaks(extraction, least), _troughs(extraction, least)

    def finished(peaks: NDArray, sign: float = 1.0) -> NDArray:
        peaks = allowed_for(peaks, roughness, sign)
        for name in ("amplitude", "aperture_flux"):
            peaks[name] *= model.polarity if sign > 0 else 1.0
        return peaks

    inside = _in_core(peaks, frame, 0.0)
    wanted = _in_core(peaks, frame, SEAM_TOLERANCE * model.profile.fwhm) & (peaks["snr"] > -np.inf)
    return Findings(
        finished(peaks.compress(wanted & (peaks["snr"] >= min(least, SOURCE_LEVEL)))),
        int(np.count_nonzero(~frame.bad[frame.core])),
        int(np.count_nonzero(inside & (peaks["snr"] >= SOURCE_LEVEL))),
        background.for_parts(),
        np.zeros(0, PEAK) if forced is None else finished(forced_peaks(extraction, forced)),
        finished(troughs, -1.0),
        finished(peaks.compress(inside & (peaks["rival"] != NONE) & (peaks["bare_snr"] >= least))),
        _maps(extraction, roughness) if maps else None,
    )


def _peaks(extraction: Extraction, least: float) -> NDArray:
    """Return the fitted sources that are sought, and the fainter peaks down to an S/N."""
    frame, model, fitted = extraction.fit.frame, extraction.fit.model, fitted_peaks(extraction)
    peaks = fitted if model.both_signs else fitted.compress(fitted["amplitude"] >= 0)
    if frame.noisy or frame.error is not None:
        signs = (1.0, -1.0) if model.both_signs else (1.0,)
        peaks = np.concatenate([peaks, *(_left(extraction, least, sign) for sign in signs)])
    lose_shoulders(peaks, fitted, extraction)
    return peaks


def _troughs(extraction: Extraction, least: float) -> NDArray:
    """Return the minima of the residual as if they were peaks, if everything is wanted."""
    frame = extraction.fit.frame
    if least > -np.inf or not (frame.noisy or frame.error is not None):
        return np.zeros(0, PEAK)
    troughs = residual_peaks(extraction, least, -1.0)
    troughs["amplitude"] *= -1
    return troughs.compress(_in_core(troughs, frame, 0.0) & (troughs["snr"] > -np.inf))


def _roughness(image: Image, extraction: Extraction) -> Roughness:
    fit = extraction.fit
    frame, scene, model, found = fit.frame, fit.scene, fit.model, fit.sources
    if not (frame.noisy and has_diffuse_light(model, fit.filter.spectrum)):
        return EVEN
    residual = detector_field(scene.filtered, fit.filter)[frame.inner]
    noise, bad = scene.noise[frame.inner], fit.rim(_RINGING)[frame.inner]
    amplitude = np.where(
        found["kind"] == WIDE, found["sign"] * found["detector"], found["amplitude"]
    )
    sources = np.column_stack([found["x"] - frame.pad, found["y"] - frame.pad, amplitude])
    left = Leftovers(image.data, frame.scale * model.polarity, residual, noise, bad, sources)
    may_lower = image.error is None or model.relative_error
    return measure_roughness(left, model.profile, fit.filter.correlation_area, may_lower=may_lower)


def _left(extraction: Extraction, least: float, sign: float) -> NDArray:
    """Return the peaks of the residual, but for strong ones that the fit looked at and refused."""
    peaks = residual_peaks(extraction, least, sign)
    peaks["snr"][peaks["snr"] >= _REFUSED] = -np.inf
    return peaks


@cache
def _keep_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    Fetching each tile's arrays from the system anew takes a quarter of the time.
    """
    np.empty(31 * 2**20, np.uint8)


def _in_core(peaks: NDArray, frame: Frame, tolerance: float) -> NDArray:
    return frame.near_core(peaks["x"] + frame.pad, peaks["y"] + frame.pad, tolerance)


def _maps(extraction: Extraction, roughness: Roughness) -> Maps:
    fit = extraction.fit
    frame, scene = fit.frame, fit.scene
    # Single precision, unless the data's unit is too large or too small for it.
    scale = (np.float32 if 1e-20 < frame.scale < 1e20 else np.float64)(frame.scale)
    noise, signed = scene.noise.copy(), scale * fit.model.polarity
    noise[frame.inner] *= roughness.image(frame.shape)
    images = fit.filter.apply(scene.data), scene.filtered, noise, scene.residual
    scaled = (i[frame.core] * (scale if i is noise else signed) for i in images)
    return Maps(*(np.where(frame.bad[frame.core], np.nan, image) for image in scaled))
