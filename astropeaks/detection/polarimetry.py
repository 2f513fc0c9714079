"""Measure the Q and U of a flat image at the sources of its intensity."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from astropeaks.detection.forced import measure_at
from astropeaks.detection.observation import Observation
from astropeaks.detection.stokes import polarization_columns
from astropeaks.detection.tiles import Region, tiles_of, widened
from astropeaks.engine import Calibration, Floor, Image, learn, search
from astropeaks.numerics.parallel import Spread

# Sources this many FWHM beyond a tile's core are taken from their neighbours in it.
_NEIGHBOURS = 2.0


@dataclass(frozen=True)
class _Task:
    image: Image
    calibration: Calibration
    places: NDArray  # rows of x and y in the image
    neighbours: NDArray


def stokes_columns(
    observation: Observation,
    regions: list[Region],
    peaks: NDArray,
    flux: tuple[Any, u.UnitBase | None],
    spread: Spread,
) -> dict[str, Any]:
    """Return the columns from ``q_flux`` on; `flux` is that of each peak's unit amplitude."""
    places = np.column_stack([peaks["x"], peaks["y"]])
    sums = np.array([_measure(p.image, regions, places, spread) for p in observation.stokes])
    factors = np.array([plane.factor for plane in observation.stokes])[:, None]
    scale = flux[0] / peaks["area"] * factors
    return polarization_columns(sums[:, 0] * scale, sums[:, 1] * abs(scale), flux[1])


def _measure(plane: Image, regions: list[Region], places: NDArray, spread: Spread) -> NDArray:
    """Return the sums over the pixels of sources at `places`, and their errors."""
    result = np.full((2, len(places)), np.nan)
    for region in regions:
        if not region.holds(places).any():
            continue
        image = replace(plane.cut(region.box), origin=(0, 0), core=region.image.core)
        # Q and U have sources of either sign, and the noise of I only as a pattern.
        model = replace(region.calibration.model, learning="nothing", sign=0, rivals=False)
        model = replace(model, relative_error=True, photon_variance=0.0, gain=None, spectrum=None)
        own = replace(region, image=image, calibration=learn(image, model).for_parts())
        tiles = [tile for tile in tiles_of(own) if tile.holds(places).any()]
        tasks = (_task(tile, places) for tile in tiles)
        for tile, values in zip(tiles, spread.map(_run, tasks, len(tiles), "tile"), strict=True):
            result[:, tile.holds(places)] = values
    return result


def _task(tile: Region, places: NDArray) -> _Task:
    image, room = tile.image, int(np.ceil(_NEIGHBOURS * tile.calibration.model.profile.widths[0]))
    assert image.core is not None
    core = widened(image.core, room, image.data.shape)
    local = places - [tile.box[1].start, tile.box[0].start]
    ends = np.array([[side.start, side.stop] for side in core[::-1]]).T - 0.5
    near = np.all((local >= ends[0]) & (local < ends[1]), axis=1)
    return _Task(
        replace(image, core=core), tile.calibration, local[tile.holds(places)], local[near]
    )


def _run(task: _Task) -> NDArray:
    image, model, kernel = task.image, task.calibration.model, task.calibration.filter.kernel
    maps = search(image, model, Floor(), calibration=task.calibration, maps=True).maps
    assert maps is not None
    assert image.core is not None
    corner = [image.core[1].start, image.core[0].start]
    read = measure_at(maps, kernel, model.profile, task.places - corner, task.neighbours - corner)
    response = np.ones(len(task.places))
    if model.variation is not None:
        response += model.variation.filtered(kernel, *(task.places + image.origin[::-1]).T)
    return np.array(read) * model.profile.area / response
