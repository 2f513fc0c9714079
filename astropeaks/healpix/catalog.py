"""From the peaks of a sky to its catalogue."""

import math
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.detection.columns import decision_meta, describe_columns, peak_columns
from astropeaks.detection.stokes import polarization_columns
from astropeaks.engine import Criterion, Decision
from astropeaks.filters.extended import ExtendedProfile, sizes_of
from astropeaks.healpix.arguments import with_criterion
from astropeaks.healpix.drawing import without_sources
from astropeaks.healpix.geometry.frames import rotation, source_names, to_coordinates, to_vectors
from astropeaks.healpix.instrument.identify import Instrument
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.search import SkySearch
from astropeaks.survey.candidates import NO_DECISION, as_given_positions

DESCRIPTIONS = {
    "name": "Galactic longitude and latitude, in degrees",
    "position_err": "Standard error of the position along each axis",
    "amplitude": "Peak of the source in the beam, before the pixel window",
    "psf_flux": "Flux density of a point source of this amplitude",
    "aperture_flux": "Flux density within one FWHM, less the annulus out to two, made whole",
    "aperture_flux_err": "Standard error of aperture_flux",
    "gaussian_flux": "Flux density of the fitted elliptical Gaussian",
    "gaussian_flux_err": "Standard error of gaussian_flux",
    "gaussian_fwhm": "Geometric mean of gaussian_major and gaussian_minor",
    "gaussian_fwhm_err": "Standard error of gaussian_fwhm",
    "gaussian_major": "FWHM of the fit along its major axis, beam included",
    "gaussian_minor": "FWHM of the fit along its minor axis, beam included",
    "gaussian_angle": "Position angle of the major axis, east of north",
    "extended": "Whether the fit is clearly wider than the beam, and 1.5 times as wide",
}
# A source is extended from this many times the beam's width, as in Planck's catalogues, if it is
# also wider than the beam by this many sigma.
_EXTENDED, _EXTENDED_SIGMA = 1.5, 3.0


@dataclass(frozen=True, eq=False)
class SkyRun:
    """A searched map, from which the catalogue of any criterion above the floor can be made.

    Attributes
    ----------
    sources : list of Instrument
        How each template looks. A peak's amplitude is in its own template's beam.
    profiles : tuple
        Those templates, unless a point is sought.
    """

    sky: Sky
    instrument: Instrument
    sources: list[Instrument]
    profiles: tuple[ExtendedProfile, ...]
    search: SkySearch
    criterion: Criterion
    settings: dict[str, Any]
    prior: Any
    polarized: bool

    def catalog(self, criterion: Criterion) -> QTable:
        """The accepted peaks, strongest first."""
        decision = self.search.decide(criterion)
        peaks = self.search.peaks[decision.accepted]
        peaks = peaks[np.argsort(-peaks["snr"], kind="stable")]
        return self._listed(peaks, self._meta(criterion, decision))

    def at_positions(self) -> QTable:
        """The measurements at the positions that were given, in their order."""
        meta = self._meta(self.criterion, NO_DECISION)
        table = replace(self, prior=None)._listed(self.search.peaks, meta)
        return as_given_positions(table, self.search.survey.both_signs)

    def subtracted(self, table: QTable) -> NDArray:
        """The map without the sources of a catalogue."""
        flux = table["psf_flux"]
        return subtract_rows(self.sky, self.sources[0], table, flux, abs(flux / table["snr"]))

    def _flux_per_amplitude(self, peaks: NDArray) -> u.Quantity:
        return u.Quantity([one.flux_per_amplitude for one in self.sources])[peaks["template"]]

    def _listed(self, peaks: NDArray, meta: dict[str, Any]) -> QTable:
        names = np.array(source_names(peaks["vector"]), dtype="U13")
        table = self.table(peaks, id=np.arange(1, len(peaks) + 1), name=names)
        table.update(self._further_columns(peaks), copy=False)
        describe_columns(table, DESCRIPTIONS)
        table.meta.update(meta)
        return table

    def _further_columns(self, peaks: NDArray) -> dict[str, Any]:
        flux, beam = self._flux_per_amplitude(peaks), self.instrument.beam.shape.fwhm
        scale = peaks["amplitude_err"] * flux.value
        sizes = {"fwhm": np.sqrt(peaks["major"] * peaks["minor"])}
        sizes |= {name: peaks[name] for name in ("fwhm_err", "major", "minor")}
        least = np.maximum(_EXTENDED * beam, beam + _EXTENDED_SIGMA * sizes["fwhm_err"])
        columns = {
            **{
                f"{name}_flux{end}": peaks[field + end] * scale * flux.unit
                for name, field in (("aperture", "aperture"), ("gaussian", "fit"))
                for end in ("", "_err")
            },
            **{f"gaussian_{k}": (v.astype(float) * u.rad).to(u.arcmin) for k, v in sizes.items()},
            "gaussian_angle": (peaks["angle"].astype(float) * u.rad).to(u.deg),
            "extended": sizes["fwhm"] >= least,
        }
        if self.polarized:
            stokes, errors = (scale * [peaks["q" + e], peaks["u" + e]] for e in ("", "_err"))
            columns |= polarization_columns(stokes, errors, flux.unit, peaks["turn"].astype(float))
        if self.profiles:
            columns["size"] = sizes_of(self.profiles)[peaks["template"]]
        return columns

    def table(self, peaks: NDArray, **first: NDArray) -> QTable:
        """The measurements of any peaks, after the columns ``first``."""
        frame, flux, peaks = self.sky.frame, self._flux_per_amplitude(peaks), peaks.copy()
        by_phase = peaks["amplitude"] * peaks["flux_scatter"]
        peaks["amplitude_err"] = np.hypot(peaks["amplitude_err"], by_phase)
        context = self.search.survey, self.sky.unit, (flux.value, flux.unit), self.prior
        table = QTable(
            {
                **first,
                "sky_centroid": to_coordinates(
                    peaks["vector"] @ rotation(frame, "galactic"), frame
                ),
                "position_err": (peaks["position_err"].astype(float) * u.rad).to(u.arcmin),
                **peak_columns(peaks, peaks["part"], *context),
                "roughness": peaks["roughness"].astype(float),
            },
            copy=False,
        )
        describe_columns(table, DESCRIPTIONS)
        return table

    def _meta(self, criterion: Criterion, decision: Decision) -> dict[str, Any]:
        sky, instrument, frequency = self.sky, self.instrument, self.instrument.frequency
        widest = max((source.recorded for source in self.sources), key=lambda shape: shape.fwhm)
        return {
            **decision_meta(criterion, decision, with_criterion(self.settings, criterion)),
            **sky_meta(sky, replace(instrument, recorded=widest), self.search.area),
            "frequency_ghz": None if frequency is None else float(frequency.to_value(u.GHz)),
            "notes": [*sky.notes, *instrument.notes, *_beam_notes(self.search.beam_ratio)],
            "beam_ratio": self.search.beam_ratio,
        }


def subtract_rows(
    sky: Sky, source: Instrument, table: QTable, flux: u.Quantity, noise: u.Quantity
) -> NDArray:
    """A map without a table's rows, given their fluxes in it and the noise of those."""
    fluxes, errors = ((part / source.per_steradian).to_value(u.one) for part in (flux, noise))
    return without_sources(
        sky, source, to_vectors(table["sky_centroid"], sky.frame), fluxes, errors
    )


def sky_meta(sky: Sky, instrument: Instrument, area: u.Quantity) -> dict[str, Any]:
    """What a catalogue records of a map, of which ``area`` was searched."""
    return {
        "area": area.to_value(u.deg**2).item(),
        "sky_fraction": min(area.to_value(u.sr).item() / (4 * math.pi), 1.0),
        "fwhm_arcmin": 60 * math.degrees(instrument.beam.shape.fwhm),
        "recorded_fwhm_arcmin": 60 * math.degrees(instrument.recorded.fwhm),
        "nside": sky.nside,
        "nest": sky.nest,
        "frame": sky.frame,
    }


def _beam_notes(ratio: float) -> list[str]:
    note = f"The bright sources show an elliptical beam, of axis ratio {ratio:.2f}."
    return [note] if ratio > 1 else []
