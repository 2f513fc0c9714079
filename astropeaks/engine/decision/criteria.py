"""One decision for all the peaks of an image or a sky, however many parts it was searched in."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq

from astropeaks.engine.background.photons import from_gaussian, to_gaussian
from astropeaks.engine.calibration import Calibration
from astropeaks.theory.statistics import PeakStatistics

DEFAULT_SNR = 5.0

# Parts of one sky differ in their density of peaks, and masks shrink the area. So that none
# holds back a peak that the common threshold accepts, each allows this many times too many.
_FLOOR_SLACK = 30.0


@dataclass(frozen=True)
class Floor:
    """How faint a peak the engine must still report: the lowest of these that is set."""

    snr: float = np.inf
    spurious_density: float = 0.0  # per pixel
    p_value: float = 0.0
    threshold: float = np.inf  # as a multiple of the pixel noise, in the data's unit
    amplitude: float = np.inf  # in the data's unit

    def snr_for(self, calibration: Calibration) -> float:
        """Return the floor as an S/N."""
        statistics = calibration.filter.statistics
        snr = min(self.snr, self.threshold / calibration.pixel_noise)
        # The local noise may be well above the typical, and a plain amplitude then fewer sigma.
        snr = min(snr, self.amplitude / calibration.amplitude_noise / 10)
        density = max(self.spurious_density, self.p_value * statistics.peak_density)
        if density >= statistics.peak_density:
            return -np.inf
        return min(snr, statistics.threshold(density) / statistics.phi_rms) if density else snr


EVERYTHING = Floor(snr=-np.inf)


@dataclass(frozen=True)
class Criterion:
    """The rule for accepting peaks: one of the finders' keywords and its value."""

    name: str
    value: Any

    @classmethod
    def choose(cls, **keywords: Any) -> "Criterion":
        """Return the one keyword that is not None, or the default S/N."""
        given = {name: value for name, value in keywords.items() if value is not None}
        if len(given) > 1:
            raise ValueError(f"give one criterion at a time, not {' and '.join(given)}")
        name, value = given.popitem() if given else ("snr", DEFAULT_SNR)
        return cls(name, value if name == "threshold" else _checked(name, value))

    def floor(self, area: float) -> Floor:
        """Return the floor for a search of about `area` pixels in all."""
        if self.name == "snr":
            return Floor(snr=self.value)
        if self.name == "fdr":
            return Floor(p_value=self.value)
        density = self.value / max(area, 1) if self.name == "n_spurious" else self.value
        return Floor(spurious_density=_FLOOR_SLACK * density)


def _checked(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ValueError(f"{name} is too large for a floating-point number")
    if name == "fdr" and not 0 < float(value) < 1:
        raise ValueError(f"fdr must lie between 0 and 1, not {value}")
    if not np.isfinite(float(value)) or value < 0 or (value == 0 and name != "snr"):
        raise ValueError(f"{name} must be positive and finite, not {value}")
    # These two are divided by an area, and a subnormal number would then round to 0.
    if name in ("n_spurious", "fdr") and float(value) < sys.float_info.min:
        raise ValueError(f"{name} must be at least {sys.float_info.min:.2g}, not {value}")
    return float(value)


@dataclass(frozen=True)
class Survey:
    """The parts that were searched.

    Parameters
    ----------
    statistics : sequence of PeakStatistics
        Of each part's filtered background.
    areas : sequence of float
        Each part's good area, in its own pixels.
    n_sources : int
        The number of clear sources in all of them.
    skewness : float
        Of the filtered noise.
    both_signs : bool
        Whether holes were sought too, which about doubles the false detections.
    """

    statistics: Sequence[PeakStatistics]
    areas: Sequence[float]
    n_sources: int
    skewness: float = 0.0
    both_signs: bool = False

    @property
    def area(self) -> float:
        """The area searched, in pixels."""
        return float(sum(self.areas))

    @property
    def n_peaks(self) -> float:
        """The number of peaks that the background is expected to have."""
        parts = zip(self.statistics, self.areas, strict=True)
        return (1 + self.both_signs) * float(sum(s.peak_density * a for s, a in parts))

    def n_spurious(self, snr: ArrayLike, negative: bool = False) -> Any:
        """Return the number of background peaks, or `negative` ones, expected to reach an S/N."""
        snr = np.asarray(snr, dtype=float)
        if self.both_signs and not negative:
            return sum(replace(self, both_signs=False).n_spurious(snr, n) for n in (False, True))
        grid = np.linspace(-6, 37, 1721)
        if len(self.areas) > 1 and snr.size > grid.size:
            logarithm = np.log(np.maximum(self.n_spurious(grid, negative), 1e-320))
            return np.exp(np.interp(snr, grid, logarithm, right=-np.inf))
        snr = to_gaussian(snr, -self.skewness if negative else self.skewness)
        parts = zip(self.statistics, self.areas, strict=True)
        return sum((a * s.spurious_density(snr * s.phi_rms) for s, a in parts), 0 * snr)

    def p_value(self, snr: NDArray, part: NDArray) -> NDArray:
        """Return the chance that a background peak of each one's own part is as strong."""
        snr, p_value = to_gaussian(snr, self.skewness), np.ones(len(snr))
        for index in np.unique(part[~np.isnan(snr)]):
            statistics = self.statistics[index]
            p_value[part == index] = statistics.p_value(snr[part == index] * statistics.phi_rms)
        return p_value

    def snr_threshold(self, n_spurious: float) -> float:
        """Return the S/N that this many background peaks are expected to reach."""
        if len(self.areas) == 1 and not self.both_signs:
            statistics = self.statistics[0]
            snr = float(statistics.threshold(n_spurious / self.area) / statistics.phi_rms)
            return float(from_gaussian(snr, self.skewness))
        return float(brentq(lambda snr: self.n_spurious(snr) / n_spurious - 1, -10, 40, xtol=1e-6))


@dataclass(frozen=True)
class Decision:
    """Which peaks are accepted, the S/N that they had to reach, and how many may be false."""

    accepted: NDArray
    snr: float
    n_spurious: float


def decide(criterion: Criterion, snr: NDArray, part: NDArray, survey: Survey) -> Decision:
    """Apply a criterion to peaks; `part` is the index in `survey` of the part that holds each.

    A ``spurious_density`` is per pixel.
    """
    if survey.area == 0:
        return Decision(np.zeros(len(snr), bool), DEFAULT_SNR, 0.0)
    if criterion.name == "fdr":
        return _benjamini_hochberg(criterion.value, survey.p_value(snr, part), survey)
    threshold = criterion.value
    if criterion.name != "snr":
        per = 1.0 if criterion.name == "n_spurious" else survey.area
        if criterion.value * per >= survey.n_peaks:
            raise ValueError(
                f"{criterion.name}={criterion.value:g} is more than all the peaks of the "
                f"background; the largest possible value is {survey.n_peaks / per:.4g}"
            )
        threshold = survey.snr_threshold(criterion.value * per)
    return Decision(snr >= threshold, threshold, float(survey.n_spurious(threshold)))


def _benjamini_hochberg(rate: float, p_value: NDArray, survey: Survey) -> Decision:
    # Peaks too faint to pass at any rank are not measured, so their number is the theory's.
    tests = max(survey.n_peaks + survey.n_sources, int(np.count_nonzero(p_value <= rate)), 1)
    limits = rate * np.arange(1, len(p_value) + 1) / tests
    passing = np.flatnonzero(np.sort(p_value) <= limits)
    limit = limits[passing[-1]] if passing.size else rate / tests
    expected = float(limit * survey.n_peaks)
    return Decision(p_value <= limit, survey.snr_threshold(expected), expected)
