"""The engine: from one flat image of moderate size to its measured peaks.

Tiles of a large image and patches of the sphere both come here. The engine decides nothing:
it returns every peak that a criterion might accept.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.estimators import detector_field
from astropeaks.engine.background.roughness import EVEN, Leftovers, Roughness, measure_roughness
from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.calibration import Calibration
from astropeaks.engine.decision.allowance import allowed_for
from astropeaks.engine.decision.criteria import EVERYTHING, Floor
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.rounds import SOURCE_LEVEL, finish, rim_of
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.held import measure_held
from astropeaks.engine.measuring.limits import disturbed_noise
from astropeaks.engine.measuring.peaks import all_peaks, forced_peaks, troughs_of
from astropeaks.engine.measuring.record import peak_dtype, unmeasured
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame, Image, prepare
from astropeaks.engine.rivals.names import NONE

# Two neighbouring parts may place one source on either side of their seam. Each therefore
# reports this many FWHM beyond its core, and the survey keeps one copy.
SEAM_TOLERANCE = 0.3

# The reflection beyond a margin disturbs the filtered image this many FWHM in.
_RINGING = 6.0


class Maps(NamedTuple):
    """Images of the core, in the data's unit, NaN where it is masked."""

    filtered: NDArray
    residual: NDArray  # `filtered` without the sources
    noise: NDArray  # the rms of an amplitude
    unfiltered: NDArray  # the image without its sky and its sources
    threshold_noise: NDArray  # `noise`, and if everything is wanted what neighbours add to it


@dataclass(frozen=True)
class Findings:
    """What one image holds. Positions are in its own pixels, values in its own unit.

    Attributes
    ----------
    peaks : ndarray of dtype PEAK
        Those in or just beside the core, down to the floor.
    area : int
        The number of good pixels in the core.
    confused_area : int
        The part of that in which stars too faint to fit, and not the noise, set the limit.
    n_sources : int
        How many peaks of the core were strong enough to be taken out.
    calibration : Calibration
        The filter, the spectrum and the statistics of the background's peaks.
    forced : ndarray of dtype PEAK
        Measurements at the positions that were asked for.
    troughs : ndarray of dtype PEAK
        The minima, measured as if they were peaks, when the floor asks for everything.
    beaten : ndarray of dtype PEAK
        The peaks of the core that reach the floor but for a rival, which may leave them above it.
    maps : Maps or None
        When they were asked for.
    measure : callable or None
        If the fit was kept: does as `measure` does at places on the image, without fitting again.
    """

    peaks: NDArray
    area: int
    n_sources: int
    calibration: Calibration
    forced: NDArray
    troughs: NDArray
    beaten: NDArray
    maps: Maps | None
    measure: Callable[[NDArray], NDArray] | None = None
    confused_area: int = 0


def margin(model: Model) -> int:
    """Return the margin, in pixels, that frees a core from the edges of its image."""
    return model.reach + int(np.ceil(2 * model.profile.widths[0]))


def search(
    image: Image,
    model: Model,
    floor: Floor,
    *,
    calibration: Calibration,
    forced: NDArray | None = None,
    maps: bool = False,
    whole: bool = False,
    keep_fit: bool = False,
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
    calibration : Calibration
        What was learned from this image, or from the whole of which it is a part.
    forced : ndarray of int, shape (n, 2), optional
        Pixels (x, y) at which to measure whatever is there.
    maps : bool
        Whether to return the filtered image and its noise.
    whole : bool
        Whether the margin is reported too, although its outer rim is rough.
    keep_fit : bool
        Whether the findings can measure at given places. They cannot be pickled then.
    """
    fit = _fitted(image, model, calibration)
    roughness = _roughness(image, fit)  # while the frame still tells its rough rim from its core
    frame = fit.frame = fit.frame.with_core(None) if whole else fit.frame
    least = floor.snr_for(calibration) * min(roughness.least, 1.0)
    peaks, troughs = all_peaks(fit, least), _troughs(fit, least)

    def finished(peaks: NDArray, sign: float = 1.0) -> NDArray:
        return _signed(allowed_for(peaks, roughness, sign), model.polarity if sign > 0 else 1.0)

    inside = _in_core(peaks, frame, 0.0)
    wanted = _in_core(peaks, frame, SEAM_TOLERANCE * model.profile.fwhm) & (peaks["snr"] > -np.inf)
    return Findings(
        finished(peaks.compress(wanted & (peaks["snr"] >= min(least, SOURCE_LEVEL)))),
        area := int(np.count_nonzero(~fit.bad[frame.core])),
        int(np.count_nonzero(inside & (peaks["snr"] >= SOURCE_LEVEL))),
        calibration.for_parts(),
        np.zeros(0, peak_dtype(model)) if forced is None else finished(forced_peaks(fit, forced)),
        finished(troughs, -1.0),
        finished(peaks.compress(inside & (peaks["rival"] != NONE) & (peaks["bare_snr"] >= least))),
        _maps(fit, roughness, floor) if maps else None,
        partial(_held, fit, roughness) if keep_fit else None,
        int(area * fit.background.confused_share()),
    )


def measure(image: Image, calibration: Calibration, places: NDArray) -> NDArray:
    """Return a PEAK for each row of x and y, with the positions held and the fluxes solved as one.

    The image's other sources are found and solved with them. A place that is not on the image, or
    has only masked pixels about it, gets NaN and a flag.
    """
    peaks, size = (
        unmeasured(places, Flag.FORCED | Flag.OUTSIDE, calibration.model),
        image.data.shape[::-1],
    )
    if not (inside := np.all((places >= -0.5) & (places <= np.subtract(size, 0.5)), axis=1)).any():
        return peaks
    fit = _fitted(image, calibration.model, calibration)
    peaks[inside] = _held(fit, _roughness(image, fit), places[inside])
    return peaks


def _held(fit: Fit, roughness: Roughness, places: NDArray) -> NDArray:
    """Measure at rows of x and y, in a copy of a finished fit."""
    fit, padded = copy(fit), places + fit.frame.pad
    fit.residual = fit.residual.copy()
    peaks = allowed_for(measure_held(fit, padded[:, 0] + 1j * padded[:, 1]), roughness)
    peaks["x"], peaks["y"] = places.T
    return _signed(peaks, fit.model.polarity)


def _fitted(image: Image, model: Model, calibration: Calibration) -> Fit:
    """Go on with the fit that the calibration began, or else begin one, and bring it to its end."""
    _keep_memory()
    if calibration.fit is not None and calibration.fit.model.polarity == model.polarity:
        frame = calibration.fit.frame.with_core(image.core)
        fit = calibration.fit.continued(frame, model, calibration.filter)
    else:
        frame = calibration.frame or prepare(image, model, calibration.noisy or None)
        fit = Fit(frame.with_core(image.core), model, calibration.filter)
    finish(fit)
    return fit


def _signed(peaks: NDArray, polarity: float) -> NDArray:
    for name in ("amplitude", "aperture_flux"):
        peaks[name] *= polarity
    if "apertures" in (peaks.dtype.names or ()):
        peaks["apertures"][..., 0] *= polarity
    return peaks


def _troughs(fit: Fit, least: float) -> NDArray:
    """Return the minima of the residual as if they were peaks, if everything is wanted."""
    if least > -np.inf or not (fit.frame.noisy or fit.frame.error is not None):
        return np.zeros(0, peak_dtype(fit.model))
    troughs = troughs_of(fit, least)
    return troughs.compress(_in_core(troughs, fit.frame, 0.0) & (troughs["snr"] > -np.inf))


def _roughness(image: Image, fit: Fit) -> Roughness:
    frame, model = fit.frame, fit.model
    if not (frame.noisy and has_diffuse_light(model, fit.filter.spectrum)):
        return EVEN
    residual = detector_field(fit.filtered, fit.filter)[frame.inner]
    noise, bad = fit.background.noise[frame.inner], rim_of(fit, _RINGING, exact=True)[frame.inner]
    sources = fit.all_sources[:, [1, 2, 0]] - [frame.pad, frame.pad, 0]
    left = Leftovers(image.data, frame.scale * model.polarity, residual, noise, bad, sources)
    may_lower = image.error is None or model.relative_error
    return measure_roughness(left, model.profile, fit.filter.correlation_area, may_lower=may_lower)


@cache
def _keep_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones for reuse.

    Fetching each tile's arrays from the system anew takes a quarter of the time.
    """
    np.empty(31 * 2**20, np.uint8)


def _in_core(peaks: NDArray, frame: Frame, tolerance: float) -> NDArray:
    return frame.near_core(peaks["x"] + frame.pad, peaks["y"] + frame.pad, tolerance)


def _maps(fit: Fit, roughness: Roughness, floor: Floor) -> Maps:
    frame = fit.frame
    # Single precision, unless the data's unit is too large or too small for it.
    scale = (np.float32 if 1e-20 < frame.scale < 1e20 else np.float64)(frame.scale)
    noise, signed = fit.background.noise.copy(), scale * fit.model.polarity
    if roughness is not EVEN:
        noise[frame.inner] *= roughness.image(frame.shape)
    images = (
        fit.background.detect(fit.filter.apply(fit.residual + fit.light)),
        fit.filtered,
        noise,
        fit.residual,
    )
    filtered, residual, noise, left = scaled = [
        image[frame.core] * (scale if image is noise else signed) for image in images
    ]
    for image in scaled:
        np.copyto(image, np.nan, where=fit.bad[frame.core])
    disturbed = disturbed_noise(fit)[frame.core] * scale if floor == EVERYTHING else noise
    return Maps(filtered, residual, noise, left, np.maximum(noise, disturbed))
