"""The fit of all the sources of one frame, which is improved in steps."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.extraction.crowd import (
    HIDDEN_SHARE,
    add_peaks,
    drop_hits,
    enter_doubts,
    settle,
)
from astropeaks.engine.extraction.groups import LINK, Group, new_group
from astropeaks.engine.filtering.fill import fill, refill
from astropeaks.engine.filtering.partial import footprint_radius, touch_gap
from astropeaks.engine.filtering.response import Filter
from astropeaks.engine.filtering.template import template_for
from astropeaks.engine.model import Model
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.hits import add_spill, new_patches
from astropeaks.engine.rivals.names import HIT
from astropeaks.engine.scene import GONE, LOST, POINT, SOURCE, Scene, draw_sources
from astropeaks.numerics.convolution import convolve, transform
from astropeaks.numerics.interpolation import find_extrema
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.neighbours import Cells, new_cells

# Under a filter with side lobes, a hole this deep rings as a bright source does, and is fitted.
_DEEP = 8.0

# A source is fitted again once the residual under it has changed by this many sigma.
_STIRRING = 0.4

# Gaps are filled again once the sources beside them have changed by this share.
_REFILL = 0.003

# Sweeps of the groups in one round; the next round goes on from there.
_SWEEPS = 3

# Limits to the cost by which hits are rarer than stars. At first they are a little rarer.
_LEAST_ODDS, _MOST_ODDS, _FIRST_ODDS = -2.0, 10.0, 6.0

# A hit that passes for a star is as bad as so many stars that are missed.
_FALSE_ROW = 3.0

# Under a steep filter, a reflection makes peaks this many FWHM into the image.
_RIM = 1.5


class Fit:
    """The sources of a frame, and the images that they leave.

    Attributes
    ----------
    scene : Scene
    entries : ndarray of dtype SOURCE
        The sources, and the peaks that lost to a rival.
    """

    def __init__(self, frame: Frame, model: Model, filter_: Filter, exact: bool) -> None:
        self.frame, self.model, self.filter, self.exact = frame, model, filter_, exact
        self.template = template_for(frame, model, filter_)
        self.entries = np.zeros(0, SOURCE)
        self.group: Group = new_group(self.template)
        self.scene = _new_scene(frame, filter_)
        # The gaps when they were last filled, and the light of the sources beside them.
        self._filled: tuple[NDArray, float] | None = None
        self._masked = frame.bad  # before any hit
        self._is_stale = False  # whether the scene's doubts and owners are out of date
        self._last_odds = -np.inf  # at which all the sources were last tested for hits

    @property
    def sources(self) -> NDArray:
        """The entries that are subtracted."""
        # For records, `compress` and `take` are over ten times faster than indexing.
        return self.entries.compress(self.entries["kind"] < LOST)

    @property
    def leftover(self) -> Frame:
        """The frame without its sources and its hits."""
        return replace(self.frame, data=self.scene.residual)

    @property
    def odds(self) -> float:
        """The cost by which hits are rarer than stars; infinite if they are not looked for."""
        if not (self.model.rivals and self.model.artefacts):
            return np.inf
        hits = np.count_nonzero((self.entries["kind"] == LOST) & (self.entries["rival"] == HIT))
        stars = np.count_nonzero(self.entries["kind"] == POINT)
        odds = 2 * np.log((stars + np.exp(_FIRST_ODDS / 2)) / (_FALSE_ROW * hits + 1))
        return float(np.clip(odds, _LEAST_ODDS, _MOST_ODDS))

    def cells(self, capacity: int) -> Cells:
        """Return room to look up the neighbours of so many sources."""
        return new_cells(self.scene.bad.shape, LINK * self.template.major, capacity)

    def begin_with(self, stars: NDArray) -> None:
        """Subtract sources that are known before any peak is sought."""
        self.scene.residual[...] = self.scene.data
        draw_sources(self.scene.residual, self.template, stars, -1.0)
        self.entries, self._masked = stars, self.scene.bad.copy()
        stars["unsettled"], self._is_stale = 1, bool(len(stars))

    def fill_gaps(self) -> None:
        """Fill the residual's gaps with the likeliest background; the data's get sources too."""
        scene, frame, sources = self.scene, self.frame, self.sources
        if self.filter.spectrum.is_white:
            _set_gaps(scene.data, scene.residual, scene.bad, np.zeros((1, 1), np.float32))
            return
        rows, columns = (np.rint(sources[axis]).astype(np.int64) for axis in "yx")
        beside = touch_gap(scene.bad, rows, columns, footprint_radius(self.model.profile) + 2)
        light = float(np.abs(sources["amplitude"][beside]).sum())
        gaps, last = self._filled or (None, 0.0)
        hits = None if gaps is None else scene.bad > gaps
        if hits is not None and not hits.any() and abs(light - last) <= _REFILL * light:
            return
        background = scene.residual.copy()
        if hits is None or not self.exact:
            fill(background, frame, self.filter, self.model, self.exact)
        else:
            # From where the fit left them: a step at their rim would be fitted, and then grow.
            background[hits] = 0
            refill(background, frame, self.filter, self.model)
        self._filled = scene.bad.copy(), light
        _set_gaps(scene.data, scene.residual, scene.bad, background)

    def rim(self, fwhms: float) -> NDArray:
        """Return the gaps, and what lies so near an edge whose padding is a mere reflection."""
        frame = self.frame
        if not self.filter.is_steep:
            return frame.bad
        width, box = int(fwhms * self.template.major), []
        for inner, core in zip(frame.inner, frame.core, strict=True):
            # An edge is filled with care where the core reaches it.
            low = min(inner.start + width, core.start if self.exact else inner.stop)
            high = max(inner.stop - width, core.stop if self.exact else 0)
            box.append(slice(low, high))
        rim = np.ones(frame.bad.shape, bool)
        rim[tuple(box)] = frame.bad[tuple(box)]
        return rim

    def whiten(self) -> None:
        """Bring the whitened residual up to date."""
        scene, kernel = self.scene, self.template.whitening
        if kernel.size > 1:
            white = convolve(scene.residual, transform(kernel, scene.bad.shape))
            self.scene = scene._replace(white=white)

    def refilter(self) -> None:
        """Bring the filtered residual up to date."""
        self.fill_gaps()
        self.scene = self.scene._replace(filtered=self.filter.apply(self.scene.residual))

    def subtract_sky(self, levels: NDArray) -> None:
        """Subtract more sky, given for each cell of the frame's mesh."""
        scene, mesh = self.scene, self.frame.mesh
        for image in (scene.data, scene.residual):
            mesh.subtract(image, levels)
        mesh.subtract(scene.filtered, levels * self.filter.kernel.sum())

    def subtract_light(self, light: NDArray) -> None:
        """Subtract an image of light that is no source's."""
        for image in (self.scene.data, self.scene.residual):
            image -= light
        self.refilter()

    def grow(self, level: float) -> int:
        """Add the peaks above an S/N and fit all the sources again; return how many are new."""
        scene, template, model = self.scene, self.template, self.model
        rings = self.filter.kernel.min() < -0.02 * self.filter.kernel.max()
        hole = level if model.both_signs else max(_DEEP, level) if rings else np.inf
        share = max(self.filter.seed_level(level), 0.1) / level
        hidden = share * (HIDDEN_SHARE if len(self.entries) else 1.0)
        seeds = find_extrema(scene.filtered, scene.noise, hidden * level, -hidden * hole)
        if (rim := self.rim(_RIM)) is not scene.bad:
            inside = self.frame.near_core(*np.divmod(seeds, rim.shape[1])[::-1], 1.0) & self.exact
            seeds = seeds[inside | ~rim.flat[seeds]]
        if not (len(seeds) or len(self.entries)):
            return 0
        self.whiten()
        scene, before = self.scene, len(self.entries)
        seeds = seeds[np.argsort(-np.abs(scene.filtered.flat[seeds]), kind="stable")]
        room = np.zeros(before + len(seeds) + 1, SOURCE)
        # As bytes, since records are copied a field at a time.
        room.view(np.uint8)[: self.entries.nbytes] = self.entries.view(np.uint8)
        cells, patches = self.cells(len(room)), new_patches(template)
        self._unsettle(room[:before])
        if self._is_stale:
            self._review(room[:before], np.inf)
        levels, rivals = (level, hole, share), (bool(model.rivals), self.odds)
        work = self.group, cells, patches
        count = add_peaks(
            scene, template, self.filter.response, seeds, room, before, levels, rivals, work
        )
        self.entries = room[:count]
        settle(scene, template, self.entries, level, _SWEEPS, self.group, cells)
        self.entries = self.entries.compress(self.entries["kind"] != GONE)
        if abs((odds := self.odds) - self._last_odds) > 1:
            self.entries["moved"], self._last_odds = 1, odds
        self._review(self.entries, odds)
        self.refilter()
        return len(self.entries) - before

    def _unsettle(self, entries: NDArray) -> None:
        """Mark the sources whose residual or noise has changed since the last round began."""
        pixels = tuple((entries[axis] + 0.5).astype(int) for axis in "yx")
        misfit, noise = self.scene.filtered[pixels], self.scene.noise[pixels]
        changed = np.abs(misfit - entries["last_misfit"]) > _STIRRING * noise
        # More noise can make a faint source needless, and less lets doubts reach farther.
        changed |= (noise > 1.1 * entries["last_noise"]) | (noise < entries["last_noise"] / 1.5)
        self._is_stale |= bool(
            np.count_nonzero(noise < entries["last_noise"] / 1.5) > 0.1 * len(noise)
        )
        entries["unsettled"] |= changed
        entries["last_misfit"][changed] = misfit[changed]
        entries["last_noise"][changed] = noise[changed]

    def _review(self, entries: NDArray, odds: float) -> None:
        scene, template, self._is_stale = self.scene, self.template, False
        if odds < np.inf:
            drop_hits(scene, template, entries, odds, new_patches(template))
        scene.doubt[:], scene.owner[:], scene.remoteness[:] = 0.0, -1, np.inf
        enter_doubts(scene, entries, template)
        if self.odds < np.inf:
            hits = np.flatnonzero(scene.bad > self._masked)
            charges = self.frame.data.flat[hits] - scene.data.flat[hits] + scene.residual.flat[hits]
            add_spill(scene.doubt, hits, charges / template.pixel_share)

    def renew(self) -> None:
        """Bring everything up to date after sources have been replaced from outside."""
        self._is_stale = True
        self.refilter()


def _new_scene(frame: Frame, filter_: Filter) -> Scene:
    shape, block = frame.data.shape, max(round(filter_.response.fwhm * 0.9), 1)
    blocks = (shape[0] // block + 1, shape[1] // block + 1)
    owner, remoteness = np.full(blocks, -1, np.int32), np.full(blocks, np.inf, np.float32)
    residual, unknown = frame.data.copy(), np.zeros((1, 1), np.float32)
    images = frame.data.copy(), residual, residual, unknown, frame.bad, unknown, unknown
    doubt, (rows, columns) = np.zeros(shape, np.float32), frame.inner
    bounds = columns.start - 1.4, columns.stop + 0.4, rows.start - 1.4, rows.stop + 0.4
    return Scene(*images, doubt, owner, remoteness, block, bounds, np.zeros(64, np.float32))


@compiled
def _set_gaps(data: NDArray, residual: NDArray, bad: NDArray, background: NDArray) -> None:
    is_zero, length = background.size == 1, 64
    for y in range(len(bad)):
        for start in range(0, bad.shape[1], length):
            # Most stretches have no gap, which this finds without a branch.
            stretch, count = bad[y, start : start + length], np.uint8(0)
            for n in range(len(stretch)):
                count |= np.uint8(stretch[n])
            for x in range(start, start + len(stretch) if count else start):
                if bad[y, x]:
                    value = np.float32(0) if is_zero else background[y, x]
                    data[y, x], residual[y, x] = data[y, x] - residual[y, x] + value, value
