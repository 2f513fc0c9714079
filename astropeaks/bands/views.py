"""Each band of a part on its own: its bad pixels, its bright sources and its photometry."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine import (
    SOURCE_LEVEL,
    Calibration,
    Findings,
    Floor,
    Image,
    Model,
    learn_without_fit,
    search,
)
from astropeaks.filters.profiles import Profile
from astropeaks.survey.positions import SAME_PLACE, at_pixels, measure_at_peaks, places_of, read

# Sources that are further apart than this many FWHM take under a fifth of each other's flux.
_BLEND = 1.3

# Noise moves a fit by up to this many times its rms. More is a true offset between the bands.
_CHANCE_OFFSET = 2.0

# The engine's peaks are not to be trusted within this many FWHM of a margin's outer edge.
_RIM = 2.0

# So many pixels give a band's level and its spread to a few per cent of its noise. One row
# in so many usually has enough.
_SAMPLED, _ROWS = 4000, 16


@dataclass(frozen=True, eq=False)
class Layer:
    """One band's pixels in a part, on the grid that all share.

    Attributes
    ----------
    peak : float
        Of a point source of unit flux, in the unit of `image`.
    calibration : Calibration, optional
        If it was learned from the whole image.
    """

    image: Image
    model: Model
    peak: float
    calibration: Calibration | None = None


@dataclass(frozen=True, eq=False)
class View:
    """A band that has been searched. Its images are in units of its noise.

    Attributes
    ----------
    data : ndarray
        NaN where the band has none, or the engine refused them.
    left : ndarray
        `data` without its sky and all that was fitted.
    lacking : ndarray of bool
        Where it has no data.
    sources : ndarray of dtype PEAK
        With `amplitude` as a sum over pixels.
    residual, noise : ndarray
        That sum for a point source at each pixel, without `sources`, and its rms.
    found : Findings
        What the engine made of the band, in the band's own unit.
    scale : float
        The unit of the images here, in that.
    unit : float
        The flux of a source whose pixels sum to 1.
    """

    data: NDArray
    left: NDArray
    lacking: NDArray
    error: NDArray | None
    sources: NDArray
    residual: NDArray
    noise: NDArray
    found: Findings
    scale: float
    unit: float

    @property
    def calibration(self) -> Calibration:
        """The band's source and its filter."""
        return self.found.calibration

    @property
    def profile(self) -> Profile:
        """The band's point source."""
        return self.calibration.model.profile

    @property
    def places(self) -> NDArray:
        """The x and y of `sources`."""
        return places_of(self.sources)

    def matches(self, places: NDArray) -> NDArray:
        """Return the index in `sources` of each place, or -1. A source goes to the nearest."""
        match = np.full(len(places), -1)
        if len(places) and len(self.sources):
            distance, nearest = cKDTree(places).query(self.places)
            close = np.flatnonzero(distance < max(SAME_PLACE * self.profile.fwhm, 1.0))
            close = close[np.argsort(-distance[close], kind="stable")]
            match[nearest[close]] = close
        return match

    def measure(
        self, places: NDArray, is_source: NDArray, *, always: bool
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the sums of point sources at places, their errors and the band's own flags.

        Those that are `is_source` are held in the band's fit, unless that has them already.
        """
        if not always and self._agrees(places[is_source]):
            return self.estimate(places)
        peaks = measure_at_peaks(self.found, places, is_source)
        factor = peaks["area"] / self.scale
        return peaks["amplitude"] * factor, peaks["amplitude_err"] * factor, peaks["flags"]

    def _agrees(self, places: NDArray) -> bool:
        """Say whether the band's fit divides every blend of some sources as their list does."""
        match = self.matches(places)
        others = np.delete(self.places, match[match >= 0], axis=0)
        pairs = cKDTree(np.r_[places, others]).query_pairs(
            _BLEND * self.profile.fwhm, output_type="ndarray"
        )
        is_matched = np.r_[match >= 0, np.zeros(len(others), bool)]
        return bool(is_matched[pairs[pairs[:, 0] < len(places)]].all())

    def estimate(self, places: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return nearly the same from what the band's fit already holds, which is far quicker."""
        total, error = read(self.residual, places), at_pixels(self.noise, places).astype(float)
        match, flags = self.matches(places), np.zeros(len(places), np.int32)
        own = self.sources.take(match[match >= 0])
        # A band's own fit has climbed a little way up the noise, which would bias its flux.
        offset = np.sum((places[match >= 0] - places_of(own)) ** 2, axis=1)
        offset = np.minimum(offset, _CHANCE_OFFSET**2 * (own["x_err"] ** 2 + own["y_err"] ** 2))
        kept = np.exp(-self.calibration.filter.source_curvature * offset / 4)
        total[match >= 0], error[match >= 0] = own["amplitude"] * kept, own["amplitude_err"]
        flags[match >= 0] = own["flags"]
        return np.where(np.isnan(error), np.nan, total), error, flags


def view_of(layer: Layer, *, holes: bool) -> View | None:
    """Search one band, for `holes` too if the sources may be; None if it has no usable pixel."""
    image = layer.image
    values, good = image.pixels(np.s_[:, :])
    if not good.any():
        return None
    calibration = layer.calibration or learn_without_fit(image, layer.model)
    model = replace(calibration.model, sign=0 if holes else 1, photometry=False)
    scale = calibration.pixel_noise
    found = search(
        image,
        model,
        Floor(snr=SOURCE_LEVEL),
        calibration=calibration,
        maps=True,
        whole=True,
        keep_fit=True,
    )
    if not found.area or found.maps is None:
        return None
    refused = np.isnan(found.maps.noise)
    sample = _sample(values, refused)
    data = _in_units(values - np.float64(np.median(sample)), scale)
    data[refused] = np.nan
    sources, area = _off_rim(found.peaks, image, model.profile.fwhm), model.profile.area
    for name in ("amplitude", "amplitude_err"):
        sources[name] *= sources["area"] / scale
    residual, noise = (_in_units(m, scale / area) for m in (found.maps.residual, found.maps.noise))
    residual[refused] = 0
    error = None if image.error is None else np.asarray(image.error[:, :])
    # A refused pixel that is not bright stands for missing data, and not for a hit or saturation.
    low, middle, high = np.percentile(sample, [16, 50, 84])
    lacking = ~good | (refused & (values <= middle + high - low))
    left, unit = _in_units(found.maps.unfiltered, scale), scale / (layer.peak * area)
    return View(data, left, lacking, error, sources, residual, noise, found, scale, unit)


def _off_rim(peaks: NDArray, image: Image, fwhm: float) -> NDArray:
    """Return the peaks that are not on the outer rim of a margin, where many are false."""
    kept = np.ones(len(peaks), bool)
    for axis, core, side in zip("yx", image.core or (), image.data.shape, strict=False):
        first, last = min(_RIM * fwhm, core.start), max(side - _RIM * fwhm, core.stop)
        kept &= (peaks[axis] + 0.5 >= first) & (peaks[axis] + 0.5 <= last)
    return peaks.compress(kept)


def _sample(values: NDArray, refused: NDArray) -> NDArray:
    """Return a few thousand of the values that are not refused, or what there are."""
    kept = values[::_ROWS][~refused[::_ROWS]]
    kept = kept if kept.size > _SAMPLED else values[~refused]
    return kept[:: 1 + kept.size // _SAMPLED | 1].astype(float)


def _in_units(image: NDArray, unit: float) -> NDArray:
    """Return an image over a unit, in single precision however large or small that unit is."""
    return np.multiply(image, 1 / np.float64(unit), out=np.empty(image.shape, np.float32))
