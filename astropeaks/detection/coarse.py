"""Warn where the pixels cannot give as few false rows as were asked for, and say why."""

import warnings
from dataclasses import replace

from astropy.utils.exceptions import AstropyUserWarning

from astropeaks.detection.tiles import Search
from astropeaks.engine import Calibration, Criterion, Decision

# Beyond this skewness of the filtered noise, which under two photons to a source give, the
# predicted number of false rows may be off by a factor of two.
_MOST_SKEWNESS = 0.7

# Noise within this factor of that of rounding has not been measured.
_AT_FLOOR = 1.1

# An S/N promises few false rows. It misleads if it admits so many, and so many times too many.
_MANY_ROWS, _MANY_TIMES = 5.0, 10.0


def warn_if_coarse(criterion: Criterion, decision: Decision, search: Search) -> None:
    """Warn if the noise is too sparse, too coarsely rounded or too skewed for a criterion."""
    message = _unmeasured(search.calibration, criterion) or _skewed(criterion, decision, search)
    if message:
        warnings.warn(message, AstropyUserWarning, stacklevel=2)


def _unmeasured(calibration: Calibration, criterion: Criterion) -> str | None:
    steps, outcome = calibration.quantisation, "so the number of false rows cannot be predicted"
    if not steps.step:
        return None
    if abs(calibration.skewness) > _MOST_SKEWNESS:
        return (
            f"Most pixels hold one value and the others lie to one side of it, {outcome}. Bin an "
            "image of few photons; for one that is clipped at black, go back to the raw frame."
        )
    # Stars without noise are terraced too, and a threshold means the same for them as ever.
    if steps.terraced and criterion.name == "threshold":
        return None
    if calibration.pixel_noise < _AT_FLOOR * steps.least_noise(calibration.model.profile.area):
        return (
            f"The noise is lost in the steps of {steps.step:.3g} between the image's values, as "
            f"after rounding or lossy compression, {outcome}. The S/N is that of the rounding."
        )
    return None


def _skewed(criterion: Criterion, decision: Decision, search: Search) -> str | None:
    if criterion.name != "snr" or decision.n_spurious < _MANY_ROWS:
        return None
    gaussian = float(replace(search.survey, skewness=0.0).n_spurious(decision.snr))
    if decision.n_spurious < _MANY_TIMES * gaussian:
        return None
    return (
        f"The noise is skewed, as by few photons or by clipping, so about "
        f"{decision.n_spurious:,.0f} rows above an S/N of {decision.snr:g} are false, where "
        f"Gaussian noise would give {gaussian:.2g}. Give n_spurious or fdr, which allow for it."
    )
