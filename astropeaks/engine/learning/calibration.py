"""Learn the source and the background from samples of an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.photons import pixel_skewness
from astropeaks.engine.background.spectrum import has_diffuse_light, measure_spectrum
from astropeaks.engine.extraction.rounds import AGAIN, GLANCE, ROUGH, Effort, Extraction, extract
from astropeaks.engine.extraction.start import Start
from astropeaks.engine.filtering.fill import smooth_fill
from astropeaks.engine.filtering.partial import widen
from astropeaks.engine.filtering.response import Filter, build_filter
from astropeaks.engine.learning.errors import doubt_of, photon_variance
from astropeaks.engine.learning.locus import find_locus
from astropeaks.engine.learning.psf import Psf, learn_psf
from astropeaks.engine.learning.spots import fitted_spots, raw_spots
from astropeaks.engine.learning.windows import sample_windows
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame, Image, padding, prepare
from astropeaks.engine.prepare.grain import Grain
from astropeaks.engine.warming import join_helpers, start_helpers
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.filters.spectra import Spectrum

# A crowd needs this many trials before its PSF and its spectrum are right.
_MOST_TRIALS = 3

# So many lone stars show beyond doubt that they are Gaussian.
_CLEAR_STARS = 20

# The spectrum's weights keep out the sources of so many sigma, if under this share of the pixels
# lie within so many FWHM of one.
_CLEAR_SIGMA, _SLIGHT_SOURCES, _NEAR_FWHM = 6.0, 0.25, 5.0

# Another trial is not worth its time once the profile has changed by less than a quarter of its
# doubt, as an rms and within these limits, and the spectrum by less than this factor.
_SETTLED_PROFILE, _SETTLED_SPECTRUM = (0.005, 0.02), 1.5


@dataclass(frozen=True)
class Background:
    """What holds for the whole of an image.

    Attributes
    ----------
    model : Model
        With what the stars have told.
    filter : Filter
        The filter, with the spectrum that it was built for.
    pixel_noise : float
        The rms of a pixel about the local sky in the quiet part of the image, in its unit.
    noisy : bool
        False for an image without noise, whose `pixel_noise` is that of rounding.
    grain : Grain
        How coarse the values are, in the image's unit.
    psf : Psf or None
        Where the profile came from, if it was to be learned.
    start : Start or None
        The last trial, if that was of the whole image.
    frame : Frame or None
        The whole image as it was prepared, if it was.
    """

    model: Model
    filter: Filter
    pixel_noise: float
    noisy: bool
    grain: Grain
    psf: Psf | None = None
    start: Start | None = None
    frame: Frame | None = None

    def for_parts(self) -> "Background":
        """Return this without what belongs to the pixels of the whole image."""
        return replace(self, start=None, frame=None)

    @property
    def skewness(self) -> float:
        """Of the filtered noise, in the sense of what is sought."""
        return self.model.skewness * self.model.polarity * self.filter.skew_share

    @property
    def amplitude_noise(self) -> float:
        """The rms of an amplitude that goes with `pixel_noise`."""
        return self.pixel_noise * self.filter.gain


def learn(image: Image, given: Model) -> Background:
    """Learn the source and the background in turn, each from what a fit of the other leaves."""
    start_helpers()
    shape = image.data.shape[0], image.data.shape[1]
    model, psf, frames = given, None, _frames(image, given)
    if isinstance(guess := given.profile, GaussianProfile) and given.learning == "profile":
        psf = learn_psf(raw_spots(frames, guess), guess, shape)
        model = replace(given, profile=psf.profile, variation=psf.variation)
        frames = frames if _suits(frames[0], model) else _frames(image, model)
    noisy = [frame for frame in frames if frame.noisy]
    pixel_noise = quiet_noise(noisy or frames, [frame.cell_noise for frame in noisy or frames])
    spectrum = _first_spectrum(noisy, model, pixel_noise)
    frames, filter_ = noisy or frames, None
    if (grain := typical_grain(frames)).step:  # or the first trial would take counts for hits
        model = _with_skewness(model, frames, spectrum)
    if noisy and (filter_ := _without_trials(frames, model, spectrum)):
        return Background(model, filter_, pixel_noise, True, grain)
    starts: list[Start | None] = [None] * len(frames)
    effort = GLANCE
    for _ in range(_MOST_TRIALS if model.learning != "nothing" else 1 + model.artefacts):
        filter_, trials = _trials(frames, model, spectrum, effort, starts)
        # The first sky has taken in the light of a crowd, or of wings.
        has_wings = psf is not None and psf.kind != "gaussian"
        if effort is GLANCE and (has_wings or any(trial.is_crowded for trial in trials)):
            # A fit that went on would cover cirrus with stars, and leave no sign of it.
            effort, seen = ROUGH, _spectrum_left(trials, model, pixel_noise) if noisy else spectrum
            if has_diffuse_light(model, seen):
                spectrum, starts = seen, [None] * len(frames)
            else:
                starts = [Start.after(trial.fit, trial.limit) for trial in trials]
            filter_, trials = _trials(frames, model, spectrum, effort, starts)
        before = model, spectrum
        if noisy and (model.artefacts or any(len(trial.fit.entries) for trial in trials)):
            spectrum = _spectrum_left(trials, model, pixel_noise)
            cells = [_cell_noise(trial.fit.leftover) for trial in trials]
            pixel_noise = min(pixel_noise, quiet_noise(frames, cells))
        model, psf = _from_stars(trials, model, given, psf, shape)
        goes_on = model.artefacts and spectrum.is_white == before[1].is_white
        starts = [Start.after(trial.fit, trial.limit) if goes_on else None for trial in trials]
        if effort is not GLANCE:
            effort = AGAIN if goes_on else ROUGH
        if _is_settled(before, (model, spectrum)):
            break
    is_same = (
        before[1] is spectrum
        and before[0].profile is model.profile
        and model.kernel is model.spectrum is None
    )
    filter_ = filter_ if filter_ and is_same else build_filter(model, model.spectrum or spectrum)
    if noisy:
        model = _with_skewness(model, [trial.fit.leftover for trial in trials], filter_.spectrum)
    background = Background(model, filter_, pixel_noise, bool(noisy), grain, psf)
    # Padding goes with the filter's reach, and a patch of the sphere is changed after this.
    is_whole = frames[0].shape == shape and model.artefacts
    same_frame = frames[0] if _suits(frames[0], model) else None
    return replace(background, start=starts[0], frame=same_frame) if is_whole else background


def _trials(
    frames: Sequence[Frame],
    model: Model,
    spectrum: Spectrum,
    effort: Effort,
    starts: Sequence[Start | None],
) -> tuple[Filter, list[Extraction]]:
    matched = replace(model, kernel=None, spectrum=None)
    filter_, pairs = build_filter(matched, spectrum), zip(frames, starts, strict=True)
    join_helpers()
    return filter_, [extract(frame, matched, filter_, effort, start) for frame, start in pairs]


def _without_trials(frames: Sequence[Frame], model: Model, spectrum: Spectrum) -> Filter | None:
    """Return the filter, if the first spectrum was measured and few sources disturbed it."""
    if model.artefacts or model.learning != "nothing":
        return None
    filter_ = build_filter(replace(model, kernel=None, spectrum=None), spectrum)
    if np.mean([_source_share(frame, filter_) for frame in frames]) >= _SLIGHT_SOURCES:
        return None
    is_matched = model.kernel is model.spectrum is None
    return filter_ if is_matched else build_filter(model, model.spectrum or spectrum)


def _source_share(frame: Frame, filter_: Filter) -> float:
    """Return the share of a frame that lies near a clear peak; all of it, if it has gaps."""
    rim, near = len(filter_.kernel) // 2, int(_NEAR_FWHM * filter_.response.fwhm)
    if frame.bad[frame.inner].any() or min(frame.shape) < 4 * rim:
        return 1.0
    sizes = np.abs(filter_.apply(frame.data)[frame.inner][rim:-rim, rim:-rim])
    # Half of the values of a Gaussian lie within 0.674 of its sigma.
    is_clear = sizes >= _CLEAR_SIGMA * np.median(sizes[::3, ::3]) / 0.674
    return float(widen(is_clear, near).mean())


def typical_grain(frames: Sequence[Frame]) -> Grain:
    """Return the grain of the middling frame, in the image's unit."""
    grains = sorted(f.grain._replace(step=f.grain.step * f.scale) for f in frames)
    return grains[len(grains) // 2]


def _cell_noise(frame: Frame) -> NDArray:
    rms = frame.mesh.clipped(frame.data, frame.bad, grain=frame.grain.step)[1]
    return np.maximum(rms, frame.floor) if frame.grain.step else rms


def _with_skewness(model: Model, frames: Sequence[Frame], spectrum: Spectrum) -> Model:
    if not model.artefacts:  # the pixels of a resampled image are not independent
        return model
    skewness = pixel_skewness(frames, spectrum) * model.polarity
    # Photons skew upwards. The opposite is believed only where it makes for caution.
    return replace(model, skewness=skewness if skewness > 0 or model.sign < 1 else 0.0)


def _suits(frame: Frame, model: Model) -> bool:
    """Say whether a frame that was prepared for another width will do."""
    return model.reach <= 2 * frame.pad <= 3 * padding(model)


def _frames(image: Image, model: Model) -> list[Frame]:
    return [prepare(window, model) for window in sample_windows(image, model)]


def _first_spectrum(frames: Sequence[Frame], model: Model, pixel_noise: float) -> Spectrum:
    """Return the spectrum whose filter is to uncover the background."""
    if model.artefacts or not frames:  # a detector's image is more often stars on white noise
        return Spectrum.white()
    filled = [smooth_fill(f.data, f.bad) if f.bad[f.inner].any() else f.data for f in frames]
    return _spectrum(frames, filled, model, pixel_noise, 0.0)


def _spectrum_left(trials: Sequence[Extraction], model: Model, pixel_noise: float) -> Spectrum:
    frames = [trial.fit.leftover for trial in trials]
    filled = [smooth_fill(f.data, f.bad) if f.bad[f.inner].any() else f.data for f in frames]
    stars = np.mean(
        [
            t.faint_stars.seen.mean() * min(t.fit.frame.scale / pixel_noise, 1e15) ** 2
            for t in trials
        ]
    )
    return _spectrum(frames, filled, model, pixel_noise, float(stars))


def _from_stars(
    trials: Sequence[Extraction],
    model: Model,
    given: Model,
    psf: Psf | None,
    shape: tuple[int, int],
) -> tuple[Model, Psf | None]:
    """Return the model with what the stars of the trials tell, as far as it is to be learned."""
    if model.learning == "nothing":
        return model, psf
    spots = fitted_spots(trials)
    # Lone stars that are clearly Gaussian will be no different without their neighbours.
    is_known = (
        psf is not None
        and psf.kind == "gaussian"
        and psf.variation is None
        and len(psf.stars) >= _CLEAR_STARS
    )
    is_known &= not any(trial.is_crowded for trial in trials)
    if psf is not None and isinstance(given.profile, GaussianProfile) and not is_known:
        psf = learn_psf(spots, given.profile, shape)
        model, stars = replace(model, profile=psf.profile, variation=psf.variation), psf.stars
    else:
        found = find_locus(spots.table, model.profile.fwhm, shape)
        stars = spots.table[:0] if found is None else found[1]
    photons = photon_variance(trials) if trials[0].fit.frame.noisy else None
    photons = given.photon_variance if photons is None else photons
    return replace(model, photon_variance=photons, doubt=doubt_of(trials, stars, photons)), psf


def _is_settled(before: tuple[Model, Spectrum], now: tuple[Model, Spectrum]) -> bool:
    fwhm = now[0].profile.fwhm
    offsets = np.linspace(-3, 3, 19) * fwhm
    old, new = (model.profile.on_grid(offsets, offsets) for model, _ in (before, now))
    ratio = np.divide(
        *(spectrum(np.array([1.0, 2.0, 4.0]) / fwhm) for _, spectrum in (before, now))
    )
    least = np.clip(now[0].doubt / 4, *_SETTLED_PROFILE)
    is_alike = np.linalg.norm(new - old) < least * np.linalg.norm(new)
    return bool(is_alike and ratio.max() < _SETTLED_SPECTRUM * ratio.min())


def quiet_noise(frames: Sequence[Frame], grids: Sequence[NDArray]) -> float:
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
    frames: Sequence[Frame],
    images: Sequence[NDArray],
    model: Model,
    pixel_noise: float,
    stars: float,
) -> Spectrum:
    """Measure the spectrum of images that go with the frames, in the data's unit."""
    images = [
        image[frame.inner] * np.float32(min(frame.scale / pixel_noise, 1e15))
        for image, frame in zip(images, frames, strict=True)
    ]
    bad = [frame.bad[frame.inner] for frame in frames]
    spectrum = measure_spectrum(images, bad, model, stars) or Spectrum.white()
    return Spectrum(spectrum.q, spectrum.power * float(np.clip(pixel_noise, 1e-100, 1e100)) ** 2)
