"""Search one patch of the sphere with the flat engine."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import (
    SEAM_TOLERANCE,
    SOURCE_LEVEL,
    Calibration,
    Findings,
    Floor,
    Image,
    Maps,
    learn,
    learn_without_fit,
    search,
)
from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.plane import Plane
from astropeaks.healpix.geometry.tiling import Cell
from astropeaks.healpix.layout import Layout
from astropeaks.healpix.measures.phase import PixelPhase, pixel_phase, with_phase
from astropeaks.healpix.measures.photometry import measure_light
from astropeaks.healpix.measures.polarization import axis_angles, is_polar, on_patch_axis
from astropeaks.healpix.measures.records import light_on_sky, on_sky
from astropeaks.healpix.projection import Box, Task, bounds, hide_plane, project
from astropeaks.survey.positions import measure_at_peaks, places_of

# Sources this many FWHM beyond the cell are wanted too, to be taken from their neighbours in it.
NEIGHBOURS = 2.0
# A fit says nothing of a peak below this S/N, and such peaks are too many to fit in vain.
_LEAST_FITTED = 3.0
# A patch this many FWHM wide has enough segments without a bright source to show its spectrum.
# Taking the sources out first would change the S/N by under a thousandth, for a fifth more time.
_LARGE_PATCH = 130.0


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
    calibration: Calibration
    maps: Maps | None


def search_patch(task: Task) -> Patch | None:
    """Find the peaks of a task's cell, or measure its positions; None if it has no good pixel."""
    plane, layout = task.plane, task.layout
    footprint = task.cell.footprint(plane)
    core = bounds(footprint, math.ceil(NEIGHBOURS * layout.model.profile.fwhm))
    image = project(task, task.intensity, core)
    if image is None:
        return None
    hide_plane(image.data, footprint, task)
    good = np.isfinite(image.data[core])
    owned = good & footprint[core]
    if not owned.any():
        return None
    calibration = _learn_and_level(image, footprint, task)
    is_given = task.positions is not None
    found = search(
        image, layout.model, task.floor, calibration=calibration, maps=task.maps, keep_fit=is_given
    )
    # Whatever the floor, these are reported, so no measurement depends on it.
    plain_snr = found.peaks["snr"] * np.minimum(found.peaks["roughness"], 1)
    sources = found.peaks.compress(plain_snr >= SOURCE_LEVEL)
    if task.positions is None:
        peaks = _owned(found.peaks, task, SEAM_TOLERANCE * layout.fwhm)
    else:
        peaks = _at_places(np.column_stack(plane.to_pixel(task.positions)), found, layout)
    phase = pixel_phase(layout, task.map_plane, calibration.filter)
    records = _records(peaks, task, phase)
    _add_light(records, peaks, sources, image, calibration, task)
    if task.stokes:
        _add_polarization(records, peaks, image, footprint, task)
    # The engine may set aside more pixels than were masked.
    share = found.area / np.count_nonzero(good)
    secant = plane.secants(core)
    return Patch(
        task.cell,
        plane,
        core,
        records,
        _records(_owned(found.troughs, task, 0.0), task, phase),
        share * np.count_nonzero(owned),
        share * plane.step**2 * float((owned / (secant * secant * secant)).sum(dtype=float)),
        found.calibration,
        with_phase(found.maps, phase) if found.maps and task.maps else None,
    )


def _learn_and_level(image: Image, footprint: NDArray[np.bool_], task: Task) -> Calibration:
    """Learn an image's background, and divide the image by its filter's response to a source."""
    model, secant = task.layout.model, task.plane.levelled_secants(footprint)
    is_large = np.count_nonzero(np.isfinite(image.data)) > (_LARGE_PATCH * model.profile.fwhm) ** 2
    calibration = (learn_without_fit if is_large else learn)(image, model)
    # The matched filter's noise grows with its response, so this evens out both.
    image.data[...] /= task.layout.response(calibration.filter.kernel, secant)
    return calibration


def _owned(peaks: NDArray, task: Task, tolerance: float) -> NDArray:
    """The engine's peaks in the cell, or within ``tolerance`` of it."""
    return peaks.compress(task.holds(task.plane.to_sky(peaks["x"], peaks["y"]), tolerance))


def _records(peaks: NDArray, task: Task, phase: PixelPhase) -> NDArray:
    if task.positions is None:
        phase.correct(peaks := peaks.copy())
    records = on_sky(peaks, task.plane, phase.flux_scatter)
    records["depth"] = task.cell.depth(records["vector"])
    return records


def _at_places(places: NDArray, found: Findings, layout: Layout) -> NDArray:
    """The fluxes at rows of x and y, where no peak was sought."""
    assert found.measure is not None
    peaks = found.measure(places)
    peaks["snr"] = peaks["nu"] = layout.model.polarity * peaks["amplitude"] / peaks["amplitude_err"]
    peaks["x_err"] = peaks["y_err"] = peaks["kappa"] = peaks["epsilon"] = np.nan
    return peaks


def _add_light(
    records: NDArray,
    peaks: NDArray,
    sources: NDArray,
    image: Image,
    calibration: Calibration,
    task: Task,
) -> None:
    least = max(_LEAST_FITTED, task.least_accepted) if task.positions is None else -np.inf
    wanted, layout, filter_ = peaks["snr"] > least - 1e-6, task.layout, calibration.filter
    peaks, plane = peaks.compress(wanted), task.map_plane
    light = measure_light(image.data, layout.model.profile, filter_, peaks, sources)
    fields = light_on_sky(light, peaks, plane, layout, filter_.kernel)
    for name, values in fields.items():
        fittable = name.startswith("aperture") | (abs(peaks["snr"]) > _LEAST_FITTED)
        records[name][wanted] = np.where(fittable, values, np.nan)


def _add_polarization(
    records: NDArray,
    peaks: NDArray,
    intensity: Image,
    footprint: NDArray[np.bool_],
    task: Task,
) -> None:
    task = replace(task, layout=task.layout.seeking(0))  # Q and U have sources of either sign
    layout, turn, core = task.layout, rotation("galactic", task.frame), intensity.core
    assert core is not None
    centre, places = turn @ task.plane.axes[2], places_of(peaks)
    is_source = (peaks["snr"] >= SOURCE_LEVEL) | (task.positions is not None)
    records["turn"], turned = 0.0, task.stokes
    if is_polar(centre, math.acos(1 / task.plane.secants()[footprint].max()), layout.fwhm):
        records["turn"] = axis_angles(centre, records["vector"] @ turn.T)
        turned = on_patch_axis(layout.gridder.nside, task.runs, centre, task.stokes)
    for name, pixels in zip("qu", turned, strict=True):
        image = project(task, pixels, core) if len(peaks) else None
        if image is None:
            continue
        image.data[np.isnan(intensity.data)] = np.nan
        if np.isfinite(image.data[core]).any():
            calibration = _learn_and_level(image, footprint, task)
            found = search(
                image, layout.model, Floor(), calibration=calibration, maps=True, keep_fit=True
            )
            held = measure_at_peaks(found, places, is_source, (core[1].start, core[0].start))
            for end in ("", "_err"):
                records[name + end] = held["amplitude" + end] / peaks["amplitude_err"]
