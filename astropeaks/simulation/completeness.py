"""Measure how many sources a finder misses, by injecting them into the user's own data."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.stats import binom_conf_interval, mad_std
from astropy.table import QTable
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from photutils.utils import NoDetectionsWarning
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree
from scipy.special import ndtri

from astropeaks.detection.columns import with_unit
from astropeaks.io.limits import MAX_SOURCES
from astropeaks.simulation.targets import Found, Target, make_target
from astropeaks.survey.inspection import checked_fluxes
from astropeaks.survey.summaries import Summarized

# The default fluxes, in σ of the matched filter: from where nothing is found to where even
# DAOStarFinder finds all.
_DEFAULT_LEVELS = np.geomspace(2, 40, 16)
# One search gets a source to a square of this many FWHM, and none closer than half of that to
# another: too few to disturb each other or the finder's measurement of the background.
_SPACING = 10.0
# After this many draws in a row without a searchable position, there is taken to be none.
_MOST_MISSES = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Completeness(Summarized):
    """The result of `measure_completeness`. Fluxes have the unit of the column ``psf_flux``.

    Attributes
    ----------
    table : `~astropy.table.QTable`
        One row for each ``flux``: ``n_injected``, ``n_found``, and ``completeness`` with its 68%
        Wilson interval, ``completeness_low`` to ``completeness_high``. Of the sources found, the
        median and the robust rms of the relative error in flux, ``flux_bias`` and
        ``flux_scatter``; the median offsets, ``x_bias`` and ``y_bias``; and their rms along an
        axis, ``position_scatter``.
    sources : `~astropy.table.QTable`
        One row for each injected source: its ``x`` and ``y`` or its ``position`` on the sky,
        its ``flux``, whether it was ``found``, and if so its ``measured_flux`` and its offsets
        ``dx`` and ``dy``. Offsets are in pixels, or in arcminutes east and north.
    flux_50, flux_90 : float or `~astropy.units.Quantity`
        The fluxes at which 50% and 90% are found; NaN if the fluxes injected do not span them.
    """

    table: QTable
    sources: QTable
    flux_50: Any
    flux_90: Any

    def _summary(self) -> dict[str, str]:
        flux = self.table["flux"]
        return {
            "Injected": f"{len(self.sources)} sources, from {flux[0]:.3g} to {flux[-1]:.3g}",
            "Found": f"{self.table['n_found'].sum()}",
            "50% complete at": f"{self.flux_50:.3g}",
            "90% complete at": f"{self.flux_90:.3g}",
        }


def measure_completeness(
    finder: Any,
    data: Any,
    flux: Any = None,
    *,
    rng: np.random.Generator | int,
    n_per_flux: int = 100,
    fwhm: float | None = None,
    psf: Any = None,
    **options: Any,
) -> Completeness:
    """Inject sources into an image or a map, and measure how many are found, and how well.

    The sources go at random on the unmasked area, a few at a time, into copies of the data. One
    counts as found if a row lies within a FWHM of it, and nearer to it than to any row of the
    data's own catalogue. So a source lost in a brighter neighbour counts as missed.

    Parameters
    ----------
    finder : callable
        For an image, any finder in the style of photutils, such as
        `~astropeaks.NeymanPearsonFinder` or `~photutils.detection.DAOStarFinder`. For a map, a
        `~astropeaks.HealpixFinder`. For several bands, a `~astropeaks.MultiBandFinder`, whose
        sources get its first spectrum.
    data : array-like, `~astropy.nddata.NDData`, path-like or list of `~astropeaks.Band`
        The data, in any form that this package's finders take. They are not changed.
    flux : array-like or `~astropy.units.Quantity`, optional
        The total fluxes to inject, in the unit of ``psf_flux`` if they have none. By default 16
        of them, from 2 to 40 times the median noise of the matched filter.
    rng : `numpy.random.Generator` or int
        The source of randomness, or a seed. Finders that look for the same shape get the same
        sources from the same seed.
    n_per_flux : int, optional
        The number of sources of each flux.
    fwhm : float, optional
        For an image, the FWHM of the sources in pixels. By default they have the shape that the
        finder looks for.
    psf : 2-D array or photutils PSF model, optional
        Their shape, in place of `fwhm`.
    **options
        Passed to the finder with the data, such as ``mask``, ``error`` or ``galactic_cut``.

    Returns
    -------
    Completeness

    Warns
    -----
    AstropyUserWarning
        If the fluxes do not span the 50% or the 90% limit.

    See Also
    --------
    astropeaks.visualization.plot_completeness, astropeaks.visualization.plot_bias

    Notes
    -----
    The sources bring no photon noise of their own. The flux of another package's finder is read
    from its column ``flux``, as a sum over pixels.
    """
    if not (isinstance(n_per_flux, int | np.integer) and n_per_flux > 0):
        raise ValueError(f"n_per_flux must be a positive integer, not {n_per_flux!r}")
    if n_per_flux * np.size(_DEFAULT_LEVELS if flux is None else flux) > MAX_SOURCES:
        raise ValueError(f"n_per_flux={n_per_flux} asks for more than {MAX_SOURCES:,} sources")
    rng = np.random.default_rng(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        target = make_target(finder, data, fwhm, psf, options)
        levels = _flux_levels(flux, target)
        level = rng.permutation(np.repeat(np.arange(levels.size), n_per_flux))
        sources = _inject(target, levels[level], rng)
    table = _tabulate(sources, with_unit(levels, target.unit))
    return Completeness(table, sources, _limit(table, 0.5), _limit(table, 0.9))


def _flux_levels(flux: Any, target: Target) -> NDArray:
    noise = target.flux_noise[np.isfinite(target.flux_noise)]
    if noise.size == 0:
        raise ValueError("there is nowhere to inject a source: all of the data are masked")
    if flux is None:
        return _DEFAULT_LEVELS * float(np.median(noise))
    return np.unique(checked_fluxes(flux, target.unit, "flux"))


def _inject(target: Target, flux: NDArray, rng: np.random.Generator) -> QTable:
    """Inject the sources in as many searches as they need, and return their fates."""
    batches, done = [], 0
    while done < flux.size:
        points = _spread_points(target, rng)[: flux.size - done]
        found = target.search(points, flux[done : done + len(points)])
        batches.append((points, *_match(points, found, target)))
        done += len(points)
    points, measured_points, measured_flux = map(np.concatenate, zip(*batches, strict=True))
    return QTable(
        {
            "flux": with_unit(flux, target.unit),
            "found": ~np.isnan(measured_points[:, 0]),
            "measured_flux": with_unit(measured_flux, target.unit),
            **target.position_columns(points, measured_points),
        }
    )


def _spread_points(target: Target, rng: np.random.Generator) -> NDArray:
    count = math.ceil(target.area / (_SPACING * target.fwhm) ** 2)
    for _ in range(_MOST_MISSES):
        if len(points := target.draw(count, rng)):
            close = KDTree(points).query_pairs(_SPACING * target.fwhm / 2, output_type="ndarray")
            return np.delete(points, close[:, 1], axis=0)
    raise ValueError("there is nowhere to inject a source: nearly all of the data are masked")


def _match(points: NDArray, found: Found, target: Target) -> Found:
    """Return the row of each injected source, or NaN."""
    found = Found(*(part[np.isfinite(found.points).all(axis=1)] for part in found))
    known = target.known.points[np.isfinite(target.known.points).all(axis=1)]
    distance, source = KDTree(points).query(found.points)
    rows = np.flatnonzero(distance < np.minimum(KDTree(known).query(found.points)[0], target.fwhm))
    rows = rows[np.argsort(distance[rows])]
    hit, nearest = np.unique(source[rows], return_index=True)
    matched = Found(np.full(points.shape, np.nan), np.full(len(points), np.nan))
    matched.points[hit], matched.flux[hit] = (part[rows[nearest]] for part in found)
    return matched


def _tabulate(sources: QTable, levels: Any) -> QTable:
    groups = [sources[sources["found"] & (sources["flux"] == level)] for level in levels]
    found, injected = np.array([len(group) for group in groups]), len(sources) // len(levels)
    low, high = binom_conf_interval(found, injected, interval="wilson")
    flux_bias, flux_scatter, x_bias, x_scatter, y_bias, y_scatter = np.transpose(
        [np.ravel([_middle_and_spread(errors) for errors in _errors(group)]) for group in groups]
    )
    angle = sources["dx"].unit
    return QTable(
        {
            "flux": levels,
            "n_injected": np.full(len(levels), injected),
            "n_found": found,
            "completeness": found / injected,
            "completeness_low": low,
            "completeness_high": high,
            "flux_bias": flux_bias,
            "flux_scatter": flux_scatter,
            "x_bias": with_unit(x_bias, angle),
            "y_bias": with_unit(y_bias, angle),
            "position_scatter": with_unit(np.hypot(x_scatter, y_scatter) / math.sqrt(2), angle),
        }
    )


def _errors(found: QTable) -> list[NDArray]:
    flux, measured, dx, dy = (np.asarray(found[n]) for n in ("flux", "measured_flux", "dx", "dy"))
    return [measured / flux - 1, dx, dy]


def _middle_and_spread(values: NDArray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    middle = float(np.median(values)) if values.size else math.nan
    return middle, float(mad_std(values)) if values.size > 2 else math.nan


def _limit(table: QTable, share: float) -> Any:
    """Return the flux at which the completeness, made monotonic, reaches a share."""
    flux, curve = table["flux"], isotonic_regression(table["completeness"]).x
    above = int(np.searchsorted(curve, share))
    if above in (0, len(curve)):
        warnings.warn(
            f"The completeness is {curve[0 if above == 0 else -1]:.0%} at the "
            f"{'lowest' if above == 0 else 'highest'} flux injected, so the {share:.0%} limit is "
            "unknown; give a wider range as flux.",
            AstropyUserWarning,
            stacklevel=3,
        )
        return flux[0] * math.nan
    # Under Gaussian noise the probit of the completeness is a straight line in the flux.
    least = min(0.5 / table["n_injected"][0], 0.05)
    ends = ndtri(np.clip(curve[above - 1 : above + 1], least, 1 - least))
    return flux[above - 1] + (flux[above] - flux[above - 1]) * np.interp(ndtri(share), ends, [0, 1])
