"""From the peaks of a flat image to the rows of its catalogue."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.detection.beam import Beam, resolve_beam
from astropeaks.detection.claims.verdicts import questioned, with_checked_gain
from astropeaks.detection.coarse import warn_if_coarse
from astropeaks.detection.columns import decision_meta, describe_columns, peak_columns, with_unit
from astropeaks.detection.daofind import measures as daofind
from astropeaks.detection.daofind.cuts import failed_cuts, separated
from astropeaks.detection.daofind.tables import new_table, stackable
from astropeaks.detection.daofind.thresholds import Threshold
from astropeaks.detection.flux import Fluxes
from astropeaks.detection.measuring import measure_image
from astropeaks.detection.observation import Observation
from astropeaks.detection.pickles import warn_if_calibration_lost
from astropeaks.detection.polarimetry import stokes_columns
from astropeaks.detection.settings import Settings
from astropeaks.detection.sizes import search_sizes, size_column
from astropeaks.detection.stretch import learn_regions
from astropeaks.detection.suspect import suspect_flags
from astropeaks.detection.tiles import Search, in_pixel_order, search_image, search_regions
from astropeaks.detection.unmeasured import blank_unmeasured
from astropeaks.engine import (
    APERTURE,
    EVERYTHING,
    RIVALS,
    Calibration,
    Criterion,
    Decision,
    Floor,
    decide,
    encircled,
    learn,
)
from astropeaks.filters.profiles import GaussianProfile
from astropeaks.survey.seams import floor_for

# An entry of ``xycoords`` takes a peak of this S/N or more, if one lies within this many FWHM.
_NEARBY_SNR, _NEARBY_FWHM = 2.0, 0.6

# Confusion gets a note once it sets the limit in this share of the area.
_NOTED_SHARE = 0.05
_CONFUSED = (
    "Confusion sets the limit in {:.0%} of the area. There a wrong row is a wrong split of a "
    "blend, which n_spurious does not count."
)


@dataclass(frozen=True)
class Rows:
    """The accepted peaks, and the settings that removed others."""

    peaks: NDArray
    measures: NDArray
    criterion: Criterion
    decision: Decision
    cuts: list[str]
    n_misshapen: int


@dataclass(frozen=True)
class Run:
    """One search of one image, from which any number of catalogues can be drawn."""

    settings: Settings
    observation: Observation
    criterion: Criterion
    beam: Beam
    weights: daofind.Weights
    pixels: NDArray | None  # of ``xycoords``
    search: Search
    fluxes: Fluxes

    @classmethod
    def of(
        cls,
        settings: Settings,
        observation: Observation,
        everything: bool = False,
        places: NDArray | None = None,
    ) -> "Run":
        """Search an image as deep as the settings need, or for `everything` and with maps.

        With `places`, rows of x and y, the search's peaks are the measurements there instead.
        """
        warn_if_calibration_lost(settings)
        run = cls._once(settings, questioned(observation), everything, places)
        kept = settings.calibration
        # A calibration's measured gain is another image's, and counts only if it was used there.
        if kept is not None and kept.calibration.model.gain is not None:
            return run
        observation, again = with_checked_gain(
            run.observation, run.search.calibration, settings.gain
        )
        if not again:
            return replace(run, observation=observation)
        del run  # its maps would double the memory
        return cls._once(settings, observation, everything, places)

    @classmethod
    def _once(
        cls, settings: Settings, observation: Observation, everything: bool, places: NDArray | None
    ) -> "Run":
        # Whatever can be refused is refused before the search.
        criterion = _fitted(settings.criterion(), settings, observation)
        observation.factor_of(settings.peak_max, "peak_max")
        pixels = _forced_pixels(
            settings.xycoords if places is None else None, observation.image.data.shape
        )
        beam = resolve_beam(settings, observation)
        fluxes = Fluxes.of(observation, settings.frequency)
        weights = daofind.weights_for(beam.gaussian, float(settings.sigma_radius))
        if everything:
            floor = EVERYTHING
        elif pixels is not None:
            floor = Floor(snr=_NEARBY_SNR)
        elif criterion.name == "threshold":
            floor = criterion.value.floor
        else:
            floor = floor_for(criterion, good_pixels(observation))
        image, kept, spread = observation.image, settings.calibration, settings.spread()
        with spread.sharing_loops():
            if places is not None:
                search = measure_image(settings, observation, beam, places)
            elif settings.profiles:
                search = search_sizes(settings, observation, beam, floor, pixels, everything)
            elif beam.on_sky is None:
                learned = kept.applied_to(image, beam.model) if kept else learn(image, beam.model)
                search = search_image(image, learned, floor, spread, pixels, everything)
            else:
                regions = learn_regions(image, beam.on_sky, beam.model, spread)
                search = search_regions(regions, floor, spread, pixels, everything)
        return cls(settings, observation, criterion, beam, weights, pixels, search, fluxes)

    def rows(self, other: Criterion | None = None) -> Rows:
        """Apply the settings' criterion or another, and then the cuts."""
        settings, observation, search = self.settings, self.observation, self.search
        criterion = self.criterion if other is None else _fitted(other, settings, observation)
        if criterion.name == "threshold":
            decision = criterion.value.decide(search, observation)
        else:
            parts = search.parts(search.peaks)
            decision = decide(criterion, search.peaks["snr"], parts, search.survey)
        if self.pixels is None:
            warn_if_coarse(criterion, decision, search)
            peaks = separated(search.peaks.compress(decision.accepted), settings.min_separation)
        else:
            peaks = self._at_positions()
        profile, calibration = self.search.calibration.model.profile, search.calibration
        spread = settings.spread()
        measures = daofind.measure(observation, peaks, self.weights, profile, self.pixels, spread)
        failed = failed_cuts(peaks, measures, settings, observation, self.weights, calibration)
        keep = np.flatnonzero(~np.any([np.zeros(len(peaks), bool), *failed.values()], axis=0))
        if self.pixels is None:
            keep = keep[in_pixel_order(measures["x"][keep], measures["y"][keep])]
        if settings.n_brightest is not None:
            flux = measures["flux"] * (1 if settings.sign > 0 else np.sign(peaks["amplitude"]))
            keep = keep[np.argsort(-flux[keep], kind="stable")[: settings.n_brightest]]
        cuts = [name for name, removed in failed.items() if removed.any()]
        shape = [removed for name, removed in failed.items() if name.endswith("_range")]
        misshapen = int(np.count_nonzero(np.any(shape, axis=0)))
        return Rows(peaks.take(keep), measures.take(keep), criterion, decision, cuts, misshapen)

    def measured(self) -> Rows:
        """Return a row for each of the peaks, which are measurements at given places."""
        peaks, known = self.search.peaks, np.isfinite(self.search.peaks["amplitude"])
        pixels = np.floor(np.column_stack([peaks["x"], peaks["y"]])[known] + 0.5).astype(np.int64)
        profile, spread = self.search.calibration.model.profile, self.settings.spread()
        some = daofind.measure(
            self.observation, peaks[known], self.weights, profile, pixels, spread
        )
        measures = np.zeros(len(peaks), some.dtype)
        for name in some.dtype.names or ():
            measures[name] = np.nan if some.dtype[name].base.kind == "f" else 0
        measures[known], criterion = some, Criterion.choose()
        decision = decide(criterion, peaks["snr"], self.search.parts(peaks), self.search.survey)
        return Rows(peaks, measures, criterion, decision, [], 0)

    def _at_positions(self) -> NDArray:
        """Return the peak at each entry of ``xycoords``, or else the measurement there."""
        peaks, forced = self.search.peaks, self.search.forced.copy()
        peaks = peaks[peaks["snr"] >= _NEARBY_SNR]
        tree = cKDTree(np.column_stack([peaks["x"], peaks["y"]]))
        reach = max(1.5, _NEARBY_FWHM * self.search.calibration.model.profile.fwhm)
        distance, nearest = tree.query(self.pixels)
        forced[distance <= reach] = peaks[nearest[distance <= reach]]
        return forced

    def table(self, rows: Rows) -> QTable:
        """Return the catalogue: DAOFIND's columns, then ours."""
        peaks, measures, unit = rows.peaks, rows.measures, self.observation.unit
        with np.errstate(all="ignore"):
            mag = -2.5 * np.log10(measures["flux"])
            daofind_mag = -2.5 * np.log10(measures["height"] / self._least_height(rows))
        table = new_table(
            {
                "id": np.arange(1, len(peaks) + 1),
                "x_centroid": np.array(peaks["x"]),
                "y_centroid": np.array(peaks["y"]),
                **daofind.shape_columns(measures),
                "n_pixels": np.full(len(peaks), self.weights.height.size),
                "peak": with_unit(measures["peak"], unit),
                "flux": with_unit(measures["flux"], unit),
                "mag": mag,
                "daofind_mag": daofind_mag,
                **self.columns(peaks),
                **self.fit_columns(peaks),
                **self._stokes_columns(peaks),
                **size_column(peaks, self.settings.profiles),
                **self._later_columns(peaks),
                **self.fluxes.density_columns(peaks),
            }
        )
        blank_unmeasured(table, peaks, self.observation, self.beam.gaussian.major)
        describe_columns(table)
        table.meta.update(stackable(self._meta(rows)))
        return table

    def columns(self, peaks: NDArray) -> dict[str, Any]:
        """Return the columns that follow DAOFIND's."""
        unit, prior = self.observation.unit, self.settings.prior
        flux, part = self.fluxes.per_amplitude(peaks), self.search.parts(peaks)
        shared = peak_columns(peaks, part, self.search.survey, unit, flux, prior)
        scatter = peaks["flux_scatter"].astype(float) * shared["psf_flux"]
        shared["psf_flux_err"] = np.hypot(
            shared["psf_flux_err"], np.where(peaks["flux_scatter"] > 0, scatter, 0)
        )
        shared["flags"] |= suspect_flags(self.observation, peaks, self.beam.gaussian.fwhm)
        return {
            "x_centroid_err": np.array(peaks["x_err"]),
            "y_centroid_err": np.array(peaks["y_err"]),
            **shared,
            **sky_column(self.observation.wcs, peaks),
        }

    def fit_columns(self, peaks: NDArray) -> dict[str, Any]:
        """Return the last columns: what the pixels about each peak say."""
        flux, unit = self.fluxes.per_amplitude(peaks)
        per_pixel = flux / peaks["area"]
        return {
            **{name: peaks[name].astype(float) for name in ("roughness", "chi2", "own_share")},
            **{name: peaks[name].astype(float) for name in ("fwhm", "ellipticity", "angle")},
            "aperture_flux": with_unit(peaks["aperture_flux"] * per_pixel, unit),
            "aperture_flux_err": with_unit(peaks["aperture_flux_err"] * per_pixel, unit),
        }

    def _later_columns(self, peaks: NDArray) -> dict[str, Any]:
        flux, unit = self.fluxes.per_amplitude(peaks)
        columns = {
            name: peaks[name].astype(float) for name in ("relative_size", "relative_size_err")
        }
        for n in range(len(self.settings.aperture_radii or ())):
            for name, values in zip(("flux", "flux_err"), peaks["apertures"][:, n].T, strict=True):
                columns[f"aperture_{name}_{n}"] = with_unit(values * flux / peaks["area"], unit)
        return columns

    def _stokes_columns(self, peaks: NDArray) -> dict[str, Any]:
        if not self.observation.stokes:
            return {}
        flux, spread = self.fluxes.per_amplitude(peaks), self.settings.spread()
        return stokes_columns(self.observation, self.search.regions, peaks, flux, spread)

    def _least_height(self, rows: Rows) -> NDArray:
        if rows.criterion.name != "threshold":
            return rows.decision.snr * rows.peaks["noise"]
        threshold = rows.criterion.value
        gain = self.weights.noise_gain if threshold.scaled else 1.0
        return threshold.at(rows.measures) * gain

    def _meta(self, rows: Rows) -> dict[str, Any]:
        criterion, recorded = rows.criterion, self.settings.recorded()
        recorded[self.criterion.name] = None
        is_threshold = criterion.name == "threshold"
        recorded[criterion.name] = criterion.value.given if is_threshold else criterion.value
        gaussian, calibration = self.beam.gaussian, self.search.calibration
        notes = [*self.observation.notes, *self.fluxes.notes, *calibration.notes]
        confused = self.search.confused_area / max(self.search.survey.area, 1)
        notes += [_CONFUSED.format(confused)] * (confused >= _NOTED_SHARE)
        return {
            **decision_meta(criterion, rows.decision, recorded),
            "n_cut_by_shape": rows.n_misshapen,
            "area": self.search.survey.area,
            "fwhm": gaussian.major,
            "ratio": float(gaussian.ratio),
            "theta": float(gaussian.theta),
            "fwhm_origin": self.beam.origin,
            "pixel_noise": calibration.pixel_noise if calibration.noisy else 0.0,
            **_psf_meta(calibration),
            **count_lost(self.search.beaten, rows.decision.snr),
            "confused_share": confused,
            **({"notes": notes} if notes else {}),
        }


def lost_at(beaten: NDArray, snr: float) -> NDArray:
    """Return the peaks that would have reached an S/N but for a rival."""
    return beaten.compress((beaten["bare_snr"] >= snr) & (beaten["snr"] < snr))


def count_lost(beaten: NDArray, snr: float) -> dict[str, int]:
    """Return the metadata that count those peaks: in all, and for each rival."""
    counts = np.bincount(lost_at(beaten, snr)["rival"], minlength=len(RIVALS))
    each = {f"n_lost_{name}": int(counts[n]) for n, name in enumerate(RIVALS) if name}
    return {"n_lost": sum(each.values()), **each}


def _psf_meta(calibration: Calibration) -> dict[str, Any]:
    model, learned = calibration.model, calibration.psf
    radii = list(enumerate(model.aperture_radii))
    stated = "gaussian" if isinstance(model.profile, GaussianProfile) else "given"
    return {
        "psf": stated if learned is None else learned.kind,
        "psf_fwhm": model.profile.fwhm,
        "psf_varies": model.variation is not None,
        "n_psf_stars": 0 if learned is None else len(learned.stars),
        "aperture_radius": APERTURE * model.profile.fwhm,
        "aperture_correction": 1 / encircled(model.profile, APERTURE * model.profile.fwhm),
        **{f"aperture_radius_{n}": radius for n, radius in radii},
        **{f"aperture_correction_{n}": 1 / encircled(model.profile, r) for n, r in radii},
        "gain": 1 / model.stated_photons if model.stated_photons else 0.0,
    }


def _fitted(criterion: Criterion, settings: Settings, observation: Observation) -> Criterion:
    """Make the value of ``threshold`` a `Threshold` for this image."""
    if criterion.name != "threshold":
        return criterion
    threshold = Threshold.of(criterion.value, settings.scale_threshold, observation)
    return Criterion(criterion.name, threshold)


def good_pixels(observation: Observation) -> float:
    """Estimate the searchable area from a sparse sample."""
    _, good = observation.pixels(observation.sparse)
    return float(good.mean() * observation.image.data.size)


def _forced_pixels(xycoords: Any, shape: tuple[int, ...]) -> NDArray | None:
    if xycoords is None:
        return None
    positions = np.asarray(xycoords, dtype=float)
    if not np.all((positions > -0.5) & (positions < np.array(shape[::-1]) - 0.5)):
        raise ValueError(f"xycoords must be within the bounds of the data, of shape {shape}")
    return np.floor(positions + 0.5).astype(np.int64)


def sky_column(wcs: Any, peaks: NDArray) -> dict[str, Any]:
    """Return the column of sky positions, if the WCS gives them."""
    if wcs is None:
        return {}
    try:
        # Some transforms refuse an empty list, so a spare position goes with them.
        sky = wcs.pixel_to_world(np.r_[peaks["x"], 0.0], np.r_[peaks["y"], 0.0])
    except (ValueError, RuntimeError) as error:
        message = f"the WCS failed, so the catalogue has no sky positions: {error}"
        warnings.warn(message, AstropyUserWarning, stacklevel=2)
        return {}
    return {"sky_centroid": sky[:-1]} if hasattr(sky, "separation") else {}
