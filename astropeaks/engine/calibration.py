"""Learn the source and the background during the first rounds of an image's fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.photons import pixel_skewness
from astropeaks.engine.background.spectrum import measure_spectrum
from astropeaks.engine.filtering.fill import smooth_fill
from astropeaks.engine.filtering.response import Filter, build_filter
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.gain import photon_variance
from astropeaks.engine.fitting.rounds import grow, update_background
from astropeaks.engine.model import DEFAULT_PSF_ERROR, Model
from astropeaks.engine.prepare.frame import Frame, Image, padding, prepare, sky_cell
from astropeaks.engine.prepare.quantisation import Quantisation
from astropeaks.engine.prepare.windows import sample_windows
from astropeaks.engine.psf.errors import psf_error
from astropeaks.engine.psf.learning import Psf, learn_psf, psf_stars
from astropeaks.engine.psf.stars import fitted_stars, raw_stars
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.filters.spectra import Spectrum
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.parallel import side_by_side

# The levels of the rounds after which the model is refined. A resampled map with a known beam
# needs only its sources out of the way, for its spectrum.
_LEVELS, _MAP_LEVELS = (5.0, 4.5), (4.5,)

# Sky cells under this share of what the stars' own width calls for take a crowd's light for sky.
_FINEST_CELL = 0.9


@dataclass(frozen=True)
class Calibration:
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
    quantisation : Quantisation
        How coarse the values are, in the image's unit.
    psf : Psf or None
        Where the profile came from, if it was to be learned.
    fit : Fit or None
        The fit so far, if it is of the whole image. The search goes on from there.
    frame : Frame or None
        The whole image as it was prepared, if it was.
    """

    model: Model
    filter: Filter
    pixel_noise: float
    noisy: bool
    quantisation: Quantisation
    psf: Psf | None = None
    fit: Fit | None = None
    frame: Frame | None = None

    def for_parts(self) -> "Calibration":
        """Return this without what belongs to the pixels of the whole image."""
        return replace(self, fit=None, frame=None)

    @property
    def notes(self) -> tuple[str, ...]:
        """What could not be learned, and what stands in for it."""
        return () if self.psf is None else self.psf.notes

    @property
    def skewness(self) -> float:
        """Of the filtered noise, in the sense of what is sought."""
        return self.model.skewness * self.model.polarity * self.filter.skew_share

    @property
    def amplitude_noise(self) -> float:
        """The rms of an amplitude that goes with `pixel_noise`."""
        return self.pixel_noise * self.filter.gain


def learn(image: Image, given: Model) -> Calibration:
    """Begin the fit of an image, or of windows on a large one, and refine the model as it goes."""
    shape = image.data.shape[0], image.data.shape[1]
    state, frames = _first_guess(image, given)
    fits = [Fit(frame, state.model, state.filter) for frame in frames]
    levels = _LEVELS if given.artefacts else _MAP_LEVELS
    for n, level in enumerate(levels):
        if n:
            fits = [fit.continued(fit.frame, state.model, state.filter) for fit in fits]
        side_by_side(*(partial(_advance, fit, level) for fit in fits))
        state = _refined(state, fits, given, shape, draft=n < len(levels) - 1)
    # A patch of the sphere is changed after this.
    if frames[0].shape == shape and given.artefacts and _suits(frames[0], state.model):
        return replace(state, fit=fits[0], frame=frames[0])
    return state


def _advance(fit: Fit, level: float) -> None:
    """Take a fit through one round, and leave its residual ready to be learned from."""
    update_background(fit, exact=False)
    grow(fit, level, exact=False)
    fit.subtract()
    fit.background.correct_sky(fit.residual, fit.light, fit.bad)
    fit.blank_gaps()
    fit.background.count_faint_stars(fit.plain, fit.sources)


def learn_without_fit(image: Image, given: Model) -> Calibration:
    """Return what `learn` would, more quickly, for a map whose sources leave its spectrum alone."""
    return _first_guess(image, given)[0]


def _cautious(model: Model) -> Model:
    """Return a model under which no source is fitted to the PSF's error, which would hide that."""
    return replace(model, psf_error=max(model.psf_error, DEFAULT_PSF_ERROR))


def _first_guess(image: Image, given: Model) -> tuple[Calibration, list[Frame]]:
    """Return what the image shows before any fit, and the windows to learn from."""
    model, psf, frames = given, None, prepared_windows(image, given)
    if isinstance(guess := given.profile, GaussianProfile) and given.learning == "profile":
        psf = learn_psf(raw_stars(frames, guess), guess, image.data.shape, draft=True)
        model = replace(given, profile=psf.profile, variation=psf.variation)
        if sky_cell(given) < _FINEST_CELL * sky_cell(model) or not _suits(frames[0], model):
            frames = prepared_windows(image, model)
    noisy = any(frame.noisy for frame in frames)
    frames = [frame for frame in frames if frame.noisy == noisy]
    noise, spectrum = quiet_noise(frames, [frame.cell_noise for frame in frames]), Spectrum.white()
    if noisy and not model.artefacts:  # a detector's image is more often stars on white noise
        spectrum = model.spectrum or _spectrum(frames, model, noise)
    if (
        quantisation := typical_quantisation(frames)
    ).step:  # or the first round would take counts for hits
        model = replace(model, skewness=_skewness(model, frames, spectrum))
    filter_ = build_filter(model, model.spectrum or spectrum)
    return Calibration(model, filter_, noise, noisy, quantisation, psf), frames


def _refined(
    state: Calibration, fits: Sequence[Fit], given: Model, shape: tuple[int, int], *, draft: bool
) -> Calibration:
    """Return the calibration with what the stars of the fits, and their residuals, tell."""
    if not (given.artefacts or any(len(fit.sources) for fit in fits)):
        return state
    (model, psf), (spectrum, noise, skewness) = side_by_side(
        lambda: _from_stars(fits, state, given, shape, draft),
        lambda: _from_residuals(fits, state, draft),
    )
    model = replace(model, skewness=skewness)
    filter_ = build_filter(model, spectrum)
    return replace(state, model=model, filter=filter_, pixel_noise=noise, psf=psf)


def _from_residuals(
    fits: Sequence[Fit], state: Calibration, draft: bool
) -> tuple[Spectrum, float, float]:
    """Return the background's spectrum, and the rms and the skewness of its pixels."""
    model, noise = state.model, state.pixel_noise
    if not state.noisy:
        return state.filter.spectrum, noise, model.skewness
    left = [replace(fit.frame, data=fit.residual, bad=fit.bad) for fit in fits]
    stars = [
        fit.background.star_power(draft=draft) * min(fit.frame.scale / noise, 1e15) ** 2
        for fit in fits
    ]
    spectrum = model.spectrum or _spectrum(left, model, noise, float(np.median(stars)), draft)
    if not draft:
        noise = min(noise, quiet_noise(left, [_cell_noise(frame) for frame in left]))
    return spectrum, noise, _skewness(model, left, spectrum)


def _from_stars(
    fits: Sequence[Fit], state: Calibration, given: Model, shape: tuple[int, int], draft: bool
) -> tuple[Model, Psf | None]:
    """Return the model with what the stars tell, as far as it is to be learned."""
    model, psf = state.model, state.psf
    if model.learning == "nothing":
        return model, psf
    candidates, photons = fitted_stars(fits), photon_variance(fits) if state.noisy else None
    model = replace(model, photon_variance=given.photon_variance if photons is None else photons)
    if psf is not None and isinstance(given.profile, GaussianProfile):
        psf = learn_psf(candidates, given.profile, shape, draft=draft)
        model = replace(model, profile=psf.profile, variation=psf.variation)
    if draft:
        return _cautious(model), psf
    stars = psf_stars(candidates, model.profile.fwhm, shape) if psf is None else psf.stars
    return replace(model, psf_error=psf_error(fits, stars, model.photon_variance)), psf


def prepared_windows(image: Image, model: Model, noisy: bool | None = None) -> list[Frame]:
    """Prepare the whole of an image, or the windows on it from which to learn."""
    return [prepare(window, model, noisy) for window in sample_windows(image, model)]


def typical_quantisation(frames: Sequence[Frame]) -> Quantisation:
    """Return the quantisation of the middling frame, in the image's unit."""
    quantisations = sorted(
        f.quantisation._replace(step=f.quantisation.step * f.scale) for f in frames
    )
    return quantisations[len(quantisations) // 2]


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
    return quantile(cells[(cells >= 0.7 * quartile) & (cells <= 1.3 * quartile)])


def _cell_noise(frame: Frame) -> NDArray:
    rms = frame.mesh.clipped(frame.data, frame.bad, quantum=frame.quantisation.step)[1]
    return np.maximum(rms, frame.floor) if frame.quantisation.step else rms


def _skewness(model: Model, frames: Sequence[Frame], spectrum: Spectrum) -> float:
    # The pixels of a resampled image are not independent, and nor are those of a terraced one.
    if not model.artefacts or typical_quantisation(frames).terraced:
        return model.skewness
    skewness = pixel_skewness(frames, spectrum) * model.polarity
    # Photons skew upwards. The opposite is believed only where it makes for caution.
    return skewness if skewness > 0 or model.sign < 1 else 0.0


def _suits(frame: Frame, model: Model) -> bool:
    """Say whether a frame that was prepared for another width will do."""
    return model.reach <= 2 * frame.pad <= 3 * padding(model)


def _spectrum(
    frames: Sequence[Frame],
    model: Model,
    pixel_noise: float,
    stars: float = 0.0,
    draft: bool = False,
) -> Spectrum:
    """Measure the spectrum of the frames, in the data's unit."""
    images, bad = [], [frame.bad[frame.inner] for frame in frames]
    for frame, gaps in zip(frames, bad, strict=True):
        image = smooth_fill(frame.data, frame.bad) if gaps.any() else frame.data
        images.append(image[frame.inner] * np.float32(min(frame.scale / pixel_noise, 1e15)))
    spectrum = measure_spectrum(images, bad, model, stars, draft) or Spectrum.white()
    return Spectrum(spectrum.q, spectrum.power * float(np.clip(pixel_noise, 1e-100, 1e100)) ** 2)
