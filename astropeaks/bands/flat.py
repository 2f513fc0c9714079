"""Bands that are flat images on one grid: each tile is a part."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.band import Band, about, is_path
from astropeaks.bands.parts import search_part
from astropeaks.bands.plan import Given, Images, Part, PartResult, Plan, source_of
from astropeaks.bands.seds import Passband
from astropeaks.bands.views import Layer
from astropeaks.detection.beam import resolve_beam
from astropeaks.detection.claims.verdicts import questioned, with_checked_gain
from astropeaks.detection.finder import NeymanPearsonFinder
from astropeaks.detection.flux import flux_scale, gigahertz
from astropeaks.detection.measuring import as_places
from astropeaks.detection.observation import Observation, unpack
from astropeaks.detection.selection import good_pixels, sky_column
from astropeaks.detection.stretch import pixel_side, warn_if_stretched
from astropeaks.detection.suspect import suspect_flags
from astropeaks.detection.tiles import Region, Search, in_pixel_order, tiles_of, within
from astropeaks.engine import (
    PEAK,
    SEAM_TOLERANCE,
    Calibration,
    Criterion,
    Floor,
    Maps,
    Model,
    learn,
)
from astropeaks.filters.extended import ExtendedProfile
from astropeaks.filters.profiles import Profile
from astropeaks.healpix.arguments import CRITERIA
from astropeaks.io.images import read_image
from astropeaks.io.units import parse_unit
from astropeaks.numerics.parallel import Spread
from astropeaks.survey.candidates import Candidates
from astropeaks.survey.seams import floor_for

# Grids that differ by this many pixels cost the narrowest sources 2% of their S/N.
_SAME_GRID = 0.3
# The combined source is drawn as finely as the narrowest band's and as far as the widest's, which
# takes a gigabyte at this ratio of their widths.
_MOST_WIDTH_RATIO = 200


class ImageBands:
    """Images, and what each has told of its PSF. `points` says whether stars are sought."""

    def __init__(self, bands: dict[str, Band], mask: Any, *, points: bool) -> None:
        observations, self.notes = dict[str, Observation](), dict[str, list[str]]()
        for name, band in bands.items():
            with about(name):
                observations[name], self.notes[name] = _read(band, mask)
        _check_grids(observations)
        self.observations = list(observations.values())
        placed = next((one for one in self.observations if one.wcs), self.observations[0])
        self.wcs, self.pixel = placed.wcs, pixel_side(placed.wcs, placed.image.data.shape)
        self.calibrations, self.passbands, self.peaks = list[Calibration](), [], list[float]()
        models = _models(bands, [replace(one, wcs=self.wcs) for one in self.observations], points)
        for (name, band), observation in zip(bands.items(), self.observations, strict=True):
            with about(name):
                calibration = _learn(observation, models[name])
                area = calibration.model.profile.area
                flux, unit = _flux_of_sum(band, observation, area, self.pixel, self.notes[name])
            frequency = None if band.frequency is None else gigahertz(band.frequency)
            self.calibrations.append(calibration)
            self.passbands.append(Passband(name, frequency, unit))
            self.peaks.append(1 / (flux * area))
        profile = self.calibrations[0].model.profile
        self.model = Model(profile, relative_error=True, photometry=False)

    def radius_of(self, profile: ExtendedProfile) -> float:
        """Return a profile's size in pixels."""
        return profile.pixels(self.pixel)

    def criterion(self, **keywords: Any) -> Criterion:
        """Return the criterion of the one keyword that is given."""
        if "threshold" in keywords:
            raise TypeError(f"threshold is for one band; give one of {', '.join(CRITERIA)}")
        if isinstance(density := keywords.get("spurious_density"), u.Quantity):
            raise TypeError(f"for images, spurious_density is a number per pixel, not {density}")
        return Criterion.choose(**keywords)

    def recorded(self, settings: dict[str, Any], criterion: Criterion) -> dict[str, Any]:
        """Return a finder's settings with another criterion."""
        return settings | dict.fromkeys(CRITERIA) | {criterion.name: criterion.value}

    def floor(self, criterion: Criterion) -> Floor:
        """Return how faint a peak the parts must report."""
        return floor_for(criterion, max(map(good_pixels, self.observations)))

    def points_of(self, positions: Any) -> NDArray:
        """Return the `point` of each position that a user gave."""
        return np.pad(as_places(positions, self.wcs), [(0, 0), (0, 1)])

    def holds(self, points: NDArray) -> NDArray:
        """Say which points lie on the images."""
        size = np.array(self.observations[0].image.data.shape[::-1])
        return np.all((points[:, :2] >= -0.5) & (points[:, :2] < size - 0.5), axis=1)

    def search(self, plan: Plan, spread: Spread, points: NDArray | None) -> list[PartResult]:
        """Search each tile, or measure at points. A `point` is x and y in the whole image."""
        widest = replace(
            self.calibrations[0], model=plan.widest([c.model for c in self.calibrations])
        )
        tiles = tiles_of(replace(self._whole(), calibration=widest))
        learned = [b if len(tiles) == 1 else b.for_parts() for b in self.calibrations]
        bands = list(zip(self.observations, self.peaks, learned, strict=True))
        wanted = [(tile, None if points is None else self._given(tile, points)) for tile in tiles]
        wanted = [
            (t, given) for t, given in wanted if given is None or np.any(given.positions >= 0)
        ]
        self._cores = [tile.core for tile, _ in wanted]

        def task(tile: Region, given: Given | None) -> _Task:
            layers = [
                Layer(o.image.cut(tile.box, tile.image.core), c.model, p, c) for o, p, c in bands
            ]
            return _Task(layers, tile, plan, given)

        tasks = (task(*one) for one in wanted)
        return [
            p.changed(self._flagged) for p in spread.map(_search_tile, tasks, len(wanted), "tile")
        ]

    def _given(self, tile: Region, points: NDArray) -> Given:
        rows = np.flatnonzero(self.holds(points))
        rows = rows[replace(tile, core=tile.box).holds(points[rows])]
        corner = [tile.box[1].start, tile.box[0].start]
        return Given(points[rows, :2] - corner, np.where(tile.holds(points[rows]), rows, -1))

    def _flagged(self, rows: NDArray) -> NDArray:
        """Flag the peaks that are on suspect pixels in any band."""
        for observation, width in zip(self.observations, self.widths(), strict=True):
            rows["flags"] |= suspect_flags(observation, rows, width["fwhm"])
        return rows

    def source(self, plan: Plan, band: int) -> tuple[Profile, float]:
        """Return the first template's source in a band, and its amplitude for a unit of flux."""
        point = self.calibrations[band].model.profile
        source = source_of(point, plan.sizes[0])
        return source, float(self.peaks[band] * point.area / source.area)

    def mosaic(self, found: Candidates, parts: list[PartResult], peak: float) -> Search:
        """Return the search with its tiles' images, in which a unit of flux has this `peak`."""
        kept = [part.images.scaled(peak) for part in parts if part.images is not None]
        maps = Maps(*(self._pasted(parts, attrgetter(f"maps.{name}")) for name in Maps._fields))
        beaten = np.concatenate([np.zeros(0, PEAK), *(images.beaten for images in kept)])
        typical = kept[len(kept) // 2].calibration if kept else self.calibrations[0]
        regions, nothing = [replace(self._whole(), calibration=typical)], found.peaks[:0]
        return Search(
            found.peaks, nothing, found.troughs, beaten, found.survey, typical, maps, regions
        )

    def _whole(self) -> Region:
        image = self.observations[0].image
        box = slice(0, image.data.shape[0]), slice(0, image.data.shape[1])
        return Region(image, box, box, self.calibrations[0])

    def subtracted(self, parts: list[PartResult], band: int) -> NDArray:
        """Return a band without its sky and its sources."""
        return self._pasted(parts, lambda images: images.subtracted.get(band, np.nan))

    def _pasted(self, parts: list[PartResult], choose: Callable[[Images], Any]) -> NDArray:
        whole = np.full(self.observations[0].image.data.shape, np.nan, np.float32)
        for part, core in zip(parts, self._cores, strict=True):
            if part.images is not None:
                whole[core] = choose(part.images)
        return whole

    def order(self, rows: NDArray) -> NDArray:
        """Return the order of a catalogue: that of the pixels."""
        return in_pixel_order(rows["x"], rows["y"])

    def positions(self, rows: NDArray, named: bool) -> dict[str, Any]:
        """Return the columns that say where the sources are."""
        columns = {f"{a}_centroid{e}": np.array(rows[a + e]) for e in ("", "_err") for a in "xy"}
        return columns | sky_column(self.wcs, rows)

    def area(self, pixels: float) -> float:
        """Return the area of some pixels, as catalogues of images state it."""
        return pixels

    def meta(self, area: float) -> dict[str, Any]:
        """Return what a catalogue records of the images, of which `area` pixels were searched."""
        return {"area": area, "fwhm": max(width["fwhm"] for width in self.widths())}

    def widths(self) -> list[dict[str, float]]:
        """Return what a catalogue records of each band's PSF."""
        return [{"fwhm": calibration.model.profile.fwhm} for calibration in self.calibrations]


def _read(band: Band, shared_mask: Any) -> tuple[Observation, list[str]]:
    data = read_image(band.data, hdu=band.hdu) if is_path(band.data) else band.data
    own, shared = (
        read_image(mask, companions=False).data if is_path(mask) else mask
        for mask in (band.mask, shared_mask)
    )
    observation = questioned(unpack(data, own, band.error, None).without(shared))
    return observation, [*getattr(data, "notes", ()), *observation.notes]


def _check_grids(observations: dict[str, Observation]) -> None:
    advice = "the bands must share a grid, which the package reproject can give them"
    (first, shape), *others = ((name, o.image.data.shape) for name, o in observations.items())
    for name, other in others:
        if other != shape:
            raise ValueError(f"band {first} has shape {shape} and band {name} {other}; {advice}")
    y, x = (axis.ravel() for axis in np.meshgrid(*(np.linspace(0, n - 1, 5) for n in shape)))
    placed = [(name, one.wcs) for name, one in observations.items() if one.wcs is not None]
    for name, wcs in placed[1:]:
        there, here = (
            placed[0][1].world_to_pixel(w.pixel_to_world(x, y)) for w in (wcs, placed[0][1])
        )
        offsets = np.hypot(*np.subtract(there, here))[np.isfinite(here[0])]
        if not (offset := offsets.max(initial=0)) <= _SAME_GRID:
            apart = f"{offset:.3g} pixels" if np.isfinite(offset) else "far"
            raise ValueError(f"the WCS puts band {name} {apart} from band {placed[0][0]}; {advice}")


def _models(
    bands: dict[str, Band], observations: list[Observation], points: bool
) -> dict[str, Model]:
    """Return each band's first model, and refuse widths that cannot be combined."""
    models = {}
    for (name, band), observation in zip(bands.items(), observations, strict=True):
        with about(name):
            models[name] = _model(band, observation, points)
    narrow = min(models, key=lambda name: models[name].profile.widths[1])
    wide = max(models, key=lambda name: models[name].profile.widths[0])
    least, most = models[narrow].profile.widths[1], models[wide].profile.widths[0]
    if most > _MOST_WIDTH_RATIO * least and narrow != wide:
        raise ValueError(
            f"fwhm must differ by at most a factor of {_MOST_WIDTH_RATIO} between bands, but is "
            f"{least:.3g} pixels in band {narrow} and {most:.3g} in band {wide}"
        )
    return models


def _model(band: Band, observation: Observation, points: bool) -> Model:
    settings = NeymanPearsonFinder(fwhm=band.fwhm, psf=band.psf, frequency=band.frequency)._settings
    beam = resolve_beam(settings, observation)
    warn_if_stretched(beam.on_sky, observation.image.data.shape, "MultiBandFinder")
    # Extended sources would pass for the stars that tell the PSF.
    return beam.model if points else replace(beam.model, learning="nothing")


def _learn(observation: Observation, model: Model) -> Calibration:
    calibration = learn(observation.image, model)
    again = with_checked_gain(observation, calibration, None)[1]
    return learn(observation.image, replace(model, gain=None)) if again else calibration


def _flux_of_sum(
    band: Band, observation: Observation, area: float, pixel: float | None, notes: list[str]
) -> tuple[float, u.UnitBase | None]:
    """Return the flux of a source whose pixels sum to 1, in Jy if it is a known brightness."""
    unit = observation.unit
    if unit is not None and u.beam in getattr(unit, "bases", ()):
        return 1 / area, unit * u.beam
    if unit is None or not unit.is_equivalent((u.Jy / u.sr, u.K)):
        return 1.0, unit
    frequency = None if band.frequency is None else gigahertz(band.frequency)
    scale = flux_scale(
        unit, band.temperature or parse_unit(observation.header.get("BUNIT"))[1], frequency, np.nan
    )
    notes.extend(scale.notes)
    flux = scale.per_steradian / u.sr if pixel is None else scale.per_steradian * pixel**2
    return float(flux.value), flux.unit


@dataclass(frozen=True, eq=False)
class _Task:
    layers: list[Layer]
    tile: Region
    plan: Plan
    given: Given | None


def _search_tile(task: _Task) -> PartResult:
    tile = task.tile
    core = within(tile.core, tile.box)
    shares = np.zeros(task.layers[0].image.data.shape, np.float32)
    shares[core] = 1
    result = search_part(Part(task.layers, core, shares, task.given), task.plan)

    def placed(rows: NDArray) -> NDArray:
        rows["x"] += tile.box[1].start
        rows["y"] += tile.box[0].start
        rows["point"] = np.column_stack([rows["x"], rows["y"], np.zeros(len(rows))])
        depth = tile.depth(rows["x"], rows["y"])
        rows["depth"] = np.minimum(rows["depth"], depth)
        return rows.compress(depth >= -SEAM_TOLERANCE * tile.calibration.model.profile.fwhm)

    if result.images is not None:
        result.images.beaten["x"] += tile.box[1].start
        result.images.beaten["y"] += tile.box[0].start
    return result.changed(placed)
