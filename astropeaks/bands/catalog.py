"""From the peaks of all the parts and templates to one catalogue."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.bands.parts import Harvest, Plan
from astropeaks.bands.seds import SZ, Passband, Sed
from astropeaks.detection.columns import peak_columns, with_unit
from astropeaks.detection.templates import JointSurvey, Overlap, best_of
from astropeaks.engine import SEAM_TOLERANCE, SOURCE_LEVEL, Survey, merge_seams
from astropeaks.filters.extended import ExtendedProfile, sizes_of

DESCRIPTIONS = {
    "name": "Galactic longitude and latitude, in degrees",
    "position_err": "Standard error of the position along each axis",
    "psf_flux": "Flux in the first band, as all the bands tell it given the spectrum",
    "n_bands": "Number of bands that were searched at this place",
    "sed": "Place of the best spectrum in seds, from 0",
    "spectral_index": "Spectral index of the best spectrum",
    "compton_y": "Compton parameter, integrated over the whole profile",
    "compton_y_err": "Standard error of compton_y",
}


@dataclass(frozen=True, eq=False)
class Candidates:
    """One peak for each source, before any decision, and what was searched for them."""

    rows: NDArray
    survey: Survey
    area: float  # in flat pixels


def gather(harvests: Sequence[Harvest], plan: Plan) -> Candidates:
    """Join the zones of all the parts, and keep each source in its best template."""
    if not harvests:
        return Candidates(np.zeros(0, plan.row), Survey([], [], 0), 0.0)
    areas = [harvest.area for harvest in harvests]
    overlap = Overlap.mean([harvest.overlap for harvest in harvests], areas)
    found, surveys = [], list[Survey]()
    for template, width in enumerate(overlap.widths):
        rows, survey = _joined(harvests, template, width)
        rows["part"] += sum(len(before.areas) for before in surveys)
        found.append(rows)
        surveys.append(survey)
    rows = np.concatenate(found)
    if plan.n_templates == 1:
        return Candidates(rows, surveys[0], sum(areas))
    rows = best_of(rows, rows["point"], rows["template"], overlap)
    return Candidates(rows, JointSurvey.of(surveys, overlap), sum(areas))


def _joined(harvests: Sequence[Harvest], template: int, width: float) -> tuple[NDArray, Survey]:
    """Return one template's peaks, each once, and its survey."""
    seen = [harvest for harvest in harvests if template in harvest.searched]
    parts = [one.peaks.compress(one.peaks["template"] == template) for one in seen]
    rows = np.concatenate([harvests[0].peaks[:0], *parts])
    rows["part"] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    distance = 2.5 * SEAM_TOLERANCE * width
    rows = rows.compress(merge_seams(rows["point"], rows["part"], rows["depth"], distance))
    searched = [harvest.searched[template] for harvest in seen]
    pixels = [one.pixels for one in searched]
    return rows, Survey(
        [one.statistics for one in searched],
        pixels,
        int(np.count_nonzero(rows["snr"] >= SOURCE_LEVEL)),
        float(np.dot([one.skewness for one in searched], pixels) / max(sum(pixels), 1)),
    )


def measured_columns(
    rows: NDArray, survey: Survey, plan: Plan, bands: Sequence[Passband]
) -> dict[str, Any]:
    """Return the columns of the detection, and each band's flux."""
    columns = peak_columns(rows, rows["part"], survey, None, (1.0, None))
    first = plan.seds[rows["template"] // len(plan.sizes), 0]
    # Each band has a peak of its own, and the combined image's means nothing on the sky.
    columns["psf_flux"] = with_unit(columns.pop("amplitude") * first, bands[0].unit)
    columns["psf_flux_err"] = with_unit(columns.pop("amplitude_err") * abs(first), bands[0].unit)
    columns["n_bands"] = np.array(rows["n_bands"])
    for n, band in enumerate(bands):
        columns[f"flux_{band.name}"] = with_unit(rows["fluxes"][:, n], band.unit)
        columns[f"flux_{band.name}_err"] = with_unit(rows["flux_errors"][:, n], band.unit)
    return columns


def template_columns(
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


def descriptions(bands: Sequence[Passband]) -> dict[str, str]:
    """Return what the columns mean, where that is not as in the other finders' catalogues."""
    described = dict(DESCRIPTIONS)
    for band in bands:
        described[f"flux_{band.name}"] = f"Flux in band {band.name}, from that band alone"
        described[f"flux_{band.name}_err"] = f"Standard error of flux_{band.name}"
    return described


def band_meta(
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
