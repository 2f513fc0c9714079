"""Search one tile or patch: each band alone, then their combination for each template."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.combination import Combination, Combined
from astropeaks.bands.covariance import SameData
from astropeaks.bands.coverage import Coverage, coverage_regions
from astropeaks.bands.photometry import BandPhotometry
from astropeaks.bands.plan import (
    FROM_ENGINE,
    Images,
    Part,
    PartResult,
    Plan,
    RegionResult,
    Searched,
    source_of,
)
from astropeaks.bands.single import with_single_bands
from astropeaks.bands.stamps import stretch_power
from astropeaks.bands.views import View, view_of
from astropeaks.detection.tiles import within
from astropeaks.engine import (
    SEAM_TOLERANCE,
    Calibration,
    Findings,
    Image,
    Maps,
    Model,
    learn,
    learn_without_fit,
    search,
)
from astropeaks.healpix.measures.phase import PixelPhase, with_phase
from astropeaks.numerics.regions import widen
from astropeaks.survey.positions import at_pixels, places_of
from astropeaks.survey.templates import Overlap


def search_part(part: Part, plan: Plan) -> PartResult:
    """Search each coverage region of a part."""
    searched = {
        band: layer and view_of(layer, holes=bool(plan.seds[:, band].min() < 0))
        for band, layer in enumerate(part.layers)
    }
    views = {band: view for band, view in searched.items() if view}
    results, images = [], None
    for region in coverage_regions(views, part.shares > 0) if views else ():
        one = _RegionSearch(part, plan, views, region)
        if result := one.result():
            results.append(result)
            images = _overlaid(images, one.images, region.pixels[part.core])
    return PartResult(results, images)


def _overlaid(under: Images | None, over: Images | None, pixels: NDArray) -> Images | None:
    """Lay a region's images over those of the regions before it, which have fewer bands."""
    if under is None or over is None:
        return under or over
    maps = Maps(*(np.where(pixels, *pair) for pair in zip(over.maps, under.maps, strict=True)))
    subtracted = under.subtracted | {
        band: np.where(pixels, image, under.subtracted.get(band, image))
        for band, image in over.subtracted.items()
    }
    return Images(maps, over.calibration, np.r_[under.beaten, over.beaten], subtracted)


def _tolerance(fwhm: float) -> int:
    """Return how many pixels beyond its border a region reports peaks."""
    return int(np.ceil(SEAM_TOLERANCE * fwhm))


class _RegionSearch:
    """The search of one region, in the bands that cover it."""

    def __init__(self, part: Part, plan: Plan, views: dict[int, View], region: Coverage) -> None:
        self.part, self.plan, self.region = part, plan, region
        self.views = {band: views[band] for band in region.bands}
        self.images: Images | None = None
        try:
            self.combination = Combination(list(self.views.values()), part.core)
        except SameData as error:
            names = " and ".join(plan.names[region.bands[n]] for n in error.args[0])
            raise ValueError(
                f"bands {names} hold the same data, or one is a sum of the others, so together "
                "they would seem to have no noise; leave one of them out"
            ) from None
        self.photometry = BandPhotometry(part, plan, self.views, self.combination)

    def result(self) -> RegionResult | None:
        """Search for every template; None if there is nothing to search."""
        plan, part = self.plan, self.part
        own = part.shares * (self.region.pixels & ~self.combination.gaps)
        peaks, troughs, searched, modes = [], [], {}, {}
        widths = np.full(plan.n_templates, np.nan)
        for template, combined, model in self._templates() if own.any() else ():
            good = np.isfinite(combined.data)
            if not np.any(good & (own > 0)):
                continue
            # Each region has a noise of its own, so its peaks beside the border are further trials.
            ground = widen(self.region.pixels, _tolerance(model.profile.fwhm))
            count = np.count_nonzero(good & ground & (part.shares > 0))
            found, phase = self._search(combined, model, template)
            # The engine may set aside more pixels than were masked.
            pixels, known = (
                count * found.area / np.count_nonzero(good[part.core]),
                found.calibration,
            )
            searched[template] = Searched(known.filter.statistics, known.skewness, pixels)
            widths[template], modes[template] = model.profile.fwhm, combined.bands
            peaks.append(self._rows(found.peaks, combined, template, phase))
            troughs.append(self._rows(found.troughs, combined, template, phase))
            if found.maps is not None:
                self.images = self._images(found, combined, phase)
        if not peaks:
            return None
        rows, widths = np.concatenate(peaks), np.nan_to_num(widths, nan=np.nanmin(widths))
        if part.given is None:
            rows = with_single_bands(rows, self.views, part, plan, list(searched))
        rows = self.photometry.measured(self._inside(rows, widths), modes)
        if self.images is not None:
            self.images = replace(self.images, subtracted=self.photometry.subtracted(rows))
        area = float(own.sum(dtype=float))
        minima = self._inside(np.concatenate(troughs), widths)
        overlap = self._overlap(widths) if plan.n_templates > 1 else None
        return RegionResult(rows, minima, searched, area, widths, overlap)

    def _templates(self) -> Iterator[tuple[int, Combined, Model]]:
        sizes = self.plan.sizes
        for n, sed in enumerate(self.plan.seds):
            if (fluxes := sed[self.region.bands]).any():
                # Rivals are those of the whole spectrum, even where its bands show no holes.
                combined = self.combination.image(
                    fluxes, points=sizes[0] is None, has_holes=sed.min() < 0
                )
                for m, size in enumerate(sizes):
                    source = source_of(combined.profile, size)
                    learned: dict[str, Any] = {"profile": source, **combined.learned}
                    model = replace(self.plan.model, **learned)
                    yield n * len(sizes) + m, combined, model

    def _search(
        self, combined: Combined, model: Model, template: int
    ) -> tuple[Findings, PixelPhase]:
        """Find the peaks of a combined image, or measure it at the given places."""
        plan, part, box = self.plan, self.part, self.combination.sound
        corner = np.array([box[1].start, box[0].start])
        image = Image(combined.data, None, combined.error).cut(box, within(part.core, box))
        calibration = self._learn(image, combined, model)
        if part.stretch is not None:
            power = stretch_power(calibration.filter.kernel, model.profile)
            image = replace(image, data=image.data / part.stretch[box] ** np.float32(power))
        maps, keep = plan.maps and template == 0, part.given is not None
        found = search(
            image, calibration.model, plan.floor, calibration=calibration, maps=maps, keep_fit=keep
        )
        if found.measure is not None and part.given is not None:
            found = replace(found, peaks=found.measure(part.given.places - corner))
        for peaks in (found.peaks, found.troughs, found.beaten):
            peaks["x"] += corner[0]
            peaks["y"] += corner[1]
        return found, part.phase(None, calibration.filter)

    def _learn(self, image: Image, combined: Combined, model: Model) -> Calibration:
        is_point = model.profile is combined.profile
        if model.artefacts and is_point and self.combination.is_white:
            return learn_without_fit(image, replace(model, spectrum=combined.weights.spectrum))
        if model.artefacts:
            return learn(image, model)
        if is_point:
            quiet = self.combination.background(combined)[self.combination.sound]
            return learn_without_fit(replace(image, data=quiet), model)
        # The engine's segments hold too few modes on the scale of an extended source.
        spectrum = self.combination.spectrum(combined, model.profile.fwhm)
        return learn_without_fit(image, replace(model, spectrum=spectrum))

    def _rows(
        self, peaks: NDArray, combined: Combined, template: int, phase: PixelPhase
    ) -> NDArray:
        rows = self.plan.blank(len(peaks))
        for name in FROM_ENGINE:
            rows[name] = peaks[name]
        rows["template"] = template
        rows["amplitude_err"] = np.hypot(
            rows["amplitude_err"], phase.flux_scatter * rows["amplitude"]
        )
        for name in ("amplitude", "amplitude_err"):
            rows[name] *= peaks["area"] * combined.unit
        if self.part.given is None:
            phase.correct(rows)
        elif len(peaks):
            rows["position"] = self.part.given.positions
        return rows

    def _inside(self, rows: NDArray, widths: NDArray) -> NDArray:
        """Return the rows in the region or just beside it, with their depth in it.

        That is ∞ well inside, and 0 and -1 on either side of its border.
        """
        rows["n_bands"], rows["depth"] = len(self.views), np.inf
        inside = self.region.pixels
        for template in () if inside.all() else np.unique(rows["template"]):
            own, reach = rows["template"] == template, _tolerance(widths[template])
            zones = widen(inside, reach), inside, ~widen(~inside, 3 * reach + 1)
            levels = sum(at_pixels(zone.view(np.uint8), places_of(rows[own])) for zone in zones)
            rows["depth"][own] = np.array([-np.inf, -1, 0, np.inf])[levels]
        return rows.compress(rows["depth"] > -np.inf)

    def _images(self, found: Findings, combined: Combined, phase: PixelPhase) -> Images:
        assert found.maps is not None
        flux = found.calibration.model.profile.area * combined.unit * abs(self.plan.seds[0, 0])
        own, beaten = self.region.pixels[self.part.core], found.beaten
        maps = (np.where(own, image, np.nan) for image in with_phase(found.maps, phase))
        beaten = beaten.compress(at_pixels(self.region.pixels, places_of(beaten)))
        return Images(Maps(*maps), found.calibration, beaten, {}).scaled(float(flux))

    def _overlap(self, widths: NDArray) -> Overlap:
        mixer, count = self.combination.mixer, len(widths)
        seds = [self.combination.in_sums(sed[self.region.bands])[0] for sed in self.plan.seds]
        colours = np.array([[mixer.overlap(one, other) for other in seds] for one in seds])
        shapes = np.array([self.photometry.transform(size) for size in self.plan.sizes])
        cross = np.einsum("abr,ir,jr->aibjr", colours, shapes, shapes).reshape(count, count, -1)
        return Overlap.from_rings(widths, mixer.grid.ring_q, cross)
