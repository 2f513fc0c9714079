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
from astropeaks.engine.decision.allowance import allowed_for, has_diffuse_light
from astropeaks.engine.decision.criteria import Floor
from astropeaks.engine.extraction.blends import separate_sources, without_shoulders
from astropeaks.engine.extraction.rounds import SOURCE_LEVEL, Extraction, extract
from astropeaks.engine.flags import Flag
from astropeaks.engine.learning.calibration import Background, learn
from astropeaks.engine.model import Model
from astropeaks.engine.peaks import PEAK, describe
from astropeaks.engine.prepare.frame import Frame, Image, prepare

# Two neighbouring parts may place one source on either side of their seam. Each therefore
# reports this many FWHM beyond its core, and `merge_seams` keeps one copy.
SEAM_TOLERANCE = 0.3


class Maps(NamedTuple):
    """Images of the core, in the data's unit, NaN where it is masked."""

    filtered: NDArray
    residual: NDArray  # `filtered` without the sources
    noise: NDArray  # the rms of an amplitude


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
    maps : Maps or None
        When they were asked for.
    """

    peaks: NDArray
    area: int
    n_sources: int
    background: Background
    forced: NDArray
    troughs: NDArray
    maps: Maps | None


def margin(model: Model) -> int:
    """Return the margin, in pixels, that frees a core from the edges of its image."""
    return model.reach + int(np.ceil(2 * model.profile.widths[0]))


def search(
    image: Image,
    model: Model,
    floor: Floor,
    *,
    background: Background | None = None,
    forced: NDArray | None = None,
    maps: bool = False,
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
    background : Background, optional
        By default it is measured from this image.
    forced : ndarray of int, shape (n, 2), optional
        Pixels (x, y) at which to measure whatever is there.
    maps : bool
        Whether to return the filtered image and its noise.
    """
    _keep_memory()
    frame = prepare(image, model, background.noisy or None if background else None)
    background = background or learn(image, model, frame)
    extraction = extract(frame, model, background.filter)

    response = background.filter.response
    sources = separate_sources(_describe(extraction, extraction.sources), response)
    tolerance = SEAM_TOLERANCE * model.profile.fwhm
    peaks = sources.compress(_in_core(sources, frame, tolerance))
    troughs = peaks[:0]
    roughness = _roughness(image, extraction)
    least = floor.snr_for(background) * min(roughness.least, 1.0)
    if least < SOURCE_LEVEL and (frame.noisy or frame.error is not None):
        faint = _describe(extraction, extraction.faint_peaks(least))
        # A stronger one was looked at and found to be part of something else.
        wanted = (faint["snr"] >= least) & (faint["snr"] < SOURCE_LEVEL)
        faint = faint.compress(wanted & _in_core(faint, frame, tolerance))
        peaks = np.concatenate([peaks, without_shoulders(faint, sources, response)])
        if least == -np.inf:
            troughs = _describe(extraction, extraction.faint_peaks(least, sign=-1.0))
            troughs = troughs.compress(_in_core(troughs, frame, 0.0))
            troughs = without_shoulders(troughs, sources, response)
    return Findings(
        allowed_for(peaks, roughness),
        int(np.count_nonzero(~frame.bad[frame.core])),
        int(_in_core(sources, frame, 0.0).sum()),
        background,
        allowed_for(_forced(extraction, forced), roughness),
        allowed_for(troughs, roughness, sign=-1.0),
        _maps(extraction, roughness) if maps else None,
    )


def _roughness(image: Image, extraction: Extraction) -> Roughness:
    frame, scene, model = extraction.frame, extraction.scene, extraction.model
    filter_, found = extraction.filter, extraction.sources
    if not (frame.noisy and has_diffuse_light(model, filter_.spectrum)):
        return EVEN
    residual = detector_field(scene.residual, filter_)[frame.inner]
    noise, bad = scene.noise[frame.inner], frame.bad[frame.inner]
    sources = np.column_stack([found["x"] - frame.pad, found["y"] - frame.pad, found["amplitude"]])
    left = Leftovers(image.data, frame.scale, residual, noise, bad, sources)
    may_lower = image.error is None or model.relative_error
    return measure_roughness(left, model.profile, filter_.correlation_area, may_lower=may_lower)


@cache
def _keep_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    Fetching each tile's arrays from the system anew takes a quarter of the time.
    """
    np.empty(31 * 2**20, np.uint8)


def _describe(extraction: Extraction, sources: NDArray, all_: bool = False) -> NDArray:
    peaks, seen = describe(sources, extraction)
    return peaks if all_ else peaks.compress(seen)


def _in_core(peaks: NDArray, frame: Frame, tolerance: float) -> NDArray:
    inside = np.ones(len(peaks), bool)
    for name, side in zip("yx", frame.core, strict=True):
        place = peaks[name] + frame.pad + 0.5
        inside &= (place >= side.start - tolerance) & (place < side.stop + tolerance)
    return inside


def _forced(extraction: Extraction, pixels: NDArray | None) -> NDArray:
    if pixels is None:
        return np.zeros(0, PEAK)
    columns, rows = (pixels + extraction.frame.pad).T
    peaks = _describe(extraction, extraction.at_pixels(columns, rows), all_=True)
    peaks["x"], peaks["y"] = pixels.T
    peaks["flags"] = peaks["flags"] & (Flag.MASKED | Flag.EDGE | Flag.NEAR_BRIGHT) | Flag.FORCED
    return peaks


def _maps(extraction: Extraction, roughness: Roughness) -> Maps:
    frame, scene = extraction.frame, extraction.scene
    filtered = scene.residual + extraction.drawn(extraction.filter.response.stamps)
    # Single precision, unless the data's unit is too large or too small for it.
    scale = (np.float32 if 1e-20 < frame.scale < 1e20 else np.float64)(frame.scale)
    noise = scene.noise.copy()
    noise[frame.inner] *= roughness.image(frame.shape)
    images = (filtered, scene.residual, noise)
    return Maps(*(np.where(frame.bad[frame.core], np.nan, i[frame.core] * scale) for i in images))
