"""The peaks of a search, against the theory of a Gaussian background."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from astropeaks.healpix.inspection import SkyInspection
from astropeaks.simulation.reliability import checked_inspection, count_above
from astropeaks.theory.statistics import PeakStatistics
from astropeaks.visualization.style import BLUE, GREY, SKY_BLUE, VERMILION, axes_or_new, say

# The shares of the background's peaks that the contours enclose.
_CONTOURS = (0.999, 0.9)
# More rejected peaks than this only blacken the middle of their cloud.
_MOST_POINTS = 100_000


def plot_peak_plane(inspection: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the peaks in the plane of height ν and curvature κ, with the region of acceptance.

    Point sources lie along the dotted line, sharper things above it and extended ones below.
    The contours enclose 90% and 99.9% of the peaks of a Gaussian background. For an all-sky
    map the lines are those of the patch of median noise.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    threshold = checked_inspection(inspection).catalog().meta["snr_threshold"]
    ax = axes_or_new(ax)
    ax.set(xlabel="height ν (σ)", ylabel="curvature κ (σ)")
    if not inspection.area > 0:
        say(ax, "nothing was searched")
        return ax
    typical = inspection.patch() if isinstance(inspection, SkyInspection) else inspection
    peaks, statistics = inspection.peaks, typical.statistics
    right = max(2.2 * threshold, 8.0)
    top = max(1.25 * right * statistics.y_s, 7.0)
    _draw_theory(ax, statistics, threshold, (right, top))
    nu, kappa, accepted = (np.asarray(peaks[name]) for name in ("nu", "kappa", "accepted"))
    # A peak on a bright star's spike is given no height at all, and is no part of the background.
    rejected = np.flatnonzero(~accepted & (nu != 0))
    rejected = rejected[np.argsort(-nu[rejected])[:_MOST_POINTS]]
    ax.plot(nu[rejected], kappa[rejected], ".", ms=2, c=GREY, label="rejected", zorder=1)
    beyond = np.count_nonzero(accepted & ((nu > right) | (kappa > top)))
    label = f"accepted\n({beyond:,} off the plot)" if beyond else "accepted"
    ax.plot(nu[accepted], kappa[accepted], "+", ms=4, mew=0.7, c=BLUE, label=label, zorder=1)
    for cloud in ax.lines[-2:]:
        cloud.set_rasterized(True)
    ax.set(xlim=(-2, right), ylim=(0, top))
    ax.legend(loc="upper left", fontsize="small")
    return ax


def _draw_theory(
    ax: Axes, statistics: PeakStatistics, threshold: float, corner: tuple[float, float]
) -> None:
    nu, kappa = np.meshgrid(*(np.linspace(*ends, 2) for ends in ((-2, corner[0]), (0, corner[1]))))
    snr = statistics.phi(nu, kappa) / statistics.phi_rms
    if snr.min() < threshold < snr.max():
        ax.contourf(nu, kappa, snr, [threshold, snr.max()], colors=SKY_BLUE, alpha=0.2, zorder=0)
        ax.contour(nu, kappa, snr, [threshold], colors=BLUE, linewidths=1, linestyles="-")
    ax.fill([], [], color=SKY_BLUE, alpha=0.3, label=f"S/N ≥ {threshold:.3g}")
    ax.axline((0, 0), slope=statistics.y_s, color="k", ls=":", lw=1, label="point sources")
    nu, kappa = np.meshgrid(np.linspace(-3, 6, 120), np.linspace(0, 7, 120))
    density = statistics.density(nu, kappa)
    ax.contour(nu, kappa, density, _enclosing(density), colors="k", linewidths=0.7)
    ax.plot([], [], "k", lw=0.7, label="Gaussian noise")


def _enclosing(density: NDArray) -> NDArray:
    ordered = np.sort(density, axis=None)[::-1]
    return ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), _CONTOURS)]


def plot_peak_counts(inspection: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the number of peaks above each S/N, against the prediction for the background alone.

    The excess of the peaks over the prediction is the sources. The negative peaks hold no
    sources, so they follow the prediction where the background is Gaussian.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`

    See Also
    --------
    astropeaks.simulation.check_reliability : The same comparison, as a verdict.
    """
    threshold = checked_inspection(inspection).catalog().meta["snr_threshold"]
    ax = axes_or_new(ax)
    snr = np.linspace(min(2.0, threshold), max(1.4 * threshold, 7.0), 400)
    expected = inspection.expected_peaks(snr)
    found = count_above(inspection.peaks["snr"], snr)
    negative = count_above(inspection.negative_peaks["snr"], snr)
    # The room above the curves is for the legend.
    top = 0.1 * (10 * max(expected[0], found[0], 3)) ** 1.2
    ax.set(xlim=snr[[0, -1]], ylim=(0.1, top), yscale="log")
    ax.plot(snr, found, color=BLUE, lw=2, label="peaks")
    ax.plot(snr, negative, "--", color=VERMILION, lw=2, label="negative peaks")
    ax.plot(snr, expected, "k", lw=1, label="predicted")
    ax.axvline(threshold, color="0.3", ls=":", label="threshold")
    ax.set(xlabel="S/N", ylabel="number above this S/N")
    ax.legend(loc="upper center", ncols=2, fontsize="small")
    return ax
