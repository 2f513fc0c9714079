"""Learn the background from samples of an image, with the sources kept out of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.photons import filtered_skewness
from astropeaks.engine.background.spectrum import measure_spectrum
from astropeaks.engine.extraction.rounds import ROUGH, extract
from astropeaks.engine.filtering.fill import smooth_fill
from astropeaks.engine.filtering.response import Filter, build_filter
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame, Image, prepare
from astropeaks.filters.spectra import Spectrum

# Up to four windows of this size give the filter's S/N to 0.2%, whatever the image's size.
_WINDOW_FWHM, _WINDOW_PIXELS, _MOST_WINDOWS = 40.0, 192, 4


@dataclass(frozen=True)
class Background:
    """What holds for the whole of an image.

    Attributes
    ----------
    filter : Filter
        The filter, with the spectrum that it was built for.
    pixel_noise : float
        The rms of a pixel about the local sky in the quiet part of the image, in its unit.
    noisy : bool
        False for an image without noise, whose `pixel_noise` is that of rounding.
    skewness : float
        Of the filtered noise, as far as it comes from counting photons.
    """

    filter: Filter
    pixel_noise: float
    noisy: bool
    skewness: float = 0.0

    @property
    def amplitude_noise(self) -> float:
        """The rms of an amplitude that goes with `pixel_noise`."""
        return self.pixel_noise * self.filter.gain


def sample_windows(image: Image, width: int) -> list[Image]:
    """Return a few square windows, far apart and as full of data as can be, or the whole image."""
    height, length = image.data.shape
    if height * length <= 1.5 * _MOST_WINDOWS * width**2:
        return [image.cut((slice(0, height), slice(0, length)))]
    starts = [
        np.unique(np.clip((np.arange(n) + 0.5) * size / n - width / 2, 0, None).astype(int))
        for size in (height, length)
        for n in [int(np.clip(size // width, 1, 8))]
    ]
    corners = np.array([(y, x) for y in starts[0] for x in starts[1]])
    step = max(1, width // 12)
    worth = np.array(
        [_worth(image.cut(np.s_[y : y + width : step, x : x + width : step])) for y, x in corners]
    )
    corners = corners[worth >= 0.9 * worth.max()]
    # Near the middle of each quadrant, so that no one kind of region has all the say.
    aims = np.array([[1, 1], [3, 3], [1, 3], [3, 1]]) * [height / 4, length / 4] - width / 2
    chosen = {int(np.argmin(np.hypot(*(corners - aim).T))) for aim in aims}
    return [image.cut(np.s_[y : y + width, x : x + width]) for y, x in corners[sorted(chosen)]]


def _worth(sample: Image) -> float:
    """Return the share of pixels that are good and not part of a constant fill."""
    good = np.isfinite(sample.data)
    if sample.mask is not None:
        good &= ~sample.mask.astype(bool)
    values = sample.data[good]
    return float(np.count_nonzero(values[1:] != values[:-1]) / good.size)


def sample_frames(image: Image, model: Model, whole: Frame | None = None) -> list[Frame]:
    """Prepare the parts of an image from which to learn; `whole` serves if it is small."""
    width = int(max(_WINDOW_PIXELS, min(_WINDOW_FWHM * model.profile.fwhm, 1700)))
    windows = sample_windows(image, width)
    if whole is not None and windows[0].data.shape == image.data.shape:
        return [whole]
    return [prepare(window, model) for window in windows]


def learn(image: Image, model: Model, whole: Frame | None = None) -> Background:
    """Measure the spectrum and the pixel noise, and build the filter.

    `whole` is the image already prepared, which serves if it is small.
    """
    frames = sample_frames(image, model, whole)
    noisy = [frame for frame in frames if frame.noisy]
    if not noisy:
        floor = max(frame.floor * frame.scale for frame in frames)
        return Background(build_filter(model, model.spectrum or Spectrum.white()), floor, False)
    pixel_noise = _quiet_noise(noisy, [frame.cell_noise for frame in noisy])
    filled = [smooth_fill(f.data, f.bad) if f.bad[f.inner].any() else f.data for f in noisy]
    spectrum = _spectrum(noisy, filled, model, pixel_noise)
    if not spectrum.is_white:
        # Sources redden the spectrum, but its filter is good enough to find them.
        matched = replace(model, kernel=None, spectrum=None)
        filter_ = build_filter(matched, spectrum)
        found = [extract(frame, matched, filter_, ROUGH) for frame in noisy]
        if model.kernel is model.spectrum is None and not any(len(f.sources) for f in found):
            return _described(noisy, model, filter_, pixel_noise)
        images = [extraction.background() for extraction in found]
        spectrum = _spectrum(noisy, images, model, pixel_noise)
        cells = [f.mesh.clipped(image, f.bad)[1] for f, image in zip(noisy, images, strict=True)]
        pixel_noise = min(pixel_noise, _quiet_noise(noisy, cells))
    return _described(noisy, model, build_filter(model, model.spectrum or spectrum), pixel_noise)


def _described(
    frames: Sequence[Frame], model: Model, filter_: Filter, pixel_noise: float
) -> Background:
    # The pixels of a resampled image are not independent.
    skewness = filtered_skewness(frames, filter_) if model.artefacts else 0.0
    return Background(filter_, pixel_noise, True, skewness)


def _quiet_noise(frames: Sequence[Frame], grids: Sequence[NDArray]) -> float:
    """Return the rms of the frames' cells away from galaxies, crowding and shallow parts."""
    cells = np.concatenate(
        [
            grid[frame.cell_share >= 0.5 * frame.cell_share.max()] * frame.scale
            for frame, grid in zip(frames, grids, strict=True)
        ]
    )
    cells = np.sort(cells[cells > 0])
    if not cells.size:
        return max(frame.floor * frame.scale for frame in frames)
    quartile = cells[(len(cells) - 1) // 4]
    # The quartile picks the population, and its median is free of the quartile's bias.
    return float(np.median(cells[(cells >= 0.7 * quartile) & (cells <= 1.3 * quartile)]))


def _spectrum(
    frames: Sequence[Frame], images: Sequence[NDArray], model: Model, pixel_noise: float
) -> Spectrum:
    """Measure the spectrum of images that go with the frames, in the data's unit."""
    images = [
        image[frame.inner] * np.float32(min(frame.scale / pixel_noise, 1e15))
        for image, frame in zip(images, frames, strict=True)
    ]
    bad = [frame.bad[frame.inner] for frame in frames]
    spectrum = measure_spectrum(images, bad, model) or Spectrum.white()
    return Spectrum(spectrum.q, spectrum.power * float(np.clip(pixel_noise, 1e-100, 1e100)) ** 2)
