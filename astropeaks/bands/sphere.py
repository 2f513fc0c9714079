"""Bands that are HEALPix maps: each cell of the sphere is a part, with them all on its plane."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.band import Band, about, is_path
from astropeaks.bands.parts import Harvest, Part, Plan, search_part
from astropeaks.bands.seds import PLANCK_SZ, Passband
from astropeaks.bands.stamps import places_of
from astropeaks.bands.views import Layer
from astropeaks.engine import SEAM_TOLERANCE, Criterion, Floor, Model, margin
from astropeaks.filters.extended import ExtendedProfile
from astropeaks.healpix import projection
from astropeaks.healpix.arguments import latitude_cut
from astropeaks.healpix.geometry.frames import rotation, source_names, to_coordinates
from astropeaks.healpix.geometry.pixels import pixel_at
from astropeaks.healpix.geometry.tiling import Cell, Tiling
from astropeaks.healpix.instrument.identify import Instrument, identify
from astropeaks.healpix.instrument.planck import channel_at, channel_of
from astropeaks.healpix.layout import lay_out, warn_if_coarse
from astropeaks.healpix.maps.masks import excluded_pixels
from astropeaks.healpix.maps.ordering import warn_if_misordered
from astropeaks.healpix.maps.sky import Sky, as_sky
from astropeaks.healpix.search import floor_for
from astropeaks.io.maps import read_map
from astropeaks.numerics.parallel import Spread

# The widest beam spans at most this many flat pixels, even if the narrowest is then blurred.
_MOST_SAMPLING = 40.0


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
        self.passbands = [_passband(*one) for one in maps]
        self.notes = {name: [*sky.notes, *instrument.notes] for name, sky, instrument in maps}

    def radius_of(self, profile: ExtendedProfile) -> float:
        """Return a profile's size in flat pixels."""
        return profile.radians() / self.pixel * self.tiling.magnification

    def per_pixel(self, density: Any) -> float:
        """Return a `spurious_density` per flat pixel."""
        if not isinstance(density, u.Quantity):
            raise TypeError(
                "for maps, spurious_density must be per solid angle, like 0.01 / u.deg**2, "
                f"not {density!r}"
            )
        return float(density.to_value(u.sr**-1)) * self.pixel**2

    def floor(self, criterion: Criterion) -> Floor:
        """Return how faint a peak the parts must report; warn if the pixels cannot support it."""
        for sky, instrument in zip(self.skies, self.instruments, strict=True):
            warn_if_coarse(instrument, sky.nside, criterion)
        if criterion.name == "spurious_density":
            criterion = replace(criterion, value=criterion.value / self.pixel**2)
        return floor_for(criterion, self.skies[0], self.layouts[0], self.cut)

    def search(self, plan: Plan, spread: Spread) -> Iterator[list[Harvest]]:
        """Search each cell. A peak's `point` is its Galactic vector, in flat pixels."""
        cells = [cell for cell in self.tiling.cells if max(-cell.south, cell.north) > self.cut]
        widest = plan.widest([layout.model for layout in self.layouts])
        tasks = (self._task(cell, plan, widest) for cell in cells)
        for harvests in spread.map(_search_cell, tasks, len(cells), "patch"):
            yield [replace(one, peaks=self._unmasked(one.peaks)) for one in harvests]

    def _unmasked(self, rows: NDArray) -> NDArray:
        """Return the peaks whose centre some band has."""
        seen = np.zeros(len(rows), bool)
        for sky in self.skies:
            vectors = rows["point"] * self.pixel @ rotation("galactic", sky.frame).T
            pixels = pixel_at(sky.nside, vectors, sky.nest)
            seen |= True if sky.excluded is None else ~sky.excluded[pixels]
        return rows.compress(seen)

    def _task(self, cell: Cell, plan: Plan, widest: Model) -> "_Task":
        bands, peaks = [], []
        for sky, instrument, layout in zip(self.skies, self.instruments, self.layouts, strict=True):
            wanted = projection.Plan(layout, plan.floor, self.cut, None)
            bands.append(
                projection.make_task(sky, cell, wanted, margin=margin(widest) * self.pixel)
            )
            flux = instrument.per_steradian.value * instrument.beam.shape.solid_angle
            peaks.append(layout.peak_gain / flux)
        return _Task(bands, peaks, plan, SEAM_TOLERANCE * widest.profile.fwhm * self.pixel)

    def order(self, rows: NDArray) -> NDArray:
        """Return the order of a catalogue: strongest first."""
        return np.argsort(-rows["snr"], kind="stable")

    def positions(self, rows: NDArray) -> dict[str, Any]:
        """Return the columns that say where the sources are, in the first band's frame."""
        vectors, frame = rows["point"] * self.pixel, self.skies[0].frame
        error = np.hypot(rows["x_err"], rows["y_err"]) / math.sqrt(2) * self.pixel
        return {
            "name": np.array(source_names(vectors), dtype="U13"),
            "sky_centroid": to_coordinates(vectors @ rotation(frame, "galactic"), frame),
            "position_err": (error * u.rad).to(u.arcmin),
        }

    def meta(self, area: float) -> dict[str, Any]:
        """Return what a catalogue records of the maps, of which `area` pixels were searched."""
        first, solid_angle = self.skies[0], area * self.pixel**2
        widest = max(self.instruments, key=lambda instrument: instrument.recorded.fwhm)
        return {
            "area": (solid_angle * u.sr).to_value(u.deg**2).item(),
            "sky_fraction": min(solid_angle / (4 * math.pi), 1.0),
            "fwhm_arcmin": 60 * math.degrees(widest.beam.shape.fwhm),
            "recorded_fwhm_arcmin": 60 * math.degrees(widest.recorded.fwhm),
            "nside": first.nside,
            "nest": first.nest,
            "frame": first.frame,
        }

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
    tolerance: float  # radians beyond the cell from which peaks are reported


def _search_cell(task: _Task) -> list[Harvest]:
    widest = max(task.bands, key=lambda band: band.layout.fwhm)
    cell, plane = widest.cell, widest.plane
    footprint = cell.footprint(plane)
    core = projection.bounds(footprint, math.ceil(task.tolerance / plane.step))
    layers: list[Layer | None] = []
    for band, peak in zip(task.bands, task.peaks, strict=True):
        if image := projection.project(band, band.intensity, core):
            projection.hide_plane(image.data, footprint, widest)
        layers.append(Layer(image, band.layout.model, peak) if image else None)
    secant = plane.secants()
    stretch = plane.levelled_secants(footprint) ** 1.5 / widest.layout.magnification
    harvests = search_part(Part(layers, core, footprint / secant**3, stretch), task.plan)
    return [replace(one, peaks=_owned(one.peaks, widest, task.tolerance)) for one in harvests]


def _owned(rows: NDArray, task: projection.Task, tolerance: float) -> NDArray:
    """Place peaks on the sphere, and return those in the cell or within `tolerance` of it."""
    plane, (x, y) = task.plane, places_of(rows).T
    vectors = plane.to_sky(x, y)
    depth = task.cell.depth(vectors)
    rows["point"], rows["depth"] = (
        vectors / plane.step,
        np.minimum(rows["depth"], depth / plane.step),
    )
    for name in ("x_err", "y_err"):
        rows[name] /= plane.secant(x, y) ** 1.5
    beyond_cut = abs(vectors[:, 2]) >= math.sin(task.galactic_cut)
    return rows.compress((depth >= -tolerance) & beyond_cut)
