"""Search one patch of the sphere with the flat engine."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import PEAK, SEAM_TOLERANCE, Background, Floor, Image, Maps, learn, search
from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.gridding import NO_DIPOLE, Dipole
from astropeaks.healpix.geometry.plane import Plane
from astropeaks.healpix.geometry.rings import Runs, run_indices, run_vectors
from astropeaks.healpix.geometry.tiling import Cell
from astropeaks.healpix.layout import Layout
from astropeaks.healpix.maps.sky import Sky

SKY_PEAK = np.dtype(
    [
        *((name, PEAK[name]) for name in ("amplitude", "amplitude_err", "snr", "flags")),
        *((name, "f4") for name in ("nu", "kappa", "epsilon", "roughness")),
        ("position_err", "f4"),  # radians, along each axis
        ("depth", "f4"),  # radians inside the cell
        ("part", "i4"),  # the index of the patch
        ("vector", "f8", 3),  # Galactic
    ]
)

# So many pixels fit a dipole to a fiftieth of their noise. Those that miss it by this many median
# misfits, which is 4σ, are sources.
_DIPOLE_SAMPLES, _DIPOLE_CLIP = 2500, 6.0
# With fewer, the fit would follow a source.
_LEAST_DIPOLE_SAMPLES = 100
# Values within this factor of 1 leave single precision room for the brightest source.
_WIDEST_RANGE = 1e15
# Beside a loud plane a cell keeps this many FWHM of margin, which completes a source on its edge.
_KEPT_MARGIN = 1.5
# The plane is loud if it bends this many times as much as the cell, and ends by this latitude.
_LOUD, _WIDEST_PLANE = 2.0, math.radians(15)

Box = tuple[slice, slice]


@dataclass(frozen=True, eq=False)
class Task:
    """One patch's own pixels, and all else that its search needs."""

    cell: Cell
    plane: Plane  # in Galactic coordinates
    frame: str
    runs: Runs
    values: np.ndarray
    variance: np.ndarray | None
    layout: Layout
    floor: Floor
    galactic_cut: float
    maps: bool


@dataclass(frozen=True, eq=False)
class Patch:
    """What one cell holds.

    Attributes
    ----------
    peaks, troughs : ndarray of dtype SKY_PEAK
        With amplitudes as they are in the beam, before any pixel window.
    area, solid_angle : float
        The good part of the cell, in flat pixels and in steradians.
    maps : Maps or None
        Of the box ``core`` of ``plane``, in the same terms as the amplitudes.
    """

    cell: Cell
    plane: Plane
    core: Box
    peaks: NDArray
    troughs: NDArray
    area: float
    solid_angle: float
    background: Background
    maps: Maps | None


def make_task(
    sky: Sky, cell: Cell, layout: Layout, floor: Floor, galactic_cut: float, maps: bool
) -> Task:
    """Copy a cell's pixels, and those around it, out of the map."""
    plane = cell.plane(layout.step, layout.margin)
    runs = layout.gridder.runs(plane.rotated(rotation("galactic", sky.frame)))
    values, variance = sky.take(run_indices(sky.nside, runs, sky.nest))
    return Task(cell, plane, sky.frame, runs, values, variance, layout, floor, galactic_cut, maps)


def search_patch(task: Task) -> Patch | None:
    """Find the peaks of a task's cell; None if it has no good pixel."""
    plane, layout = task.plane, task.layout
    footprint = task.cell.footprint(plane)
    core = _bounds(footprint)
    image = _project(task, core)
    if image is None:
        return None
    _hide_plane(image.data, footprint, task)
    good = np.isfinite(image.data[core])
    owned = good & footprint[core]
    if not owned.any():
        return None
    background = learn(image, layout.model)
    secant = plane.secants()
    # The matched filter's noise grows with its response, so this evens out both.
    # Beyond the cell's corners the stretch is too great for the law that it follows.
    corner = secant[footprint].max()
    image.data[...] /= layout.response(background.filter.kernel, np.minimum(secant, corner))
    found = search(image, layout.model, task.floor, background=background, maps=task.maps)
    # The engine may set aside more pixels than were masked.
    share = found.area / np.count_nonzero(good)
    secant = secant[core]
    return Patch(
        task.cell,
        plane,
        core,
        _on_sky(found.peaks, task, SEAM_TOLERANCE * layout.fwhm),
        _on_sky(found.troughs, task, 0.0),
        share * np.count_nonzero(owned),
        share * plane.step**2 * float((owned / (secant * secant * secant)).sum(dtype=float)),
        found.background,
        found.maps,
    )


def _hide_plane(data: NDArray, footprint: NDArray[np.bool_], task: Task) -> None:
    """Mask the Galactic plane where it lies in a cell's margin and outshines the cell.

    It would lend its noise and its spectrum to the sky beside it. Its own cells search it.
    """
    cell = task.cell
    nearest = max(cell.south, -cell.north) - _KEPT_MARGIN * task.layout.fwhm
    if nearest <= task.galactic_cut or nearest > _WIDEST_PLANE:
        return
    towards = np.sign(cell.lat) * task.plane.heights() < math.sin(nearest)
    bend = np.full(data.shape, np.nan, data.dtype)
    lag = round(task.layout.model.profile.fwhm)
    bend[lag:-lag] = abs(data[: -2 * lag] + data[2 * lag :] - 2 * data[lag:-lag])
    outer, inner = (bend[part & ~np.isnan(bend)] for part in (towards, footprint))
    if outer.size and inner.size and np.quantile(outer, 0.9) > _LOUD * np.quantile(inner, 0.9):
        data[towards] = np.nan


def _bounds(footprint: NDArray[np.bool_]) -> Box:
    """The box about a footprint, with room for all that its pixels interpolate from."""
    rows, columns = (
        slice(max(int(used[0]) - 2, 0), min(int(used[-1]) + 3, footprint.shape[1 - axis]))
        for axis in (1, 0)
        for used in [np.flatnonzero(footprint.any(axis=axis))]
    )
    return rows, columns


def _project(task: Task, core: Box) -> Image | None:
    sample = _sample(task.values)
    if sample.size == 0:
        return None
    gridder, plane = task.layout.gridder, task.plane.rotated(rotation("galactic", task.frame))
    # The grid has single precision, which an offset would use up and an odd unit overflow.
    middle = np.median(sample)
    values, spread = task.values - middle, float(np.mean(abs(sample - middle), dtype=float)) or 1.0
    extreme = not 1 / _WIDEST_RANGE < spread < _WIDEST_RANGE
    if extreme:
        values /= spread
    data = gridder.image(plane, task.runs, values, _fit_dipole(task, values))
    if task.galactic_cut:
        data[abs(task.plane.heights()) < math.sin(task.galactic_cut)] = np.nan
    unit = np.float64(spread) if extreme else np.float32(spread)
    error = None
    if task.variance is not None:
        pattern = task.variance / np.median(_sample(task.variance))
        error = np.sqrt(gridder.mean(plane, task.runs, pattern)) * unit
    return Image(data * unit if extreme else data, None, error, core)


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
        fit = np.linalg.lstsq(terms[used], sample[used])[0]
        misfit = abs(sample - terms @ fit)
        used = misfit <= _DIPOLE_CLIP * np.median(misfit)
    return tuple(fit.tolist())


def _on_sky(peaks: NDArray, task: Task, tolerance: float) -> NDArray:
    """The peaks in the cell, or within ``tolerance`` of it, freed of the projection."""
    vectors = task.plane.to_sky(peaks["x"], peaks["y"])
    depth = task.cell.depth(vectors)
    kept = (depth >= -tolerance) & (abs(vectors[:, 2]) >= math.sin(task.galactic_cut))
    peaks, result = peaks.compress(kept), np.zeros(np.count_nonzero(kept), SKY_PEAK)
    secant = task.plane.secant(peaks["x"], peaks["y"])
    for name in set(SKY_PEAK.names or ()) & set(PEAK.names or ()):
        result[name] = peaks[name]
    pixels = np.hypot(peaks["x_err"], peaks["y_err"]) / math.sqrt(2)
    result["position_err"] = pixels * task.plane.step / secant**1.5
    result["vector"], result["depth"] = vectors[kept], depth[kept]
    return result
