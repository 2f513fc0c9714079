"""Search a map for extended sources: each profile stands in for the beam, and the best one wins."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.detection.templates import JointSurvey, Overlap, best_of
from astropeaks.filters.extended import ExtendedProfile, sizes_of
from astropeaks.healpix.catalog import SkyRun
from astropeaks.healpix.instrument.beams import Beam
from astropeaks.healpix.instrument.identify import Instrument
from astropeaks.io.limits import MAX_MULTIPOLE

# So many patches give the typical filter.
_SAMPLE_PATCHES = 12


def seen_through(instrument: Instrument, profile: ExtendedProfile, nside: int | None) -> Instrument:
    """The instrument in which a point looks like the profile; `nside` is of its pixel window."""
    ell = np.arange(min(np.ceil(instrument.beam.lmax), MAX_MULTIPOLE) + 1)
    window = instrument.beam.window(ell) * profile.transform(
        np.sqrt(ell * (ell + 1)) * profile.radians()
    )
    beam = Beam(window, instrument.beam.sigma)
    return replace(instrument, beam=beam, recorded=beam.recorded(nside))


@dataclass(frozen=True, eq=False)
class SizedRun(SkyRun):
    """A map searched for each of some profiles. Amplitudes are the first's, of the same flux.

    Attributes
    ----------
    templates : ndarray
        The profile of each part of the survey.
    solid_angles : ndarray
        The flux over the peak of each profile, in steradians.
    """

    profiles: tuple[ExtendedProfile, ...]
    templates: NDArray
    solid_angles: NDArray

    @property
    def flux_per_amplitude(self) -> Any:
        """The flux density of the first profile, when its peak is one unit of the map."""
        return self.instrument.per_steradian * self.solid_angles[0]

    def table(self, peaks: NDArray, **first: NDArray) -> QTable:
        """The measurements of any peaks, each with the amplitude of its own profile."""
        table, own = super().table(peaks, **first), self.templates[peaks["part"]]
        for name in ("amplitude", "amplitude_err"):
            table[name] *= self.solid_angles[0] / self.solid_angles[own]
        return table

    def _further_columns(self, peaks: NDArray) -> dict[str, Any]:
        size = sizes_of(self.profiles)[self.templates[peaks["part"]]]
        return super()._further_columns(peaks) | {"size": size}


def best_sizes(
    runs: Sequence[SkyRun], profiles: tuple[ExtendedProfile, ...], instrument: Instrument
) -> SizedRun:
    """Join the search for each profile; `instrument` is the real one."""
    searches = [run.search for run in runs]
    solid_angles = np.array([run.instrument.beam.shape.solid_angle for run in runs])
    counts = [len(search.patches) for search in searches]
    peaks, survey = searches[0].peaks, searches[0].survey
    if len(runs) > 1 and all(counts):
        template = np.repeat(np.arange(len(runs)), [len(search.peaks) for search in searches])
        peaks = np.concatenate([search.peaks for search in searches])
        peaks["part"] += np.cumsum([0, *counts])[template]
        for name in ("amplitude", "amplitude_err"):
            peaks[name] *= solid_angles[template] / solid_angles[0]
        overlap = Overlap.of_filters(
            [
                ([p.calibration for p in s.patches[:: 1 + count // _SAMPLE_PATCHES]], s.layout.step)
                for s, count in zip(searches, counts, strict=True)
            ]
        )
        peaks = best_of(peaks, peaks["vector"], template, overlap)
        survey = JointSurvey.of([search.survey for search in searches], overlap)
    layout = replace(searches[0].layout, beam_fwhm=instrument.beam.shape.fwhm)
    widest = max((run.instrument.recorded for run in runs), key=lambda shape: shape.fwhm)
    joint: dict[str, Any] = {field.name: getattr(runs[0], field.name) for field in fields(SkyRun)}
    joint |= {
        "instrument": replace(instrument, recorded=widest),
        "search": replace(searches[0], layout=layout, peaks=peaks, survey=survey),
    }
    templates = np.repeat(np.arange(len(runs)), np.maximum(counts, [1] + [0] * (len(runs) - 1)))
    return SizedRun(**joint, profiles=profiles, templates=templates, solid_angles=solid_angles)
