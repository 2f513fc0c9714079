"""Bands that are HEALPix maps: each cell of the sphere is a part, with them all on its plane."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.band import Band, about, is_path
from astropeaks.bands.parts import search_part
from astropeaks.bands.plan import Given, Part, PartResult, Plan
from astropeaks.bands.seds import PLANCK_SZ, Passband
from astropeaks.bands.views import Layer
from astropeaks.engine import SEAM_TOLERANCE, Criterion, Filter, Floor, Model, margin
from astropeaks.filters.extended import ExtendedProfile
from astropeaks.healpix import projection
from astropeaks.healpix.arguments import choose_criterion, latitude_cut, with_criterion
from astropeaks.healpix.catalog import sky_meta
from astropeaks.healpix.geometry.frames import given_vectors, rotation, source_names, to_coordinates
from astropeaks.healpix.geometry.plane import Plane
from astropeaks.healpix.geometry.tiling import Cell, Tiling
from astropeaks.healpix.instrument.identify import Instrument, identify
from astropeaks.healpix.instrument.planck import channel_at, channel_of
from astropeaks.healpix.layout import lay_out, warn_if_coarse
from astropeaks.healpix.maps.masks import excluded_pixels
from astropeaks.healpix.maps.ordering import warn_if_misordered
from astropeaks.healpix.maps.sky import Sky, as_sky
from astropeaks.healpix.measures.phase import NO_PHASE, PixelPhase, pixel_phase
from astropeaks.healpix.patches import NEIGHBOURS, Patch
from astropeaks.healpix.search import SkySearch, are_unmasked, have_data, sky_floor
from astropeaks.io.maps import read_map
from astropeaks.numerics.parallel import Spread
from astropeaks.survey.candidates import Candidates
from astropeaks.survey.positions import places_of

# The widest beam spans at most this many flat pixels, even if the narrowest is then blurred.
_MOST_SAMPLING = 40.0
# Bands on different pixels have no common phase to allow for. Their false rate holds from this
# many pixels to a beam.
_WELL_SAMPLED = 1.5


class SkyBands:
    """Maps, and the flat pixels that all of them are put on."""

    def __init__(self, bands: dict[str, Band], mask: Any, galactic_cut: Any) -> None:
        self.cut = latitude_cut(galactic_cut)
        self.skies: list[Sky] = []
        self.instruments: list[Instrument] = []
        own = []
        for name, band in bands.items():
            with about(name):
                sky = _read(band)
                instrument = identify(sky, band.fwhm, band.beam, band.frequency, band.pixel_window)
                own.append(lay_out(sky.nside, instrument, None, None)[0])
            warn_if_misordered(sky)
            self.skies.append(sky)
            self.instruments.append(instrument)
        if mask is not None:
            self.skies = _masked(self.skies, mask)
        widest = max(layout.fwhm for layout in own)
        self.pixel = max(min(layout.step for layout in own), widest / _MOST_SAMPLING)
        self.tiling = Tiling(widest)
        maps = list(zip(bands, self.skies, self.instruments, strict=True))
        self.layouts = [
            lay_out(sky.nside, instrument, None, None, (self.pixel, self.tiling))[0]
            for _, sky, instrument in maps
        ]
        # In one map the CMB hides whether there is dust. Without it, the spectrum tells.
        self.model = replace(self.layouts[0].model, diffuse=len(bands) == 1)
        self.share_pixels = len({(sky.nside, sky.frame) for sky in self.skies}) == 1
        self.passbands = [_passband(*one) for one in maps]
        self.notes = {name: [*sky.notes, *instrument.notes] for name, sky, instrument in maps}

    def radius_of(self, profile: ExtendedProfile) -> float:
        """Return a profile's size in flat pixels."""
        return profile.radians() / self.pixel * self.tiling.magnification

    def criterion(self, **keywords: Any) -> Criterion:
        """Return the criterion of the one keyword that is given."""
        return choose_criterion(**keywords)

    def recorded(self, settings: dict[str, Any], criterion: Criterion) -> dict[str, Any]:
        """Return a finder's settings with another criterion."""
        return with_criterion(settings, criterion)

    def floor(self, criterion: Criterion) -> Floor:
        """Return how faint a peak the parts must report; warn if the pixels cannot support it."""
        least = 1.0 if self.share_pixels or criterion.name == "snr" else _WELL_SAMPLED
        for sky, instrument in zip(self.skies, self.instruments, strict=True):
            warn_if_coarse(instrument, sky.nside, least)
        return sky_floor(criterion, self.skies[0], self.layouts[0], self.cut)

    def points_of(self, positions: Any) -> NDArray:
        """Return the `point` of each position that a user gave."""
        return given_vectors(positions) / self.pixel

    def holds(self, points: NDArray) -> NDArray:
        """Say which points lie on the data, as all do."""
        return np.ones(len(points), bool)

    def search(self, plan: Plan, spread: Spread, points: NDArray | None) -> list[PartResult]:
        """Search each cell, or measure at points. A `point` is a Galactic vector in flat pixels."""
        widest = plan.widest([layout.model for layout in self.layouts])
        cells: list[tuple[Cell, Given | None]] = [(c, None) for c in self.tiling.beyond(self.cut)]
        if points is not None:
            vectors, reach = points * self.pixel, NEIGHBOURS * widest.profile.fwhm * self.pixel
            cells = [
                (cell, Given(vectors[rows], np.where(own, rows, -1)))
                for cell, rows, own in self.tiling.share_out(vectors, reach)
            ]
        tasks = (self._task(cell, given, plan, widest) for cell, given in cells)
        results = list(spread.map(_search_cell, tasks, len(cells), "patch"))
        self._patches = [patch for _, patch in results]
        kept = partial(are_unmasked if points is None else have_data, self.skies)
        return [
            part.changed(lambda r: r.compress(kept(r["point"] * self.pixel))) for part, _ in results
        ]

    def _task(self, cell: Cell, given: Given | None, plan: Plan, widest: Model) -> "_Task":
        bands, peaks, room = [], [], margin(widest) * self.pixel
        for sky, instrument, layout in zip(self.skies, self.instruments, self.layouts, strict=True):
            wanted = projection.Plan(layout, plan.floor, self.cut, None)
            bands.append(projection.make_task(sky, cell, wanted, margin=room))
            peaks.append(layout.peak_gain / instrument.flux_per_amplitude.value)
        return _Task(bands, peaks, plan, given, widest.profile.fwhm * self.pixel, self.share_pixels)

    def sources(self, profiles: tuple[ExtendedProfile, ...]) -> list[Instrument]:
        """Return how the first of some profiles, or else a point, looks in each band."""
        maps = zip(self.skies, self.instruments, strict=True)
        return [seen.seeing(profiles[0], sky.nside) if profiles else seen for sky, seen in maps]

    def mosaic(self, found: Candidates, parts: list[PartResult], source: Instrument) -> SkySearch:
        """Return the search with its patches' images, as amplitudes of the first band's source."""
        flux, patches = float(source.flux_per_amplitude.value), []
        for part, patch in zip(parts, self._patches, strict=True):
            if part.images is not None:
                area, nothing = sum(region.area for region in part.regions), found.peaks[:0]
                images, sizes = part.images.scaled(1 / flux), (area, area * self.pixel**2)
                patches.append(
                    Patch(*patch, nothing, nothing, *sizes, images.calibration, images.maps)
                )
        geometry = self.layouts[0], self.tiling, self.cut, patches
        return SkySearch(
            found.peaks, found.troughs, found.survey, found.area, self.skies, *geometry
        )

    def order(self, rows: NDArray) -> NDArray:
        """Return the order of a catalogue: strongest first."""
        return np.argsort(-rows["snr"], kind="stable")

    def positions(self, rows: NDArray, named: bool) -> dict[str, Any]:
        """Return the columns that say where the sources are, in the first band's frame."""
        vectors, frame = rows["point"] * self.pixel, self.skies[0].frame
        error = np.hypot(rows["x_err"], rows["y_err"]) / math.sqrt(2) * self.pixel
        return {
            **({"name": np.array(source_names(vectors), dtype="U13")} if named else {}),
            "sky_centroid": to_coordinates(vectors @ rotation(frame, "galactic"), frame),
            "position_err": (error * u.rad).to(u.arcmin),
        }

    def area(self, pixels: float) -> u.Quantity:
        """Return the solid angle of some flat pixels."""
        return pixels * self.pixel**2 * u.sr

    def meta(self, area: u.Quantity) -> dict[str, Any]:
        """Return what a catalogue records of the maps, of which `area` was searched."""
        return sky_meta(self.skies[0], max(self.instruments, key=lambda i: i.recorded.fwhm), area)

    def widths(self) -> list[dict[str, float]]:
        """Return what a catalogue records of each band's beam."""
        return [{"fwhm_arcmin": 60 * math.degrees(i.beam.shape.fwhm)} for i in self.instruments]


def _read(band: Band) -> Sky:
    data, column = band.data, band.column
    if is_path(data):
        data, column = read_map(data, column=column, hdu=band.hdu), None
    names = "nest", "frame", "mask", "variance", "hits", "temperature"
    return as_sky(data, column=column, **{name: getattr(band, name) for name in names})


def _masked(skies: list[Sky], mask: Any) -> list[Sky]:
    """Add a mask, which has the first map's ordering and frame, to each map's own."""
    mask = read_map(mask, noise=False) if is_path(mask) else mask
    shared = cache(partial(excluded_pixels, mask, like=(skies[0].nest, skies[0].frame)))
    masks = (shared(sky.nside, sky.nest, sky.frame) for sky in skies)
    return [
        replace(sky, excluded=own if sky.excluded is None else own | sky.excluded)
        for sky, own in zip(skies, masks, strict=True)
    ]


def _passband(name: str, sky: Sky, instrument: Instrument) -> Passband:
    channel, frequency, sz = channel_of(sky.file), instrument.frequency, None
    is_planck = channel and frequency is not None and channel_at(frequency.value) == channel
    if channel and is_planck and channel.name in PLANCK_SZ:
        sz = PLANCK_SZ[channel.name] * u.K * channel.brightness_per_kelvin
    return Passband(name, frequency, instrument.per_steradian.unit, sz)


@dataclass(frozen=True, eq=False)
class _Task:
    """One cell's pixels in each band, and the peak there of a source of unit flux."""

    bands: list[projection.Task]
    peaks: list[float]
    plan: Plan
    given: Given | None  # with Galactic vectors for its places
    fwhm: float  # of the widest source, in radians
    share_pixels: bool

    def phase(self, band: int | None, filter_: Filter) -> PixelPhase:
        """Return the effects of the pixels on a band, or for None on their combination."""
        if band is None and not self.share_pixels:
            return NO_PHASE
        own = min(self.bands, key=lambda b: b.layout.fwhm) if band is None else self.bands[band]
        return pixel_phase(own.layout, own.map_plane, filter_)


def _search_cell(task: _Task) -> tuple[PartResult, tuple[Cell, Plane, projection.Box]]:
    widest = max(task.bands, key=lambda band: band.layout.fwhm)
    cell, plane, given = widest.cell, widest.plane, task.given
    footprint = cell.footprint(plane)
    core = projection.bounds(footprint, math.ceil(NEIGHBOURS * task.fwhm / plane.step))
    layers: list[Layer | None] = []
    for band, peak in zip(task.bands, task.peaks, strict=True):
        if image := projection.project(band, band.intensity, core):
            projection.hide_plane(image.data, footprint, widest)
        layers.append(Layer(image, band.layout.model, peak) if image else None)
    if given is not None:
        given = given._replace(places=np.column_stack(plane.to_pixel(given.places)))
    stretch = plane.levelled_secants(footprint) ** 1.5 / widest.layout.magnification
    part = Part(layers, core, footprint / plane.secants() ** 3, given, stretch, task.phase)
    placed = partial(_placed, widest, SEAM_TOLERANCE * task.fwhm, given is not None)
    return search_part(part, task.plan).changed(placed), (cell, plane, core)


def _placed(task: projection.Task, tolerance: float, are_given: bool, rows: NDArray) -> NDArray:
    """Place peaks on the sphere, and return those in the cell or within `tolerance` of it."""
    plane, (x, y) = task.plane, places_of(rows).T
    vectors = plane.to_sky(x, y)
    rows["point"] = vectors / plane.step
    if not are_given:
        rows["depth"] = np.minimum(rows["depth"], task.cell.depth(vectors) / plane.step)
    for name in ("x_err", "y_err"):
        rows[name] /= plane.secant(x, y) ** 1.5
    return rows.compress(task.holds(vectors, tolerance))
