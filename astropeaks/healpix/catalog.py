"""From the peaks of a sky to its catalogue, and from a catalogue to a mask."""

import math
from dataclasses import dataclass, replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray
from scipy import special

from astropeaks.detection.columns import decision_meta, describe_columns, peak_columns
from astropeaks.detection.stokes import polarization_columns
from astropeaks.engine import Criterion, Decision, decide
from astropeaks.healpix.arguments import CRITERIA, checked_nside, radians
from astropeaks.healpix.geometry.frames import rotation, source_names, to_coordinates, to_vectors
from astropeaks.healpix.instrument.identify import Instrument
from astropeaks.healpix.maps.masks import Mask, disc_mask
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.search import SkySearch

_DESCRIPTIONS = {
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
# By default a source is masked out to where it is this share of its own standard error.
_MASKED_TO = 0.1


@dataclass(frozen=True, eq=False)
class SkyRun:
    """A searched map, from which the catalogue of any criterion above the floor can be made."""

    sky: Sky
    instrument: Instrument
    search: SkySearch
    criterion: Criterion
    settings: dict[str, Any]
    prior: Any
    polarized: bool

    @property
    def flux_per_amplitude(self) -> u.Quantity:
        """The flux density of a source whose peak in the beam is one unit of the map."""
        return self.instrument.per_steradian * self.instrument.beam.shape.solid_angle

    def decide(self, criterion: Criterion) -> Decision:
        """Apply a criterion to the whole sky; a density is per steradian."""
        peaks, survey = self.search.peaks, self.search.survey
        if criterion.name == "spurious_density":
            area = self.search.solid_angle
            if criterion.value * area >= survey.n_peaks > 0:
                largest = (survey.n_peaks / area / u.sr).to(u.deg**-2)
                raise ValueError(
                    "spurious_density is more than all the peaks of the background; "
                    f"the largest possible value is {largest:.4g}"
                )
            criterion = Criterion("n_spurious", criterion.value * area)
        return decide(criterion, peaks["snr"], peaks["part"], survey)

    def catalog(self, criterion: Criterion) -> QTable:
        """The accepted peaks, strongest first."""
        decision = self.decide(criterion)
        peaks = self.search.peaks[decision.accepted]
        peaks = peaks[np.argsort(-peaks["snr"], kind="stable")]
        return self._listed(peaks, self._meta(criterion, decision))

    def at_positions(self) -> QTable:
        """The measurements at the positions that were given, in their order."""
        peaks, nothing = self.search.peaks, Decision(np.zeros(0, bool), np.nan, np.nan)
        known = np.flatnonzero(~np.isnan(peaks["snr"]))
        meta = self._meta(self.criterion, nothing)
        meta |= dict.fromkeys(("snr_threshold", "n_spurious_expected")) | {"criterion": "positions"}
        table = replace(self, prior=None)._listed(peaks, meta)
        # Nothing was maximised, so the chance is that of one Gaussian value.
        snr, both = peaks["snr"], self.search.survey.both_signs
        table["p_value"][:] = 2 * special.ndtr(-abs(snr)) if both else special.ndtr(-snr)
        table["n_spurious"][:] = known.size * table["p_value"]
        return table

    def _listed(self, peaks: NDArray, meta: dict[str, Any]) -> QTable:
        names = np.array(source_names(peaks["vector"]), dtype="U13")
        table = self.table(peaks, id=np.arange(1, len(peaks) + 1), name=names)
        table.update(self._further_columns(peaks), copy=False)
        _describe(table)
        table.meta.update(meta)
        return table

    def _further_columns(self, peaks: NDArray) -> dict[str, Any]:
        flux, beam = self.flux_per_amplitude, self.search.layout.beam_fwhm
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
        return columns

    def table(self, peaks: NDArray, **first: NDArray) -> QTable:
        """The measurements of any peaks, after the columns ``first``."""
        frame, flux = self.sky.frame, self.flux_per_amplitude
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
        _describe(table)
        return table

    def _meta(self, criterion: Criterion, decision: Decision) -> dict[str, Any]:
        sky, instrument, area = self.sky, self.instrument, self.search.solid_angle
        value = criterion.value
        if criterion.name == "spurious_density":
            value = (value / u.sr).to(u.deg**-2)
        settings = self.settings | dict.fromkeys(CRITERIA) | {criterion.name: value}
        frequency = instrument.frequency
        return {
            **decision_meta(criterion, decision, settings),
            "area": (area * u.sr).to_value(u.deg**2).item(),
            "sky_fraction": min(area / (4 * math.pi), 1.0),
            "fwhm_arcmin": 60 * math.degrees(instrument.beam.shape.fwhm),
            "recorded_fwhm_arcmin": 60 * math.degrees(instrument.recorded.fwhm),
            "frequency_ghz": None if frequency is None else float(frequency.to_value(u.GHz)),
            "nside": sky.nside,
            "nest": sky.nest,
            "frame": sky.frame,
            "notes": [*sky.notes, *instrument.notes, *_beam_notes(self.search.beam_ratio)],
            "beam_ratio": self.search.beam_ratio,
        }


def _describe(table: QTable) -> None:
    describe_columns(table)
    for name in _DESCRIPTIONS.keys() & table.colnames:
        table[name].info.description = _DESCRIPTIONS[name]


def _beam_notes(ratio: float) -> list[str]:
    note = f"The bright sources show an elliptical beam, of axis ratio {ratio:.2f}."
    return [note] if ratio > 1 else []


def source_mask(
    catalog: QTable, radius: u.Quantity | None = None, *, nside: int | None = None
) -> Mask:
    """A HEALPix mask of the sources of a catalogue, as power-spectrum work needs.

    Parameters
    ----------
    catalog : `~astropy.table.QTable`
        From `~astropeaks.HealpixFinder`, or any of its rows.
    radius : `~astropy.units.Quantity`, optional
        Of every hole. By default each reaches to where a Gaussian source has fallen to a tenth
        of its standard error: 1.2 FWHM at S/N 5, and 1.8 FWHM at S/N 1000.
    nside : int, optional
        By default that of the map that was searched.

    Returns
    -------
    `~numpy.ndarray` of bool
        True at the sources, in the ordering and frame of the map that was searched. The
        surveys' convention, in which 1 is kept, is ``~mask``.
    """
    meta = catalog.meta
    if missing := {"nside", "nest", "frame", "recorded_fwhm_arcmin"} - meta.keys():
        raise ValueError(f"catalog must come from HealpixFinder; its meta lacks {sorted(missing)}")
    nside = checked_nside(meta["nside"] if nside is None else nside, meta["nest"])
    if radius is None:
        drop = np.maximum(np.asarray(catalog["snr"]), 1) / _MASKED_TO
        radii = math.radians(meta["recorded_fwhm_arcmin"] / 60) * np.sqrt(np.log2(drop)) / 2
    else:
        radii = np.full(len(catalog), radians(radius, "radius"))
    return disc_mask(nside, meta["nest"], to_vectors(catalog["sky_centroid"], meta["frame"]), radii)
