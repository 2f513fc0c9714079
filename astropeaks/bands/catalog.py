"""From the peaks of all the parts and templates to one catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.bands.flat import ImageBands
from astropeaks.bands.plan import PartResult, Plan, RegionResult
from astropeaks.bands.seds import SZ, Passband, Sed
from astropeaks.bands.sphere import SkyBands
from astropeaks.detection.columns import decision_meta, describe_columns, peak_columns, with_unit
from astropeaks.engine import SOURCE_LEVEL, Criterion, Decision, Flag, Survey
from astropeaks.filters.extended import ExtendedProfile, sizes_of
from astropeaks.survey.candidates import NO_DECISION, Candidates, as_given_positions
from astropeaks.survey.seams import Reported, join_seams
from astropeaks.survey.templates import Overlap, join_templates

DESCRIPTIONS = {
    "name": "Galactic longitude and latitude, in degrees",
    "position_err": "Standard error of the position along each axis",
    "psf_flux": "Flux in the first band, as all the bands tell it given the spectrum",
    "n_bands": "Number of bands that were searched at this place",
    "sed": "Place of the best spectrum in seds, from 0",
    "spectral_index": "Spectral index of the best spectrum",
    "compton_y": "Compton parameter, integrated over the whole profile",
    "compton_y_err": "Standard error of compton_y",
    "snr_band": "Place, from 1, of the band whose own S/N is higher than the combination's; or 0",
    "fitted_index": "Spectral index of the power law that fits the bands' own fluxes",
    "fitted_index_err": "Standard error of fitted_index",
}


@dataclass(frozen=True, eq=False)
class BandRun:
    """Searched bands, from which the catalogue of any criterion above the floor can be made."""

    data: SkyBands | ImageBands
    plan: Plan
    parts: list[PartResult]
    seds: Sequence[Sed]
    profiles: tuple[ExtendedProfile, ...]
    criterion: Criterion
    settings: dict[str, Any]
    prior: Any

    @cached_property
    def regions(self) -> list[RegionResult]:
        """Those of all the parts."""
        return [region for part in self.parts for region in part.regions]

    @cached_property
    def found(self) -> Candidates:
        """Each source once, in its best template."""
        regions, areas = self.regions, [region.area for region in self.regions]
        if not regions:
            nothing = self.plan.blank(0)
            return Candidates(nothing, nothing, Survey([], [], 0), self.data.area(0.0))
        widths = np.average([region.widths for region in regions], axis=0, weights=areas)
        overlap = cache(partial(_mean_overlap, regions))

        def joined(name: str) -> tuple[NDArray, Survey]:
            each = [_of_template(regions, name, n, w) for n, w in enumerate(widths)]
            rows, surveys = [one[0] for one in each], [one[1] for one in each]
            return join_templates(rows, [one["point"] for one in rows], surveys, overlap)

        peaks, survey = joined("peaks")
        troughs = joined("troughs")[0] if self.plan.maps else peaks[:0]
        return Candidates(peaks, troughs, survey, self.data.area(sum(areas)))

    def catalog(self, criterion: Criterion) -> QTable:
        """Return the accepted peaks."""
        decision = self.found.decide(criterion)
        rows = self.found.peaks.compress(decision.accepted)
        return self._listed(rows.take(self.data.order(rows)), criterion, decision)

    def at_positions(self, points: NDArray) -> QTable:
        """Return the measurements at the points that were given, each in its best spectrum."""
        rows = self.plan.blank(len(points))
        rows["flags"] = Flag.FORCED | np.where(self.data.holds(points), Flag.MASKED, Flag.OUTSIDE)
        found = np.concatenate([rows[:0], *(region.peaks for region in self.regions)])
        found = found[(found["position"] >= 0) & (found["depth"] >= 0) & ~np.isnan(found["snr"])]
        found = found[np.argsort(found["snr"], kind="stable")]
        rows[found["position"]] = found
        rows["point"], (rows["x"], rows["y"]) = points, points.T[:2]
        rows["x_err"] = rows["y_err"] = rows["kappa"] = rows["epsilon"] = np.nan
        return as_given_positions(self._listed(rows, self.criterion, NO_DECISION), False)

    def _listed(self, rows: NDArray, criterion: Criterion, decision: Decision) -> QTable:
        table, data = self.table(rows, {"id": np.arange(1, len(rows) + 1)}, {}), self.data
        table.meta |= decision_meta(criterion, decision, data.recorded(self.settings, criterion))
        table.meta["settings"] |= {k: self.settings[k] for k in ("sed", "seds")}
        table.meta |= data.meta(self.found.area) | _band_meta(
            data.passbands, data.widths(), data.notes
        )
        return table

    def table(self, rows: NDArray, first: dict[str, Any], last: dict[str, Any]) -> QTable:
        """Return the measurements of any peaks, between two sets of columns."""
        bands, later = self.data.passbands, {"snr_band": np.array(rows["snr_band"])}
        if self.plan.power_law is not None:
            later |= {f"fitted_{name}": rows[name].astype(float) for name in ("index", "index_err")}
        measured = _measured_columns(rows, self.found.survey, self.plan, bands, self.prior)
        later |= {name: measured.pop(name) for name in measured.keys() & {"likelihood_ratio"}}
        templates = _template_columns(rows, self.seds, self.profiles)
        places = self.data.positions(rows, named="id" in first)
        table = QTable(first | places | measured | templates | later | last, copy=False)
        describe_columns(table, _descriptions(bands))
        return table


def _mean_overlap(regions: Sequence[RegionResult]) -> Overlap:
    """Average over the background's peaks, of which a region of sharper bands has far more."""
    peaks = [
        sum(Survey([one.statistics], [one.pixels], 0).n_peaks for one in region.searched.values())
        for region in regions
    ]
    return Overlap.mean([region.overlap for region in regions if region.overlap], peaks)


def _of_template(
    regions: Sequence[RegionResult], name: str, template: int, width: float
) -> tuple[NDArray, Survey]:
    """Return one template's peaks or troughs, each once, and its survey."""
    seen = [region for region in regions if template in region.searched]
    parts = [getattr(region, name) for region in seen] or [regions[0].peaks[:0]]
    parts = [rows.compress(rows["template"] == template) for rows in parts]
    rows = join_seams([Reported(rows, rows["point"], rows["depth"]) for rows in parts], width)
    searched = [region.searched[template] for region in seen]
    pixels = [one.pixels for one in searched]
    return rows, Survey(
        [one.statistics for one in searched],
        pixels,
        int(np.count_nonzero(rows["snr"] >= SOURCE_LEVEL)),
        float(np.dot([one.skewness for one in searched], pixels) / max(sum(pixels), 1)),
    )


def _measured_columns(
    rows: NDArray, survey: Survey, plan: Plan, bands: Sequence[Passband], prior: Any
) -> dict[str, Any]:
    """Return the columns of the detection, and each band's flux."""
    columns = peak_columns(rows, rows["part"], survey, None, (1.0, None), prior)
    first = plan.seds[rows["template"] // len(plan.sizes), 0]
    # Each band has a peak of its own, and the combined image's means nothing on the sky.
    columns["psf_flux"] = with_unit(columns.pop("amplitude") * first, bands[0].unit)
    columns["psf_flux_err"] = with_unit(columns.pop("amplitude_err") * abs(first), bands[0].unit)
    columns["n_bands"] = np.array(rows["n_bands"])
    for n, band in enumerate(bands):
        columns[f"flux_{band.name}"] = with_unit(rows["fluxes"][:, n], band.unit)
        columns[f"flux_{band.name}_err"] = with_unit(rows["flux_errors"][:, n], band.unit)
    return columns


def _template_columns(
    rows: NDArray, seds: Sequence[Sed], profiles: tuple[ExtendedProfile, ...]
) -> dict[str, Any]:
    """Return the columns that say which spectrum and size each source has."""
    sed, size = np.divmod(rows["template"], max(len(profiles), 1))
    columns: dict[str, Any] = {}
    if len(seds) > 1:
        columns["sed"] = sed
        indices = np.array([one if isinstance(one, float) else np.nan for one in seds])
        if not np.isnan(indices).all():
            columns["spectral_index"] = indices[sed]
    if profiles:
        columns["size"] = sizes_of(profiles)[size]
    if SZ in seds:
        unit = np.array([1.0 if one == SZ else np.nan for one in seds])[sed] * u.arcmin**2
        columns |= {"compton_y" + end: rows["amplitude" + end] * unit for end in ("", "_err")}
    return columns


def _descriptions(bands: Sequence[Passband]) -> dict[str, str]:
    """Return what the columns mean, where that is not as in the other finders' catalogues."""
    described = dict(DESCRIPTIONS)
    for band in bands:
        described[f"flux_{band.name}"] = f"Flux in band {band.name}, from that band alone"
        described[f"flux_{band.name}_err"] = f"Standard error of flux_{band.name}"
    return described


def _band_meta(
    bands: Sequence[Passband], widths: Sequence[dict[str, float]], notes: dict[str, list[str]]
) -> dict[str, Any]:
    """Return what a catalogue records of each band, and what was assumed about them."""
    recorded = {
        band.name: {"frequency_ghz": band.ghz, **width}
        for band, width in zip(bands, widths, strict=True)
    }
    names: dict[str, list[str]] = {}
    for name, said in notes.items():
        for note in said:
            names.setdefault(note, []).append(name)
    return {
        "bands": recorded,
        "notes": [
            f"Band{'s' * (len(of) > 1)} {', '.join(of)}: {note}" for note, of in names.items()
        ],
    }
