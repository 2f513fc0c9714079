"""Fit the sources of a frame, and measure its sky and its noise from what they leave, in turn."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.confusion import (
    UNABSORBED,
    Stars,
    faint_star_power,
    filtered_area,
    skewed_share,
)
from astropeaks.engine.background.gauges import Gauge, gauge_for
from astropeaks.engine.background.lines import level_lines
from astropeaks.engine.background.noise import Noise, mirror_tail
from astropeaks.engine.background.photons import without_skew
from astropeaks.engine.background.ridges import find_ridges
from astropeaks.engine.background.sky import sky_offsets
from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.background.structure import Structure
from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.extraction.merging import join_unresolved, merge_into_galaxies
from astropeaks.engine.extraction.start import Start
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.owners import mark_misfits
from astropeaks.engine.rivals.saturation import saturated_stars
from astropeaks.engine.scene import POINT, SOURCE

# Peaks above this S/N are fitted. Those of the noise itself hold only 0.1% of its variance.
SOURCE_LEVEL = 4.5

# The first noise map is rough, so the first round keeps well clear of the noise.
_FIRST_LEVEL = 6.0

# With this many to a thousand samples, they have changed the sky and the noise.
_CROWDED = 8.0


@dataclass(frozen=True)
class Effort:
    """How thoroughly to extract."""

    most_rounds: int
    growth: float  # rounds go on while they add this share of the sources, and one to 1000 samples
    exact: bool  # whether edges are filled with care, and galaxies told from stars


FULL = Effort(8, 0.012, True)
ROUGH = Effort(4, 0.05, False)  # enough to uncover the background and the brighter stars
AGAIN = Effort(2, 0.0, False)  # to follow a rough one, with a better model
GLANCE = Effort(1, 0.0, False)  # the stars that stand clear of all else, and no change to the sky


@dataclass(frozen=True)
class Extraction:
    """A frame whose sources have been fitted."""

    fit: Fit
    limit: NDArray  # the noise of an amplitude by which sources were admitted to the fit
    faint_stars: Stars  # those too faint for that
    saturated: NDArray | None  # the pixels at the detector's ceiling

    @property
    def is_crowded(self) -> bool:
        """Whether there are sources enough to have changed the sky and the noise."""
        return len(self.fit.entries) > _CROWDED * _thousands(self.fit)


def extract(
    frame: Frame, model: Model, filter_: Filter, effort: Effort = FULL, start: Start | None = None
) -> Extraction:
    """Fit the sources of a frame, and measure its noise from what they leave."""
    fit, saturated = _begin(frame, model, filter_, effort, start)
    gauge = gauge_for(fit.frame, model, filter_)
    first, structure = _first_look(fit, gauge), Structure(frame, model.profile.fwhm)
    noise, stars = first, Stars(*np.zeros((2, *frame.cell_share.shape)))
    settled = _thousands(fit)
    if start is None:
        fit.grow(_FIRST_LEVEL)
    else:
        fit.scene = fit.scene._replace(noise=start.noise_for(fit))
        fit.grow(SOURCE_LEVEL)
    for n in range(1, effort.most_rounds):
        noise, stars = _read_background(fit, gauge, structure, noise, first)
        added = fit.grow(SOURCE_LEVEL)
        if added <= max(settled, effort.growth * len(fit.entries)) and (
            structure.is_settled or n > 2
        ):
            break
    if effort.exact and merge_into_galaxies(fit):
        noise, stars = _read_background(fit, gauge, structure, noise, first)
        fit.grow(SOURCE_LEVEL)
    if effort.exact:
        join_unresolved(fit)
    limit = fit.scene.noise
    if stars.counted.any():
        unfitted = frame.mesh.interpolate(UNABSORBED * filtered_area(filter_) * stars.counted)
        variance = np.maximum(limit**2, fit.scene.clutter**2 - unfitted)
        fit.scene = fit.scene._replace(noise=np.sqrt(variance))
    gauge.believe_errors(fit.scene.noise)
    return Extraction(fit, limit, stars, saturated)


def _begin(
    frame: Frame, model: Model, filter_: Filter, effort: Effort, start: Start | None
) -> tuple[Fit, NDArray | None]:
    """Deal with the detector's own faults that need no filter, in a copy of the frame."""
    frame = replace(frame, bad=frame.bad.copy())
    fit = Fit(frame, model, filter_, effort.exact)
    stars, saturated = np.zeros(0, SOURCE), None
    if model.artefacts:
        stars, saturated = saturated_stars(frame, model.profile)
    if saturated is not None:
        frame.bad[saturated] = True
    if start is not None:
        stars = start.resume(fit, stars)
    elif model.artefacts and model.rivals and frame.noisy:
        level_lines(fit.scene.data, frame.bad, frame.pixel_noise, frame.inner)
    fit.begin_with(stars)
    fit.fill_gaps()
    return fit, saturated


def _first_look(fit: Fit, gauge: Gauge) -> Noise:
    scene = fit.scene
    filtered, noise = gauge.first(scene.residual)
    fit.scene = scene._replace(filtered=filtered, noise=noise.map, clutter=noise.map)
    return noise


def _read_background(
    fit: Fit, gauge: Gauge, structure: Structure, noise: Noise, first: Noise
) -> tuple[Noise, Stars]:
    """Correct the sky and measure the noise, away from what bright sources leave."""
    scene, frame, response = fit.scene, fit.frame, fit.filter.response
    stars = Stars(*np.zeros((2, *frame.cell_share.shape)))
    is_white = fit.filter.spectrum.is_white
    if not frame.noisy:
        return noise, stars
    trusted, skip = (~gauge.unreliable).view(np.uint8), scene.bad
    if is_white and fit.model.rivals and fit.model.artefacts:
        ridges = find_ridges(scene.filtered, first.map, scene.bad, response.major)
        if ridges is not None:
            trusted[ridges], skip = 0, skip | ridges
    # Where the sky is far off, all is peaks or troughs, and none of it has a vote.
    if len(fit.entries) > _CROWDED * _thousands(fit):
        _correct_sky(fit, trusted)
    # By a noise that they have not raised, or each rise would hide more of them.
    mark_misfits(scene._replace(noise=first.map), fit.sources, response, trusted)
    votes = trusted, mirror_tail(_even_field(fit, gauge, noise), noise.map, trusted, response.fwhm)
    _correct_sky(fit, votes[1])
    pixel_noise = scene.noise * np.float32(fit.template.pixel_share)
    light = structure.take(scene.residual, scene.data, skip, pixel_noise) if is_white else None
    if light is not None:
        fit.subtract_light(light)
    scene = fit.scene
    noise = gauge.refine(noise, _even_field(fit, gauge, noise), votes)
    # The knots of diffuse light are skewed too, and are background.
    if fit.model.artefacts and not has_diffuse_light(fit.model, fit.filter.spectrum):
        stars = _faint_stars(fit, noise.map, trusted)
    background = gauge.without_stars(noise, (scene.residual, scene.data, scene.noise), stars)
    fit.scene = scene._replace(noise=background, clutter=noise.map)
    return noise, stars


def _even_field(fit: Fit, gauge: Gauge, noise: Noise) -> NDArray:
    """Return the image that shows the noise, without the skew that would pass for sources."""
    skewness = fit.template.skewness * fit.filter.skew_share
    return without_skew(gauge.field(fit.scene.filtered), noise.map, skewness)


def _faint_stars(fit: Fit, rms: NDArray, votes: NDArray) -> Stars:
    points, mesh = fit.entries.compress(fit.entries["kind"] == POINT), fit.frame.mesh
    local = rms[np.rint(points["y"]).astype(int), np.rint(points["x"]).astype(int)]
    counted = faint_star_power(points["x"], points["y"], points["amplitude"], local, fit.frame)
    if not counted.any():
        return Stars(counted, counted)
    most = skewed_share(fit.scene.filtered, rms, votes, mesh) * mesh.centres(rms) ** 2
    return Stars(counted, np.minimum(counted, most / filtered_area(fit.filter)))


def _correct_sky(fit: Fit, votes: NDArray) -> None:
    """Correct the sky, which took in some of the light of the sources now fitted."""
    scene = fit.scene
    noise = scene.noise * np.float32(fit.template.pixel_share)
    noise += np.float32(fit.frame.grain.step)  # so that no count is capped as an outlier
    fit.subtract_sky(sky_offsets(fit.frame.mesh, scene.residual, scene.data, votes, noise))


def _thousands(fit: Fit) -> float:
    """Return the independent samples of a frame, in thousands."""
    return fit.frame.shape[0] * fit.frame.shape[1] / fit.filter.correlation_area / 1000
