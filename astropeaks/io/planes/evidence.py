"""What the pixels say of a file of noise whose header does not say what it holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from astropeaks.io.planes.conventions import ERROR, INVERSE_VARIANCE, VARIANCE, WEIGHT

# Pixels this far apart share little noise after resampling, and still have nearly the same sky.
_LAG = 3
_SAMPLE_PIXELS = 200_000
# A quarter of so many pixels gives their scatter to a tenth.
_LEAST_PIXELS = 500
# Stated errors agree with the scatter within the first factor, and are at odds beyond the second.
_AGREES, _DISAGREES = 1.3, 1.6
# A plane that varies by less than this says nothing by its pattern.
_LEAST_CONTRAST = 1.2
# The scatter must differ by this many of its standard errors between high and low values.
_TREND_SIGMA = 5.0


@dataclass(frozen=True)
class Evidence:
    """A plane beside the scatter of its image.

    Attributes
    ----------
    level, scatter : float
        The plane's median, and the rms of the image's pixels.
    trend : {1, 0, -1}
        Whether the image is noisier where the plane is higher, or quieter; 0 if it is not clear.
    """

    level: float
    scatter: float
    trend: int

    @classmethod
    def of(cls, values: NDArray, image: NDArray) -> "Evidence | None":
        """Compare a sample of the rows; None if the image has no noise to compare with."""
        rows = slice(None, None, 1 + image.size // _SAMPLE_PIXELS)
        pixels, plane = image[rows].astype(float), values[rows, _LAG:].astype(float)
        with np.errstate(invalid="ignore"):
            steps = np.abs(pixels[:, _LAG:] - pixels[:, :-_LAG])
        good = np.isfinite(steps) & np.isfinite(plane) & (plane > 0)
        steps, plane = steps[good], plane[good]
        if len(steps) < _LEAST_PIXELS or not (scatter := _rms(steps)) > 0:
            return None
        low, level, high = np.quantile(plane, [0.15, 0.5, 0.85])
        trend = 0
        if high > _LEAST_CONTRAST * low:
            quiet, loud = steps[plane <= low], steps[plane >= high]
            # The median of n absolute Gaussian values has a relative error of 1.17 / √n.
            margin = 1 + _TREND_SIGMA * 1.17 * np.sqrt(1 / len(quiet) + 1 / len(loud))
            trend = int(_rms(loud) > margin * _rms(quiet)) - int(_rms(quiet) > margin * _rms(loud))
        return cls(float(level), scatter, trend)

    def contradicts(self, role: str) -> bool:
        """Whether the pattern runs the wrong way for a role."""
        return self.trend == (-1 if role in (ERROR, VARIANCE) else 1)

    def role(self) -> str:
        """An rms, unless the pixels speak against that and for another role."""
        implied = {ERROR: self.level, INVERSE_VARIANCE: self.level**-0.5, VARIANCE: self.level**0.5}
        misfit = {role: max(r / self.scatter, self.scatter / r) for role, r in implied.items()}
        if misfit[ERROR] > _DISAGREES or self.contradicts(ERROR):
            for role in (INVERSE_VARIANCE, VARIANCE):
                if misfit[role] < _AGREES and not self.contradicts(role):
                    return role
        return WEIGHT if self.contradicts(ERROR) else ERROR


def _rms(steps: NDArray) -> float:
    """The rms of a pixel, from the absolute differences of pairs."""
    return float(np.median(steps)) / 0.9539
