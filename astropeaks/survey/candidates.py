"""All that a search has found, and the one decision on it."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray
from scipy import special

from astropeaks.engine import Criterion, Decision, Survey, decide

# Given positions are all measured, whatever their S/N.
NO_DECISION = Decision(np.zeros(0, bool), np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Candidates:
    """One peak for each source, before any decision.

    Attributes
    ----------
    peaks, troughs : ndarray
        Their field ``part`` is an index in `survey`.
    area : float or Quantity
        What was searched: a number of pixels, or a solid angle.
    """

    peaks: NDArray
    troughs: NDArray
    survey: Survey
    area: Any

    def decide(self, criterion: Criterion) -> Decision:
        """Apply a criterion. A density is per pixel, or per steradian on the sphere."""
        if criterion.name == "spurious_density":
            on_sphere = isinstance(self.area, u.Quantity)
            expected = criterion.value * (self.area.to_value(u.sr) if on_sphere else self.area)
            if expected >= self.survey.n_peaks > 0:
                largest = self.survey.n_peaks / (self.area.to(u.deg**2) if on_sphere else self.area)
                raise ValueError(
                    "spurious_density is more than all the peaks of the background; "
                    f"the largest possible value is {largest:.4g}"
                )
            criterion = Criterion("n_spurious", expected)
        return decide(criterion, self.peaks["snr"], self.peaks["part"], self.survey)


def as_given_positions(table: QTable, both_signs: bool) -> QTable:
    """Give a table of measurements at given positions its chances and its metadata."""
    table.meta |= {"criterion": "positions", "snr_threshold": None, "n_spurious_expected": None}
    # Nothing was maximised, so the chance is that of one Gaussian value.
    snr = np.asarray(table["snr"])
    table["p_value"][:] = 2 * special.ndtr(-abs(snr)) if both_signs else special.ndtr(-snr)
    table["n_spurious"][:] = np.count_nonzero(~np.isnan(snr)) * table["p_value"]
    return table
