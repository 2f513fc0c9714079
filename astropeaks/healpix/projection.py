"""Take one cell's pixels out of a map, and make a flat image of them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine import (
    EVERYTHING,
    Floor,
    Image,
)
from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.gridding import NO_DIPOLE
from astropeaks.healpix.geometry.plane import Plane
from astropeaks.healpix.geometry.rings import Runs, run_indices, run_vectors
from astropeaks.healpix.geometry.spreading import Dipole
from astropeaks.healpix.geometry.tiling import Cell
from astropeaks.healpix.layout import Layout
from astropeaks.healpix.maps.sky import Pixels, Sky
from astropeaks.healpix.maps.stokes import Stokes
from astropeaks.survey.seams import SEAM_SLACK

# So many pixels fit a dipole to a fiftieth of their noise. Those that miss it by this many median
# misfits, which is 4σ, are sources.
_DIPOLE_SAMPLES, _DIPOLE_CLIP = 2500, 6.0
# With fewer, the fit would follow a source.
_LEAST_DIPOLE_SAMPLES = 100
# Values within this factor of 1 leave single precision room for the brightest source.
_WIDEST_RANGE = 1e15
# Fourth differences are 3.4 times the second in white noise, and under this in a smoothed map.
_SMOOTH, _SMOOTHNESS_SAMPLES = 2.7, 4000
# Beside a loud plane a cell keeps this many FWHM of margin, which completes a source on its edge.
_KEPT_MARGIN = 1.5
# The plane is loud if it bends this many times as much as the cell, and ends by this latitude.
_LOUD, _WIDEST_PLANE = 2.0, math.radians(15)
# So many pixels of a patch, in evenly spaced columns, are enough to tell.
_BEND_SAMPLES = 50_000

Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Plan:
    """What is asked of every patch."""

    layout: Layout
    floor: Floor
    galactic_cut: float
    stokes: Stokes | None

    @property
    def maps(self) -> bool:
        """Whether the patches keep their images."""
        return self.floor == EVERYTHING


@dataclass(frozen=True, eq=False)
class Task:
    """One patch's own pixels, and all else that its search needs."""

    cell: Cell
    plane: Plane  # in Galactic coordinates
    frame: str
    runs: Runs
    intensity: Pixels
    stokes: list[Pixels]  # Q and U, if they are wanted
    positions: NDArray | None  # Galactic vectors to measure at, in place of the peaks
    layout: Layout
    floor: Floor
    galactic_cut: float
    maps: bool

    @property
    def map_plane(self) -> Plane:
        """`plane` in the map's own frame."""
        return self.plane.rotated(rotation("galactic", self.frame))

    @property
    def least_accepted(self) -> float:
        """The S/N below which a peak is reported only for the sake of the seams."""
        return self.floor.snr / SEAM_SLACK if math.isfinite(self.floor.snr) else -math.inf

    def holds(self, vectors: NDArray, tolerance: float) -> NDArray:
        """Say which Galactic vectors are outside the cut, and within ``tolerance`` of the cell."""
        beyond_cut = abs(vectors[:, 2]) >= math.sin(self.galactic_cut)
        return beyond_cut & (self.cell.depth(vectors) >= -tolerance)


def make_task(
    sky: Sky, cell: Cell, plan: Plan, positions: NDArray | None = None, margin: float | None = None
) -> Task:
    """Copy a cell's pixels, and those around it, out of the map."""
    plane = cell.plane(plan.layout.step, margin or plan.layout.margin)
    runs = plan.layout.gridder.runs(plane.rotated(rotation("galactic", sky.frame)))
    pixels = run_indices(sky.nside, runs, sky.nest)
    stokes = [] if plan.stokes is None else plan.stokes.take(pixels)
    settings = plan.layout, plan.floor, plan.galactic_cut, plan.maps
    return Task(cell, plane, sky.frame, runs, sky.take(pixels), stokes, positions, *settings)


def hide_plane(data: NDArray, footprint: NDArray[np.bool_], task: Task) -> None:
    """Mask the Galactic plane where it lies in a cell's margin and outshines the cell.

    It would lend its noise and its spectrum to the sky beside it. Its own cells search it.
    """
    cell = task.cell
    nearest = max(cell.south, -cell.north) - _KEPT_MARGIN * task.layout.fwhm
    if nearest <= task.galactic_cut or nearest > _WIDEST_PLANE:
        return
    towards = np.sign(cell.lat) * task.plane.heights() < math.sin(nearest)
    lag, step = round(task.layout.model.profile.fwhm), 1 + data.size // _BEND_SAMPLES
    some = np.s_[lag:-lag, ::step]
    bend = abs(data[: -2 * lag, ::step] + data[2 * lag :, ::step] - 2 * data[some])
    outer, inner = (bend[part[some] & ~np.isnan(bend)] for part in (towards, footprint))
    if outer.size and inner.size and np.quantile(outer, 0.9) > _LOUD * np.quantile(inner, 0.9):
        data[towards] = np.nan


def bounds(footprint: NDArray[np.bool_], room: int) -> Box:
    """The box about a footprint, with ``room`` pixels to spare."""
    rows, columns = (
        slice(max(int(used[0]) - room, 0), min(int(used[-1]) + room + 1, footprint.shape[1 - axis]))
        for axis in (1, 0)
        for used in [np.flatnonzero(footprint.any(axis=axis))]
    )
    return rows, columns


def project(task: Task, pixels: Pixels, core: Box) -> Image | None:
    """The flat image of a task's pixels, less their dipole; None if none of them is good."""
    values, variance = pixels
    sample = _sample(values)
    if sample.size == 0:
        return None
    gridder, plane = task.layout.gridder, task.map_plane
    # The grid has single precision, which an offset would use up and an odd unit overflow.
    middle = np.median(sample)
    values, spread = values - middle, float(np.mean(abs(sample - middle), dtype=float)) or 1.0
    extreme = not 1 / _WIDEST_RANGE < spread < _WIDEST_RANGE
    if extreme:
        values /= spread
    data = gridder.image(plane, task.runs, values, _fit_dipole(task, values))
    if np.isnan(values).any() and _is_smooth(values):
        _widen_holes(data, gridder.rim)
    if task.galactic_cut:
        data[abs(task.plane.heights()) < math.sin(task.galactic_cut)] = np.nan
    unit = np.float64(spread) if extreme else np.float32(spread)
    error = None
    if variance is not None:
        pattern = variance / np.median(_sample(variance))
        error = np.sqrt(gridder.mean(plane, task.runs, pattern)) * unit
    return Image(data * unit if extreme else data, None, error, core)


def _is_smooth(values: NDArray) -> bool:
    """Say whether values along rings lack a noise of their own, as those of a smoothed map do."""
    second = np.diff(values, 2)
    fourth = np.diff(second, 2)
    known = np.flatnonzero(~np.isnan(fourth))
    known = known[:: 1 + known.size // _SMOOTHNESS_SAMPLES]
    return bool(
        known.size and np.median(abs(fourth[known])) < _SMOOTH * np.median(abs(second[known]))
    )


def _widen_holes(data: NDArray, rim: int) -> None:
    """Mask the rims of holes. Without noise to hide them, their small errors pass for sources."""
    inside = ndimage.minimum_filter(np.isnan(data), 3)
    data[ndimage.maximum_filter(inside, 2 * rim + 3)] = np.nan


def _sample(values: NDArray) -> NDArray:
    """A few hundred of the values that are not NaN, or what there are."""
    sample = values[:: 1 + values.size // 256]
    sample = values if np.isnan(sample).all() else sample
    return sample[~np.isnan(sample)]


def _fit_dipole(task: Task, values: NDArray) -> Dipole:
    """The patch's monopole and dipole, which the projection would bend into a bowl."""
    good = ~np.isnan(values)
    places = np.arange(0, values.size, 1 + np.count_nonzero(good) // _DIPOLE_SAMPLES)
    places = places[good[places]]
    vectors = run_vectors(task.layout.gridder.nside, task.runs, places)
    kept = abs(vectors @ rotation("galactic", task.frame)[:, 2]) >= math.sin(task.galactic_cut)
    if np.count_nonzero(kept) < _LEAST_DIPOLE_SAMPLES:
        return NO_DIPOLE
    sample, terms = values[places[kept]], np.insert(vectors[kept], 0, 1.0, axis=1)
    used = np.ones(sample.size, bool)
    for _ in range(3):
        weighted = terms.T * used
        fit = np.linalg.lstsq(weighted @ terms, weighted @ sample)[0]
        misfit = abs(sample - terms @ fit)
        used = misfit <= _DIPOLE_CLIP * np.median(misfit)
    return tuple(fit.tolist())
