"""Filter a frame, then take out its sources and measure its noise in turn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.detection.fill import fill
from astropeaks.detection.filtering import Filter
from astropeaks.detection.interpolation import BEND, SLOPE, find_extrema
from astropeaks.detection.mesh import fill_gaps, without_outliers
from astropeaks.detection.model import Model
from astropeaks.detection.noise import (
    Noise,
    first_noise,
    gap_gain,
    mirror_tail,
    refine_noise,
    stated_noise,
)
from astropeaks.detection.partial import widen
from astropeaks.detection.prepare import Frame
from astropeaks.detection.scene import HOLE, SOURCE, Scene
from astropeaks.detection.stamps import add_stamps, source_stamps
from astropeaks.detection.structure import remove_structure
from astropeaks.detection.subtraction import DEEP, measure_peaks, refit, review, take_out
from astropeaks.detection.surroundings import mark_misfits

# Peaks above this S/N are taken out. Those of the noise itself hold only 0.1% of its variance.
SOURCE_LEVEL = 4.5

# The first noise map is rough, so the first round keeps well clear of the noise.
_FIRST_LEVEL = 6.0

# Rounds go on while they add more sources than this to a thousand independent samples.
_SETTLED, _MOST_ROUNDS, _ROUGH_ROUNDS = 1.0, 5, 3

# A cluster is a small part of its image, so a fifth of that will do if it is this share of all.
_GROWTH = 0.03

# An error map that exceeds the measured noise by this factor knows something, and is believed.
_CLEAR_EXCESS = 1.05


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


def extract(frame: Frame, model: Model, filter_: Filter, rough: bool = False) -> Extraction:
    """Filter a frame and take its sources out; `rough` is enough to uncover the background."""
    data, completed = fill(frame, filter_, model, rough)
    stated = frame.error is not None and model.spectrum is not None and not model.relative_error
    measured = frame.noisy and not stated
    margin = _unreliable(frame, model)
    riddled = measured and margin is frame.bad and filter_.spectrum.is_white
    # Gaps left empty quieten the filtered image, which each peak's own error allows for again.
    unmasking = gap_gain(frame, filter_) if riddled else None
    if measured:
        residual, noise, sky_error = _first_look(data, margin, unmasking, frame, filter_)
    else:
        residual, noise, sky_error = filter_.apply(data), stated_noise(frame, filter_), None
    scene = _new_scene(frame, filter_, residual, data, noise.map)
    entries = _round(scene, filter_, np.zeros(0, SOURCE), _FIRST_LEVEL)
    samples = frame.shape[0] * frame.shape[1] / filter_.correlation_area
    settled = _SETTLED * samples / 1000
    rounds = _MOST_ROUNDS if not rough else _ROUGH_ROUNDS if len(entries) > settled else 1
    for _ in range(1, rounds):
        if frame.noisy:
            trusted = (~margin).view(np.uint8)
            mark_misfits(scene, entries, filter_.response, trusted)
            field = _detector(residual, filter_, unmasking)
            votes = trusted, mirror_tail(field, noise.map, trusted, model.profile.fwhm)
            _remove_offsets(scene, votes[1], frame)
        if measured:
            field = _detector(residual, filter_, unmasking)
            noise = refine_noise(noise, field, votes, frame, filter_)
            scene = scene._replace(noise=noise.map)
        before = len(entries)
        entries = _round(scene, filter_, entries, SOURCE_LEVEL)
        if len(entries) - before <= np.clip(_GROWTH * before, settled / 5, settled):
            break
    if sky_error is not None:
        np.hypot(scene.noise, sky_error, out=scene.noise)
    if not rough:
        review(scene, filter_.response, entries)
    if measured and frame.error is not None and not model.relative_error:
        claimed = stated_noise(frame, filter_).map
        np.copyto(scene.noise, claimed, where=claimed > np.float32(_CLEAR_EXCESS) * scene.noise)
    return Extraction(frame, model, filter_, scene, entries, completed)


def _first_look(
    data: NDArray, margin: NDArray, gain: NDArray | None, frame: Frame, filter_: Filter
) -> tuple[NDArray, Noise, NDArray | None]:
    """Return the filtered image, its rough noise, and the error of any finer sky taken out."""

    def look() -> tuple[NDArray, Noise]:
        filtered = filter_.apply(data)
        return filtered, first_noise(_detector(filtered, filter_, gain), margin, frame, filter_)

    filtered, noise = look()
    if filter_.spectrum.is_white:
        sky_error = remove_structure(data, noise, frame, filter_.response.fwhm)
        if sky_error is not None:
            return *look(), sky_error
    return filtered, noise, None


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


def _detector(filtered: NDArray, filter_: Filter, gain: NDArray | None) -> NDArray:
    """Return the amplitude that height and curvature together give at each pixel, times `gain`."""
    filtered = filtered if gain is None else filtered * gain
    response = filter_.response
    if response.curvature_weight == 0:
        return filtered
    xx, xy, yy = (np.float32(response.curvature_weight * part) for part in response.metric)
    out = np.float32(response.height_weight) * filtered
    out -= xx * ndimage.correlate1d(filtered, BEND, 1) + yy * ndimage.correlate1d(filtered, BEND, 0)
    if abs(response.metric[1]) > 1e-3:
        out -= 2 * xy * ndimage.correlate1d(ndimage.correlate1d(filtered, SLOPE, 0), SLOPE, 1)
    return out


def _unreliable(frame: Frame, model: Model) -> NDArray:
    """Return where gaps, edges or the rim of a margin change the filtered noise."""
    near = max(1, round(0.7 * model.profile.fwhm))
    skip = np.ones_like(frame.bad)
    box = []
    for inner, core in zip(frame.inner, frame.core, strict=True):
        low = max(near, min(core.start - inner.start, model.reach // 2))
        high = max(near, min(inner.stop - core.stop, model.reach // 2))
        box.append(slice(inner.start + low, inner.stop - high))
    inside = frame.bad[tuple(box)]
    # A few hot pixels leave no mark on the noise.
    skip[tuple(box)] = (
        widen(inside, near) if np.count_nonzero(inside) > 1e-4 * inside.size else inside
    )
    enough = np.count_nonzero(~skip) > 0.3 * np.count_nonzero(~frame.bad)
    return skip if enough else frame.bad


def _remove_offsets(scene: Scene, votes: NDArray, frame: Frame) -> None:
    """Correct the sky, which took in some of the light of the sources now taken out."""
    offset, _, count = frame.mesh.capped(scene.residual, votes, scene.noise)
    offset = fill_gaps(offset, count >= 0.25 * count.max(initial=1))
    frame.mesh.subtract(scene.residual, without_outliers(offset))
