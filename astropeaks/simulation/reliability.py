"""Check the predicted number of false detections on the data themselves."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import ArrayLike, NDArray
from scipy.stats import binom, poisson

from astropeaks.simulation.diffuse import (
    BRIGHT_SHARES,
    faint_rows_on_bright_background,
    knots_set_aside,
)
from astropeaks.survey.inspection import BaseInspection
from astropeaks.survey.summaries import Summarized

# A catalogue's own threshold expects too few false peaks to test, so these S/N are tested too.
_LEVELS = (3.0, 3.5, 4.0, 4.5, 5.0)
# A count fails if it is off by more than this factor, which the pixel grid and a few faint
# sources stay within, and by more than chance makes it once in a thousand times.
_TOLERANCE, _CHANCE = 1.5, 1e-3
# With fewer peaks than this expected at the lowest level, not even finding none would fail.
_FEWEST = -_TOLERANCE * np.log(_CHANCE)
# On simulated dust this many knots pass for sources where it is too faint to recognise, and
# elsewhere this share of those that are set aside. A Gaussian sky seldom has two set aside.
_UNRECOGNISED, _LEAK, _FEWEST_KNOTS = 2.0, 0.01, 2


@dataclass(frozen=True, eq=False, repr=False)
class Reliability(Summarized):
    """The result of `check_reliability`.

    Attributes
    ----------
    holds : bool
        Whether the data bear out the predicted number of false detections.
    message : str
        The verdict in words, with its reason.
    snr_threshold : float
        The catalogue's threshold.
    n_sources : int
        The number of its rows.
    n_predicted : float
        The false ones among them that the background should give.
    n_negative : int
        The negative peaks that reach the threshold: the data's own estimate of that number, if
        the background is as likely to dip as to rise.
    table : `~astropy.table.QTable`
        At each ``snr`` tested, the negative peaks expected and found (``n_predicted`` and
        ``n_negative``), and whether they ``agree``.
    """

    holds: bool
    message: str
    snr_threshold: float
    n_sources: int
    n_predicted: float
    n_negative: int
    table: QTable

    def _summary(self) -> dict[str, str]:
        return {
            "Sources": f"{self.n_sources} at S/N ≥ {self.snr_threshold:.3g}",
            "False ones predicted": f"{self.n_predicted:.3g}",
            "Negative peaks as strong": f"{self.n_negative}",
            "Verdict": self.message,
        }


def check_reliability(inspection: Any) -> Reliability:
    """Check the predicted number of false detections against the data's negative peaks.

    Once the sources are taken out, a Gaussian background has as many minima below -S/N as
    maxima above S/N. They are counted at the catalogue's threshold and from S/N 3 to 5. Too many
    mean heavy tails. Too few mean a skewed background, whose maxima are higher than its minima
    are deep. Knots of faint cirrus can pass that test, so the faint rows must also not crowd
    where the background is brightest. Nor may the knots that were set aside for their rough
    surroundings be so many that the few which pass would upset the prediction.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.

    Returns
    -------
    Reliability

    Warns
    -----
    AstropyUserWarning
        If a count is significantly off by more than a factor of 1.5, or the data are too few
        to tell.

    See Also
    --------
    astropeaks.visualization.plot_peak_counts

    Notes
    -----
    Passing is evidence, not proof. Ghosts, and knots that are few beside the real sources, look
    just like sources.

    Examples
    --------
    >>> from astropeaks import NeymanPearsonFinder
    >>> from astropeaks.simulation import check_reliability, gaussian_field
    >>> inspection = NeymanPearsonFinder(fwhm=3.0).inspect(gaussian_field((300, 300), rng=1))
    >>> check_reliability(inspection).holds
    True
    """
    catalog = checked_inspection(inspection).catalog()
    threshold = catalog.meta["snr_threshold"]
    snr = np.unique([*_LEVELS, threshold])
    predicted = inspection.expected_peaks(snr, negative=True)
    negative = count_above(inspection.negative_peaks["snr"], snr)
    excess = poisson.sf(negative - 1, predicted * _TOLERANCE) < _CHANCE
    deficit = poisson.cdf(negative, predicted / _TOLERANCE) < _CHANCE
    table = QTable(
        {"snr": snr, "n_predicted": predicted, "n_negative": negative, "agree": ~(excess | deficit)}
    )
    doubt = _doubt(table, excess, deficit, len(inspection.negative_peaks))
    doubt = doubt or _knots(*faint_rows_on_bright_background(inspection, catalog))
    expected = float(inspection.expected_peaks(threshold))
    doubt = doubt or _leak(knots_set_aside(inspection, threshold), expected)
    if doubt:
        warnings.warn(doubt, AstropyUserWarning, stacklevel=2)
    message = doubt or f"The prediction holds: {_counts(table[0])}, and no higher level disagrees."
    own = int(np.searchsorted(snr, threshold))
    counts = len(catalog), expected, int(negative[own])
    return Reliability(not doubt, message, threshold, *counts, table)


def _doubt(table: QTable, excess: NDArray, deficit: NDArray, n_minima: int) -> str:
    """Return why the prediction cannot be relied on, or nothing."""
    if excess.any():
        return (
            "The background is too far from Gaussian for the predicted number of false detections "
            f"to hold: {_counts(table[excess][-1])}. Artefacts, patchy noise and the residuals of "
            "bright or extended objects do this. Mask them, give the noise of each pixel, or raise "
            "the threshold."
        )
    if table["n_predicted"][0] < _FEWEST or n_minima == 0:
        return "The data hold too little noise to check the predicted number of false detections."
    if deficit.any():
        return (
            "The background is too far from Gaussian to confirm the predicted number of false "
            f"detections: only {_counts(table[deficit][0])}, so it is skewed. If by a crowd of "
            "faint sources, the prediction errs on the safe side. If by cirrus, nebulosity or low "
            "photon counts, there are more false detections than predicted."
        )
    return ""


def _knots(on_bright: NDArray, faint: int) -> str:
    """Return a doubt if the faint rows follow the diffuse emission, or nothing."""
    chances = binom.sf(on_bright - 1, faint, BRIGHT_SHARES * _TOLERANCE)
    if not np.any(chances < _CHANCE):
        return ""
    widest = np.argmax(chances < _CHANCE)
    return (
        "The background may be too far from Gaussian for the predicted number of false "
        f"detections: {on_bright[widest]} of the {faint} faintest sources lie on the brightest "
        f"{BRIGHT_SHARES[widest]:.0%} of it. Unless real sources gather there, as in a cluster, "
        "they are knots of diffuse emission. Mask it, or raise the threshold."
    )


def _leak(set_aside: int, expected: float) -> str:
    """Return a doubt if the knots that pass for sources may be many, or nothing."""
    leaked = _UNRECOGNISED + _LEAK * set_aside
    if set_aside < _FEWEST_KNOTS or leaked <= (_TOLERANCE - 1) * expected:
        return ""
    return (
        "The background is too far from Gaussian to confirm the predicted number of false "
        f"detections: {set_aside} peaks were set aside as knots of diffuse emission, and about "
        f"{leaked:.0f} more may have passed, beside the {expected:.2g} predicted. "
        "Mask the emission, or leave out the rows of high roughness."
    )


def _counts(row: Any) -> str:
    predicted = row["n_predicted"]
    return (
        f"{row['n_negative']} negative peaks reach S/N {row['snr']:.3g} where "
        f"{predicted:{'.0f' if predicted >= 10 else '.2g'}} are predicted"
    )


def checked_inspection(inspection: Any) -> Any:
    """Return an inspection; refuse anything else, such as a catalogue."""
    if not isinstance(inspection, BaseInspection):
        kind = "a catalogue" if isinstance(inspection, QTable) else type(inspection).__name__
        raise TypeError(f"inspection must come from finder.inspect(data), not {kind}")
    return inspection


def count_above(values: ArrayLike, levels: ArrayLike) -> NDArray:
    """Return how many values reach each level."""
    return np.size(values) - np.searchsorted(np.sort(np.asarray(values)), levels)
