"""Search one tile or patch: each band alone, then their combination for each template."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.bands.combination import Combination, Combined
from astropeaks.bands.covariance import SameData
from astropeaks.bands.stamps import at_pixels, places_of, stretch_power
from astropeaks.bands.views import Layer, View, view_of
from astropeaks.bands.zones import Zone, zones_of
from astropeaks.detection.templates import Overlap
from astropeaks.engine import (
    PEAK,
    SEAM_TOLERANCE,
    Box,
    Findings,
    Floor,
    Image,
    Model,
    learn,
    margin,
    search,
)
from astropeaks.filters.extended import ExtendedProfile, convolved
from astropeaks.filters.profiles import Profile
from astropeaks.theory.statistics import PeakStatistics

Size = tuple[ExtendedProfile, float]  # a profile, and its radius in pixels


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the parts of a search share. A template is one of `seds` in one of `sizes`.

    Attributes
    ----------
    seds : ndarray
        [spectrum, band]: the flux of a source of unit amplitude.
    sizes : sequence
        None stands for a point source.
    model : Model
        For the combined images, but for its profile.
    """

    names: Sequence[str]
    seds: NDArray
    sizes: Sequence[Size | None]
    model: Model
    floor: Floor

    @property
    def n_templates(self) -> int:
        """The number of templates, which are counted through the sizes first."""
        return len(self.seds) * len(self.sizes)

    @property
    def row(self) -> np.dtype:
        """The engine's peak, with `amplitude` as a multiple of the spectrum, and our fields."""
        per_band = [(name, "f8", (len(self.names),)) for name in ("fluxes", "flux_errors")]
        own = [("template", "i4"), ("n_bands", "i4"), ("part", "i4"), ("depth", "f8")]
        return np.dtype([*PEAK.descr, *per_band, *own, ("point", "f8", (3,))])

    def widest(self, models: Sequence[Model]) -> Model:
        """Return the model, of a band or of a template, that needs the widest margin."""
        widest = max((model.profile for model in models), key=lambda profile: profile.fwhm)
        sources = [replace(self.model, profile=_source(widest, size)) for size in self.sizes]
        return max((*models, *sources), key=margin)


@dataclass(frozen=True, eq=False)
class Part:
    """The bands on one grid, None where one is absent.

    Attributes
    ----------
    core : Box
        The pixels whose peaks are wanted.
    shares : ndarray
        The area that each pixel adds to the search: 0 outside the part's own ground.
    stretch : ndarray, optional
        How much wider than its profile a source is at each pixel.
    """

    layers: Sequence[Layer | None]
    core: Box
    shares: NDArray
    stretch: NDArray | None = None


class Searched(NamedTuple):
    """The background of one template in one zone, and the pixels that were searched for it."""

    statistics: PeakStatistics
    skewness: float
    pixels: float


@dataclass(frozen=True, eq=False)
class Harvest:
    """What one zone of a part holds.

    Attributes
    ----------
    peaks : ndarray of dtype `Plan.row`
        `depth` is how far, in pixels, each may lie inside the zone.
    searched : dict
        For each template that the zone's bands can see.
    area : float
        The sum of the zone's `shares`.
    """

    peaks: NDArray
    searched: dict[int, Searched]
    area: float
    overlap: Overlap


def search_part(part: Part, plan: Plan) -> list[Harvest]:
    """Search each zone of a part."""
    searched = {
        band: layer and view_of(layer, holes=bool(plan.seds[:, band].min() < 0))
        for band, layer in enumerate(part.layers)
    }
    views = {band: view for band, view in searched.items() if view}
    zones = zones_of(views, part.shares > 0) if views else ()
    harvests = (_ZoneSearch(part, plan, views, zone).harvest() for zone in zones)
    return [harvest for harvest in harvests if harvest]


def _source(point: Profile, size: Size | None) -> Profile:
    return point if size is None else convolved(point, *size)


class _ZoneSearch:
    """The search of one zone, in the bands that cover it."""

    def __init__(self, part: Part, plan: Plan, views: dict[int, View], zone: Zone) -> None:
        self.part, self.plan, self.views, self.zone = part, plan, views, zone
        try:
            self.combination = Combination([views[band] for band in zone.bands], part.core)
        except SameData as error:
            names = " and ".join(plan.names[zone.bands[n]] for n in error.args[0])
            raise ValueError(
                f"bands {names} hold the same data, or one is a sum of the others, so together "
                "they would seem to have no noise; leave one of them out"
            ) from None

    def harvest(self) -> Harvest | None:
        """Search for every template; None if there is nothing to search."""
        own = self.part.shares * (self.zone.pixels & ~self.combination.gaps)
        if not own.any():
            return None
        rows, searched = [], {}
        widths = np.full(self.plan.n_templates, np.nan)
        for template, combined, size in self._templates():
            model = replace(self.plan.model, profile=_source(combined.profile, size))
            good = np.isfinite(combined.data)
            if count := np.count_nonzero(good & (own > 0)):
                peaks, found = self._peaks(combined, model)
                # The engine may set aside more pixels than were masked.
                pixels = count * found.area / np.count_nonzero(good[self.part.core])
                calibration = found.calibration
                searched[template] = Searched(
                    calibration.filter.statistics, calibration.skewness, pixels
                )
                peaks["template"], widths[template] = template, model.profile.fwhm
                rows.append(self._measured(peaks, combined, size))
        if not rows:
            return None
        overlap = self._overlap(np.nan_to_num(widths, nan=np.nanmin(widths)))
        return Harvest(np.concatenate(rows), searched, float(own.sum(dtype=float)), overlap)

    def _templates(self) -> Iterator[tuple[int, Combined, Size | None]]:
        sizes = self.plan.sizes
        for n, sed in enumerate(self.plan.seds):
            if (fluxes := sed[self.zone.bands]).any():
                # Rivals are those of the whole spectrum, even where its bands show no holes.
                combined = self.combination.image(
                    fluxes, points=sizes[0] is None, has_holes=sed.min() < 0
                )
                for m, size in enumerate(sizes):
                    yield n * len(sizes) + m, combined, size

    def _peaks(self, combined: Combined, model: Model) -> tuple[NDArray, Findings]:
        image = Image(combined.data, None, combined.error, self.part.core)
        calibration = learn(image, model)
        if self.part.stretch is not None:
            power = stretch_power(calibration.filter.kernel, model.profile)
            image = replace(image, data=image.data / self.part.stretch ** np.float32(power))
        found = search(image, calibration.model, self.plan.floor, calibration=calibration)
        rows = np.zeros(len(found.peaks), self.plan.row)
        for name in PEAK.names or ():
            rows[name] = found.peaks[name]
        for name in ("amplitude", "amplitude_err"):
            rows[name] *= rows["area"] * combined.unit
        rows["n_bands"], rows["depth"] = len(self.zone.bands), self._depth(rows, model.profile.fwhm)
        return rows.compress(rows["depth"] > -np.inf), found

    def _depth(self, rows: NDArray, fwhm: float) -> NDArray:
        """Return ∞ well inside the zone, 0 and -1 on either side of its border, and -∞ outside."""
        if self.zone.pixels.all():
            return np.full(len(rows), np.inf)
        side, places = 2 * int(np.ceil(SEAM_TOLERANCE * fwhm)) + 1, places_of(rows)
        inside = self.zone.pixels.view(np.uint8)
        wide, deep = ndimage.maximum_filter(inside, side), ndimage.minimum_filter(inside, 3 * side)
        return np.array([-np.inf, -1, 0, np.inf])[at_pixels(wide + inside + deep, places)]

    def _measured(self, rows: NDArray, combined: Combined, size: Size | None) -> NDArray:
        """Give each peak its flux in each band, from that band alone."""
        rows["fluxes"] = rows["flux_errors"] = np.nan
        places = places_of(rows)
        for n, band in enumerate(self.zone.bands if len(rows) else ()):
            view = self.views[band]
            totals, errors, flags = view.measure(places)
            if size is not None:
                totals, errors = self.combination.extended_sums(
                    n, combined.bands[n], self._transform(size), places
                )
            unit = np.full(len(rows), view.unit)
            if self.part.stretch is not None:
                power = stretch_power(view.calibration.filter.kernel, view.profile)
                unit /= at_pixels(self.part.stretch, places) ** power
            rows["fluxes"][:, band], rows["flux_errors"][:, band] = totals * unit, errors * unit
            rows["flags"] |= flags
        return rows

    def _transform(self, size: Size | None) -> NDArray:
        q = self.combination.grid.ring_q
        return np.ones(len(q)) if size is None else size[0].transform(q * size[1])

    def _overlap(self, widths: NDArray) -> Overlap:
        mixer, count = self.combination.mixer, len(widths)
        seds = [self.combination.in_sums(sed[self.zone.bands])[0] for sed in self.plan.seds]
        colours = np.array([[mixer.overlap(one, other) for other in seds] for one in seds])
        shapes = np.array([self._transform(size) for size in self.plan.sizes])
        cross = np.einsum("abr,ir,jr->aibjr", colours, shapes, shapes).reshape(count, count, -1)
        return Overlap.from_rings(widths, mixer.grid.ring_q, cross)
