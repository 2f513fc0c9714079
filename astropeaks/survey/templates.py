"""Several templates tried on the same data: one row for a source, and one count of false rows.

A template is a size, a spectrum or both. Each is searched for on its own. A peak of the
background shows in all that are alike, so it counts only for the one in which it is highest.
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.spatial import cKDTree
from scipy.special import j0

from astropeaks.engine import Calibration, Flag, Survey

# Filters overlap out to this many FWHM of the widest, and are tabulated at so many distances.
_REACH, _DISTANCES = 5.0, 400
# Peaks of two templates within this many FWHM of the wider are one source.
_SAME_SOURCE = 0.5
# Narrow peaks within this many FWHM of a wide one replace it if they explain more. Each beyond
# the first must pay for its position and flux in S/N², and all for the errors of the models.
_GROUP, _COST_OF_PEAK, _MODEL_ERROR = 0.75, 12.0, 1.1
# The chance of being the highest is tabulated at these S/N, from so many seeded draws. Below the
# first, peaks are too crowded for it to have a meaning.
_LEVELS, _DRAWS = np.array([2.0, 2.5, 3, 3.5, 4, 5, 6, 8, 12, 20, 40]), 8000


@dataclass(frozen=True, eq=False)
class Overlap:
    """How alike the templates are, once filtered. Lengths are in any one unit.

    Attributes
    ----------
    widths : ndarray
        The FWHM of each template.
    table : ndarray
        [j, l, distance]: the S/N in filter j at a distance from a source l whose own S/N is 1.
        It is also the correlation of the two filtered backgrounds.
    """

    widths: NDArray
    table: NDArray

    @classmethod
    def from_rings(cls, widths: NDArray, q: NDArray, cross: NDArray) -> "Overlap":
        """Make it from the filtered backgrounds' cross-power [j, l, ring], summed in rings."""
        distances = np.linspace(0, _REACH * widths.max(), _DISTANCES)
        table = cross @ j0(np.outer(q, distances))
        rms = np.sqrt(np.maximum(np.diag(table[..., 0]), 1e-300))
        return cls(widths, table / np.outer(rms, rms)[..., None])

    @classmethod
    def mean(cls, overlaps: Sequence["Overlap"], weights: Sequence[float]) -> "Overlap":
        """Average those of several parts of the data."""
        widths, table = (
            np.average([getattr(one, name) for one in overlaps], axis=0, weights=weights)
            for name in ("widths", "table")
        )
        return cls(widths, table)

    @classmethod
    def of_filters(cls, searches: Sequence[tuple[Sequence[Calibration], float]]) -> "Overlap":
        """Make it from each template's backgrounds, and the side of their pixels."""
        widths = np.array([found[0].model.profile.fwhm * step for found, step in searches])
        q = np.geomspace(0.02 / widths.max(), 15 / widths.min(), 1500)
        filters, sources = [], []
        for found, step in searches:
            profile = found[0].model.profile
            offsets = np.arange(-np.ceil(profile.reach), np.ceil(profile.reach) + 1)
            kernels = [axial_transform(one.filter.kernel, q * step) for one in found]
            filters.append(np.mean(kernels, axis=0))
            sources.append(axial_transform(profile.on_grid(offsets, offsets), q * step))
        # A matched filter is its source over the spectrum, so the spectrum drops out of this.
        response = np.array(filters)[:, None] * np.array(sources)
        cross = np.sqrt(np.abs(response * response.transpose(1, 0, 2))) * np.sign(response)
        return cls.from_rings(widths, q, cross * q**2)

    def at(self, filters: NDArray, source: Any, distance: NDArray) -> NDArray:
        """Read `table` at the nearest distances."""
        place = np.rint(distance / (_REACH * self.widths.max()) * (_DISTANCES - 1)).astype(int)
        return self.table[filters, source, np.minimum(place, _DISTANCES - 1)]

    @cached_property
    def shares(self) -> NDArray:
        """[template, level]: the share of its background's peaks that no other template beats."""
        correlation = np.clip(self.table[..., 0], -1, 1)
        draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(correlation)))
        values, axes = np.linalg.eigh(correlation)
        # The small addition breaks the tie between equal templates.
        fields = np.r_[draws, -draws] * np.sqrt(np.maximum(values, 0) + 1e-8) @ axes.T
        shares = np.empty((len(correlation), len(_LEVELS)))
        bend = self.table[..., 0] - self.table[..., 1]  # the covariance of the fields' slopes
        for own, alike in enumerate(correlation):
            scatter = np.delete(fields - fields[:, [own]] * alike, own, axis=1)
            # A peak is more curved than other places of its height, which favours narrow templates;
            # and another template gains a little by peaking in a place of its own.
            follows = bend[own] / max(bend[own, own], 1e-300)
            slopes = follows * bend[own] / np.maximum(np.diag(bend), 1e-300)
            others, gain = (np.delete(a, own) for a in (alike, 2 * (follows - alike) + 1 - slopes))
            for n, height in enumerate(_LEVELS + 1 / _LEVELS):  # the mean of those above a level
                mean = others * height + gain / height
                shares[own, n] = np.mean((mean + scatter < height).all(axis=1))
        return shares


def axial_transform(image: NDArray, q: NDArray) -> NDArray:
    """Return the transform of a centred image along its axes, and 0 beyond their Nyquist limit."""
    along = sum(
        np.cos(np.outer(q, np.arange(len(line)) - len(line) // 2)) @ line
        for line in (image.sum(axis=0), image.sum(axis=1))
    )
    return np.where(q <= np.pi, along / 2, 0.0)


@dataclass(frozen=True, kw_only=True)
class JointSurvey(Survey):
    """The same data searched for each of several templates. Its parts are theirs, in order."""

    surveys: Sequence[Survey]
    overlap: Overlap

    @classmethod
    def of(cls, surveys: Sequence[Survey], overlap: Overlap) -> "JointSurvey":
        """Join the templates' own surveys."""
        return cls(
            [statistics for survey in surveys for statistics in survey.statistics],
            [area for survey in surveys for area in survey.areas],
            max(survey.n_sources for survey in surveys),
            surveys=surveys,
            overlap=overlap,
        )

    @property
    def area(self) -> float:
        """The area searched, in the first template's pixels."""
        return self.surveys[0].area

    @property
    def n_peaks(self) -> float:
        """The number of distinct peaks that the background is expected to have."""
        return float(np.dot([survey.n_peaks for survey in self.surveys], self.overlap.shares[:, 0]))

    def n_spurious(self, snr: ArrayLike, negative: bool = False) -> Any:
        """Return the number of distinct background peaks expected to reach an S/N."""
        return sum(
            survey.n_spurious(snr, negative) * np.interp(np.asarray(snr, float), _LEVELS, shares)
            for survey, shares in zip(self.surveys, self.overlap.shares, strict=True)
        )

    def p_value(self, snr: NDArray, part: NDArray) -> NDArray:
        """Return the chance that a background peak, in its best template, is as strong."""
        return np.minimum(self.n_spurious(snr) / max(self.n_peaks, 1e-300), 1.0)

    def snr_threshold(self, n_spurious: float) -> float:
        """Return the S/N that this many distinct background peaks are expected to reach."""
        return float(brentq(lambda snr: self.n_spurious(snr) / n_spurious - 1, -10, 40, xtol=1e-6))


def join_templates(
    found: Sequence[NDArray],
    points: Sequence[NDArray],
    surveys: Sequence[Survey],
    overlap: Callable[[], Overlap],
) -> tuple[NDArray, Survey]:
    """Join each template's peaks, their positions and its survey.

    The peaks' field ``template`` is filled in. A field ``part`` becomes an index in the result.
    """
    peaks = np.concatenate(found)
    peaks["template"] = np.repeat(np.arange(len(found)), [len(one) for one in found])
    if "part" in (peaks.dtype.names or ()):
        peaks["part"] += np.cumsum([0, *(len(one.areas) for one in surveys)])[peaks["template"]]
    if len(found) == 1 or not any(survey.area for survey in surveys):
        return peaks, surveys[0]
    alike = overlap()
    return _best_of(peaks, np.concatenate(points), alike), JointSurvey.of(surveys, alike)


def _best_of(peaks: NDArray, points: NDArray, overlap: Overlap) -> NDArray:
    """Return one peak for each source, in its best template.

    From the strongest down, a peak removes those of other templates that lie on it, and takes from
    those about it the S/N that it accounts for. `points` are in the unit of `overlap`.
    """
    contest = _Contest(peaks, points, overlap)
    queue = [(-snr, index) for index, snr in enumerate(contest.snr.tolist())]
    heapq.heapify(queue)
    while queue:
        snr, index = heapq.heappop(queue)
        if contest.open[index] and contest.snr[index] < -snr:
            heapq.heappush(queue, (-float(contest.snr[index]), index))
        elif contest.open[index]:
            contest.settle(index)
    kept = np.flatnonzero(contest.won)
    best = peaks.take(kept)
    best["flags"][contest.snr[kept] < 0.9 * best["snr"]] |= Flag.NEAR_BRIGHT
    best["snr"] = contest.snr[kept]
    return best


class _Contest:
    """The peaks that are still open, those that have won, and the S/N that each has left."""

    def __init__(self, peaks: NDArray, points: NDArray, overlap: Overlap) -> None:
        self.points, self.template, self.overlap = points, peaks["template"], overlap
        self.snr, self.sign = np.array(peaks["snr"], float), np.sign(peaks["amplitude"])
        self.open, self.won = np.ones(len(peaks), bool), np.zeros(len(peaks), bool)
        self.tree = cKDTree(points)

    def settle(self, index: int) -> None:
        """Accept the strongest open peak, unless several narrower ones explain it better."""
        overlap, own, snr = self.overlap, self.template[index], max(self.snr[index], 0.0)
        self.open[index] = False
        near = np.array(
            self.tree.query_ball_point(self.points[index], _REACH * overlap.widths.max()), int
        )
        near = near[self.open[near] & (self.template[near] != own)]
        theirs = self.template[near]
        distance = np.linalg.norm(self.points[near] - self.points[index], axis=1)
        sign = self.sign[near] * self.sign[index]
        narrower = (overlap.widths[theirs] < 0.9 * overlap.widths[own]) & (sign > 0)
        if self._is_group(snr, near[narrower & (distance < _GROUP * overlap.widths[own])]):
            return
        self.won[index] = True
        same = distance < _SAME_SOURCE * np.maximum(overlap.widths[theirs], overlap.widths[own])
        self.open[near[same]] = False
        # Where a template has fitted this source itself, only the difference of the two is left.
        fitted = np.isin(theirs, theirs[same]) * overlap.table[theirs, own, 0]
        left = overlap.at(theirs, own, distance) - fitted * overlap.at(theirs, theirs, distance)
        self.snr[near] -= snr * np.maximum(sign * left, 0)

    def _is_group(self, snr: float, members: NDArray) -> bool:
        if len(members) < 2:
            return False
        gain = np.maximum(np.maximum(self.snr[members], 0) ** 2 - _COST_OF_PEAK, 0)
        total = np.bincount(self.template[members], gain).max() + _COST_OF_PEAK
        return bool(total > _MODEL_ERROR * snr**2)
