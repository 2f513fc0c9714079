"""What ``threshold``, which is in the image's unit, means for a filtered peak."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from astropeaks.detection.observation import Observation
from astropeaks.detection.settings import checked_level
from astropeaks.detection.tiles import Search
from astropeaks.engine import DEFAULT_SNR, Decision, Flag, Floor, from_gaussian

_CHUNK_PIXELS = 2**20  # of a map at a time, which bounds the memory
_FEW_ROWS = 5  # fewer rows of noise than this are chance, and no sign of a wrong threshold
_FAINTEST = 0.8  # of a threshold's own amplitude, which leaves room for a rough guess at the rms
_CONFUSED = 1.2  # unfitted stars raise the rms by up to this factor in any field
_SNR_BIN = 0.5  # narrow enough that the share of noise changes little within it


@dataclass(frozen=True)
class Threshold:
    """A threshold for one image: one number, or one for each pixel.

    Attributes
    ----------
    given : float, ndarray or Quantity
        Times `factor`, its values are in the image's unit, as are the rest.
    scaled : bool
        Whether it is a multiple of the pixel noise, and not a plain amplitude.
    lowest, highest : float
        Its range over the good pixels.
    least_positive : float
        `lowest`, but for the zeros with which maps of the noise are filled.
    quiet : float
        Its lower quartile, which goes with the quiet part of the image.
    stated_noise : float
        The lower quartile of the errors that came with the image, or 0.
    """

    given: Any
    factor: float
    scaled: bool
    lowest: float
    highest: float
    least_positive: float
    quiet: float
    stated_noise: float

    @classmethod
    def of(cls, threshold: Any, scaled: bool, observation: Observation) -> "Threshold":
        """Check a threshold's shape and unit against the image's."""
        threshold = checked_level(threshold, "threshold", (0, 2))
        values, shape = np.asarray(threshold), observation.image.data.shape
        if values.shape not in ((), shape):
            raise ValueError(f"threshold has shape {values.shape}, but data has shape {shape}")
        factor = observation.factor_of(threshold, "threshold")
        levels = _levels(values, observation) if values.ndim else [values] * 4
        lowest, highest, least_positive, quiet = (float(level) * factor for level in levels)
        stated = _stated_noise(observation)
        return cls(threshold, factor, scaled, lowest, highest, least_positive, quiet, stated)

    @property
    def floor(self) -> Floor:
        """How deep the search must go."""
        if not self.scaled:
            return Floor(amplitude=self.lowest)
        stated = self.lowest / self.stated_noise if self.stated_noise else np.inf
        return Floor(snr=min(DEFAULT_SNR, stated), threshold=self.lowest)

    def at(self, places: NDArray) -> NDArray:
        """Return the threshold at the ``x`` and ``y`` of each record, in the image's unit."""
        values = np.asarray(self.given)
        if values.ndim == 0:
            return np.full(len(places), self.lowest)
        return values[_nearest(places, values.shape)].astype(float) * self.factor

    def decide(self, search: Search, observation: Observation) -> Decision:
        """Accept the peaks of k sigma, where the threshold is k times the pixel noise."""
        peaks, calibration = search.peaks, search.calibration
        threshold, gain = self.at(peaks), calibration.filter.gain
        noise, local = calibration.pixel_noise, peaks["pixel_noise"]
        # Errors above the scatter are believed in the S/N, and must not count twice.
        if self.stated_noise > noise and (error := observation.image.error) is not None:
            noise, local = self.stated_noise, error[_nearest(peaks, observation.image.data.shape)]
        noisy = calibration.noisy or self.stated_noise > 0
        with np.errstate(all="ignore"):
            least = threshold * (gain if self.scaled else 1.0)
            if self.scaled and noisy:
                # A peak as high as the threshold has k sigma in even noise of any colour. In a
                # crowd or on a galaxy it may not, but is still wanted if it is beyond doubt.
                high = np.maximum(threshold * max(gain, 1.0), DEFAULT_SNR * peaks["noise"])
                sigmas = _as_rare(self._sigmas(threshold, noise, local), calibration.skewness)
                # Whatever the noise seems to be, none is fainter than k sigma of white noise.
                faintest = (
                    _FAINTEST * threshold * min(gain, calibration.model.profile.area**-0.5 * 2**0.5)
                )
                # The rms of a crowd's pixels, of which the threshold is a multiple, is its stars'.
                crowd = np.maximum(peaks["confusion"] / _CONFUSED, 1)
                least = np.clip(sigmas * peaks["noise"] * crowd, faintest, high)
            sigmas = least / peaks["noise"]
            typical = float(np.divide(self.quiet, noise if self.scaled else noise * gain))
            typical = float(_as_rare(typical, calibration.skewness)) if self.scaled else typical
        # A neighbour's model error makes a peak doubtful, but is not part of a high threshold.
        clear = peaks["snr"] >= np.minimum(sigmas, DEFAULT_SNR)
        if not self.scaled:
            clear |= (peaks["flags"] & Flag.NEAR_BRIGHT) == 0
        sign = search.calibration.model.sign
        height = sign * peaks["amplitude"] if sign else abs(peaks["amplitude"])
        # The amplitude of a saturated star is a guess, and the threshold is about its pixels.
        seen = np.where(peaks["flags"] & Flag.SATURATED, peaks["bare_snr"] * peaks["noise"], np.inf)
        accepted = (np.minimum(height, seen) >= least) & clear
        # No background peak lies beyond these limits, where the theory would overflow.
        expected = search.survey.n_spurious(np.clip(typical, -40, 40)) if noisy else 0
        return Decision(accepted, typical, float(expected))

    def _sigmas(self, threshold: NDArray, noise: float, local: NDArray) -> NDArray:
        """Divide by the local pixel noise as far as the threshold itself varies.

        A map that follows the noise then keeps its k everywhere, and where the noise rises alone,
        as on a galaxy, k does not fall.
        """
        low, high = np.minimum(threshold, self.least_positive), np.maximum(threshold, self.highest)
        return np.fmin(np.fmax(threshold / local, low / noise), high / noise)


def _as_rare(sigmas: Any, skewness: float) -> Any:
    """Raise a number of sigma until skewed noise reaches it as seldom as Gaussian noise does."""
    return np.maximum(sigmas, from_gaussian(np.minimum(sigmas, DEFAULT_SNR), max(skewness, 0.0)))


def warn_if_mostly_noise(snr: NDArray, decision: Decision, search: Search) -> None:
    """Warn if noise explains most of the rows, which have these S/N after all the cuts."""
    if decision.n_spurious < _FEW_ROWS or not len(snr):
        return
    # The cuts may keep the brightest alone, so the share of noise is taken at each S/N.
    accepted = search.peaks["snr"][decision.accepted]
    edges = np.arange(max(accepted.min(), -DEFAULT_SNR), 2 * DEFAULT_SNR, _SNR_BIN)
    if len(edges) < 2:
        return
    expected = -np.diff(search.survey.n_spurious(edges))
    share = expected / np.maximum(np.histogram(accepted, edges)[0], expected + 1e-9)
    noise = float(share @ np.histogram(snr, edges)[0])
    if noise > max(len(snr) / 2, _FEW_ROWS):
        message = (
            f"About {noise:,.0f} of the {len(snr):,} rows are noise: threshold comes to "
            f"an S/N of only {decision.snr:.2g}. Raise it, or give n_spurious instead."
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=5)


def _nearest(places: NDArray, shape: tuple[int, ...]) -> tuple[NDArray, ...]:
    return tuple(
        np.clip(np.floor(places[name] + 0.5), 0, size - 1).astype(int)
        for name, size in zip("yx", shape, strict=True)
    )


def _stated_noise(observation: Observation) -> float:
    error = observation.image.error
    if error is None or observation.relative_error:
        return 0.0
    sample = np.sort(error[observation.sparse][observation.pixels(observation.sparse)[1]])
    return max(float(sample[len(sample) // 4]), 0.0) if sample.size else 0.0


def _levels(values: NDArray, observation: Observation) -> list[float]:
    """Return the lowest, highest, least positive and quiet value of a map, over good pixels."""
    lowest, highest, least_positive, samples = np.inf, -np.inf, np.inf, []
    step, sparse = max(1, _CHUNK_PIXELS // values.shape[1]), 1 + values.size // 20011
    for start in range(0, len(values), step):
        box = np.s_[start : start + step, :]
        _, good = observation.pixels(box)
        part = values[box][good & ~np.isnan(values[box])].astype(float)
        lowest, highest = part.min(initial=lowest), part.max(initial=highest)
        least_positive = part.min(initial=least_positive, where=part > 0)
        samples.append(part[::sparse].copy())
    sample = np.sort(np.concatenate(samples))
    sample = sample[sample > 0] if highest > 0 else sample
    return [lowest, highest, least_positive, sample[len(sample) // 4] if sample.size else lowest]
