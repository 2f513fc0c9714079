"""Measure an image at given positions, which are held."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.lib.recfunctions import append_fields
from numpy.typing import NDArray

from astropeaks.detection.beam import Beam
from astropeaks.detection.observation import Observation
from astropeaks.detection.settings import Settings
from astropeaks.detection.stretch import learn_regions, pixel_side
from astropeaks.detection.tiles import Region, Search, tiles_of
from astropeaks.engine import Calibration, Flag, Image, Survey, learn, measure, unmeasured
from astropeaks.filters.extended import convolved
from astropeaks.io.coordinates import to_pixels
from astropeaks.numerics.parallel import Spread


@dataclass(frozen=True)
class _Task:
    image: Image
    calibration: Calibration
    places: NDArray


def as_places(positions: Any, wcs: Any) -> NDArray:
    """Return pixels, a SkyCoord or a catalogue as rows of x and y."""
    if isinstance(positions, Table):
        if not {"x_centroid", "y_centroid"} <= set(positions.colnames):
            raise ValueError("a table of positions needs the columns x_centroid and y_centroid")
        positions = np.ma.column_stack([positions["x_centroid"], positions["y_centroid"]])
    if isinstance(positions, SkyCoord):
        if wcs is None:
            raise ValueError("positions are on the sky, but the image has no celestial WCS")
        if not positions.size:
            return np.zeros((0, 2))
        return to_pixels(positions.reshape(-1), wcs)
    if isinstance(positions, u.Quantity):
        if positions.unit not in (u.pix, u.dimensionless_unscaled):
            raise u.UnitsError(f"positions must be pixels or a SkyCoord, not in '{positions.unit}'")
        positions = positions.value
    expected = "positions must be a SkyCoord, or x and y in pixels with the shape (n, 2)"
    try:
        places: NDArray = np.ma.filled(np.ma.array(positions, float, ndmin=2), np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, not this {type(positions).__name__}") from None
    if places.size and places.shape[1:] != (2,):
        raise ValueError(f"{expected}, not {places.shape}")
    return np.array(places).reshape(-1, 2)


def measure_image(
    settings: Settings, observation: Observation, beam: Beam, places: NDArray
) -> Search:
    """Return a search whose peaks are the measurements at rows of x and y."""
    regions = _regions(settings, observation, beam)
    peaks, typical = measure_regions(regions, places, settings.spread()), regions[len(regions) // 2]
    if settings.profiles:
        peaks = append_fields(peaks, "template", np.zeros(len(peaks), "i4"), usemask=False)
    share, calibration = observation.pixels(observation.sparse)[1].mean(), typical.calibration
    areas = [int(share * math.prod(s.stop - s.start for s in region.core)) for region in regions]
    statistics = [region.calibration.filter.statistics for region in regions]
    survey = Survey(statistics, areas, 0, calibration.skewness, calibration.model.both_signs)
    return Search(peaks, peaks[:0], peaks[:0], peaks[:0], survey, calibration, None, regions)


def _regions(settings: Settings, observation: Observation, beam: Beam) -> list[Region]:
    image, kept, model = observation.image, settings.calibration, beam.model
    if len(settings.profiles) > 1:
        raise ValueError(f"measure takes one profile, not {len(settings.profiles)}")
    if settings.profiles:
        one, psf = settings.profiles[0], (kept.calibration.model if kept else model).profile
        profile = convolved(psf, one, one.pixels(pixel_side(observation.wcs, image.data.shape)))
        model, kept = replace(model, profile=profile, variation=None, learning="nothing"), None
    elif beam.on_sky is not None:
        return learn_regions(image, beam.on_sky, model, settings.spread())
    whole = slice(0, image.data.shape[0]), slice(0, image.data.shape[1])
    return [
        Region(image, whole, whole, kept.applied_to(image, model) if kept else learn(image, model))
    ]


def measure_regions(regions: list[Region], places: NDArray, spread: Spread) -> NDArray:
    """Return a peak for each row of x and y, from the tile that holds it."""
    peaks = unmeasured(places, Flag.FORCED | Flag.OUTSIDE, regions[0].calibration.model)
    known = np.clip(np.nan_to_num(places, nan=-1e9), -1e9, 1e9)
    tiles = [tile for region in regions for tile in tiles_of(region) if tile.holds(known).any()]
    corners = [np.array([tile.box[1].start, tile.box[0].start]) for tile in tiles]
    # The places in a tile's margin are neighbours of those in its core.
    near = [np.flatnonzero(replace(tile, core=tile.box).holds(known)) for tile in tiles]
    parts = list(zip(tiles, corners, near, strict=True))
    tasks = (_Task(t.image, t.calibration, places[rows] - corner) for t, corner, rows in parts)
    for (tile, _, rows), found in zip(
        parts, spread.map(_run, tasks, len(tiles), "tile"), strict=True
    ):
        own = tile.holds(places[rows])
        peaks[rows[own]] = found[own]
    peaks["x"], peaks["y"] = places.T
    return peaks


def _run(task: _Task) -> NDArray:
    return measure(task.image, task.calibration, task.places)
