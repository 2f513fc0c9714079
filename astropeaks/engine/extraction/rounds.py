"""Filter a frame, then take out its sources and measure its noise in turn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.gauges import Gauge, gauge_for
from astropeaks.engine.background.noise import (
    Noise,
    mirror_tail,
)
from astropeaks.engine.extraction.subtraction import DEEP, measure_peaks, refit, review, take_out
from astropeaks.engine.filtering.fill import fill
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.surroundings import mark_misfits
from astropeaks.engine.scene import HOLE, SOURCE, Scene
from astropeaks.numerics.interpolation import find_extrema
from astropeaks.numerics.mesh import fill_gaps, without_outliers
from astropeaks.numerics.stamps import add_stamps, source_stamps

# Peaks above this S/N are taken out. Those of the noise itself hold only 0.1% of its variance.
SOURCE_LEVEL = 4.5

# The first noise map is rough, so the first round keeps well clear of the noise.
_FIRST_LEVEL = 6.0

# Rounds go on while they add more sources than this to a thousand independent samples.
_SETTLED = 1.0

# A cluster is a small part of its image, so a fifth of that will do if it is this share of all.
_GROWTH = 0.03


@dataclass(frozen=True)
class Effort:
    """How thoroughly to extract."""

    most_rounds: int
    sparse_rounds: int  # if the first round finds next to nothing
    exact: bool  # whether edges are filled with care, and each source's surroundings reviewed


FULL = Effort(5, 5, True)
ROUGH = Effort(3, 1, False)  # enough to uncover the background


@dataclass(frozen=True)
class Extraction:
    """A filtered frame whose sources have been taken out."""

    frame: Frame
    model: Model
    filter: Filter
    scene: Scene
    entries: NDArray  # the sources, and the holes that disturb their surroundings as they do
    completed: NDArray  # x and y of the sources whose models fill their own gaps

    @property
    def sources(self) -> NDArray:
        """The sources that were taken out."""
        # For records, `compress` and `take` are over ten times faster than indexing.
        return self.entries.compress(self.entries["kind"] != HOLE)

    def drawn(self, stamps: NDArray) -> NDArray:
        """Return an image of the sources as they were subtracted."""
        image = np.zeros_like(self.scene.residual)
        parts = (self.sources[f"drawn_{name}"].copy() for name in ("x", "y", "amplitude"))
        add_stamps(image, stamps, *parts)
        return image

    def background(self) -> NDArray:
        """Return the unfiltered image without its sources."""
        return self.scene.data - self.drawn(source_stamps(self.model.profile))

    def faint_peaks(self, floor: float, sign: float = 1.0) -> NDArray:
        """Measure the residual's maxima, or with `sign` -1 its minima, that may reach `floor`."""
        scene = self.scene._replace(residual=np.float32(sign) * self.scene.residual)
        seeds = find_extrema(scene.residual, scene.noise, _seed_level(self.filter, floor), -np.inf)
        peaks = self._measure(scene, seeds[~scene.taken.flat[seeds]], climb=True)
        # Two pixels on a ridge may lead to one summit.
        pixels = np.rint(peaks["y"]) * scene.data.shape[1] + np.rint(peaks["x"])
        return peaks.take(np.unique(pixels, return_index=True)[1])

    def at_pixels(self, columns: NDArray, rows: NDArray) -> NDArray:
        """Measure the residual at pixels of the padded arrays, peaks or not."""
        return self._measure(self.scene, rows * self.scene.data.shape[1] + columns, climb=False)

    def _measure(self, scene: Scene, seeds: NDArray, climb: bool) -> NDArray:
        peaks = np.zeros(len(seeds), SOURCE)
        measure_peaks(scene, self.filter.response, seeds, self.entries, peaks, climb)
        return peaks


def extract(frame: Frame, model: Model, filter_: Filter, effort: Effort = FULL) -> Extraction:
    """Filter a frame, take its sources out, and measure its noise from what they leave."""
    data, completed = fill(frame, filter_, model, effort.exact)
    gauge = gauge_for(frame, model, filter_)
    filtered, noise = gauge.first(data)
    scene = _new_scene(frame, filter_, filtered, data, noise.map)
    entries = _round(scene, filter_, np.zeros(0, SOURCE), _FIRST_LEVEL)
    settled = _SETTLED * frame.shape[0] * frame.shape[1] / filter_.correlation_area / 1000
    for _ in range(1, effort.most_rounds if len(entries) > settled else effort.sparse_rounds):
        noise = _read_background(scene, entries, gauge, noise)
        scene, before = scene._replace(noise=noise.map), len(entries)
        entries = _round(scene, filter_, entries, SOURCE_LEVEL)
        if len(entries) - before <= np.clip(_GROWTH * before, settled / 5, settled):
            break
    gauge.add_sky_error(scene.noise)
    if effort.exact:
        review(scene, filter_.response, entries)
    gauge.believe_errors(scene.noise)
    return Extraction(frame, model, filter_, scene, entries, completed)


def _read_background(scene: Scene, entries: NDArray, gauge: Gauge, noise: Noise) -> Noise:
    """Correct the sky and measure the noise, away from what bright sources leave."""
    if not gauge.frame.noisy:
        return noise
    response, trusted = gauge.filter.response, (~gauge.unreliable).view(np.uint8)
    mark_misfits(scene, entries, response, trusted)
    votes = trusted, mirror_tail(gauge.field(scene.residual), noise.map, trusted, response.fwhm)
    _remove_offsets(scene, votes[1], gauge.frame)
    return gauge.refine(noise, scene.residual, votes)


def _new_scene(
    frame: Frame, filter_: Filter, residual: NDArray, data: NDArray, noise: NDArray
) -> Scene:
    block = max(1, int(filter_.response.fwhm * 0.7))
    blocks = (data.shape[0] // block + 1, data.shape[1] // block + 1)
    owner, remoteness = np.full(blocks, -1, np.int32), np.full(blocks, np.inf, np.float32)
    taken, work = np.zeros(data.shape, bool), np.zeros(64, np.float32)
    images = residual, data, frame.bad, noise
    return Scene(*images, taken, owner, remoteness, block, work)


def _round(scene: Scene, filter_: Filter, entries: NDArray, level: float) -> NDArray:
    """Take out the peaks above a level, and measure all the sources again."""
    response = filter_.response
    least = max(_seed_level(filter_, level), 0.1)
    seeds = find_extrema(scene.residual, scene.noise, least, -DEEP * response.height_noise)
    seeds = seeds[np.argsort(-np.abs(scene.residual.flat[seeds]), kind="stable")]
    room = np.zeros(len(entries) + 2 * len(seeds) + 2, SOURCE)
    # As bytes, since records are copied a field at a time.
    room.view(np.uint8)[: entries.nbytes] = entries.view(np.uint8)
    entries = room[: take_out(scene, response, seeds, room, len(entries), level, least)]
    refit(scene, response, entries, 4)
    return entries


def _seed_level(filter_: Filter, snr: float) -> float:
    """Return the lowest pixel, over the noise of an amplitude, under a peak of this S/N."""
    if snr < 1:
        return -np.inf
    statistics = filter_.statistics
    correlation = 1 / statistics.phi_rms
    height = snr * correlation - 4 * np.sqrt(max(1 - correlation**2, 0))
    # A sharp peak that stands on the corner of four pixels is this much lower in all of them.
    corner = np.exp(-0.5 * statistics.rho**2 / statistics.theta_m**2) * 0.97
    return float((height * corner if height > 0 else height) * statistics.phi_rms)


def _remove_offsets(scene: Scene, votes: NDArray, frame: Frame) -> None:
    """Correct the sky, which took in some of the light of the sources now taken out."""
    offset, _, count = frame.mesh.capped(scene.residual, votes, scene.noise)
    offset = fill_gaps(offset, count >= 0.25 * count.max(initial=1))
    frame.mesh.subtract(scene.residual, without_outliers(offset))
