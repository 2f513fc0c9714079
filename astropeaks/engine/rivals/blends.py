"""A fitted point as a piece of a brighter source, on whose slope it has no summit of its own.

The fit knows only points, and so breaks a galaxy or a bloated star into them. A true companion
makes such a shoulder too, but on one side only. That evidence, a χ², is weighed with odds from the
image itself: stars land on each other as often as their density says, and galaxies are counted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.interpolation import nearest, sample
from astropeaks.numerics.neighbours import best_of_each, pairs_within

# This many σ apart, sources that differ by a factor of a million have a dip between them.
_ALWAYS_RESOLVED = 6.0

# The image is smoothed by this σ, in FWHM, and a summit stands so many sigma above the mean of any
# two opposite points that are one of these numbers of FWHM away.
_SMOOTHING, LEAST_CREST, _SPANS = 0.25, 3.2, (1.0, 0.55)

# In a direction in which the PSF itself falls by less than this share, nothing is asked.
_LEAST_FALL = 0.3

# The density of sources is counted within this many FWHM.
_NEIGHBOURHOOD = 10.0

# A companion is a shoulder over about this many square FWHM about its star.
_SHOULDER_AREA = 8.0

# A field is crowded once a star has this chance of a companion.
_CROWDED = 0.15

# With this error, the PSF itself breaks most bright stars into pieces. Those hold about so many
# times that share of their star's light.
_MISSHAPEN, _ERROR_PIECE = 0.013, 10.0

# The opposite sides of a galaxy differ by about this share of their light.
_LOPSIDED = 0.1

_STEPS = 6

# A false row is as bad as so many stars that are missed.
_FALSE_ROW = 3.0


class Points(NamedTuple):
    """Peaks at places x + iy, with signed amplitudes."""

    place: NDArray
    amplitude: NDArray
    snr: NDArray


def hosts_of(peaks: Points, sources: Points, fwhm: float, metric: tuple[float, ...]) -> tuple:
    """Return the brighter source that weighs most on each peak, or -1, and if it hides the peak.

    Two Gaussians of this FWHM, on the axes that `metric` makes round, must keep a dip between them.
    """
    xx, xy, yy = metric
    axes = np.linalg.cholesky(np.linalg.inv([[xx, xy], [xy, yy]])) * FWHM_PER_SIGMA / fwhm
    one, other = (
        p.place.real * complex(*axes[0]) + p.place.imag * complex(*axes[1])
        for p in (peaks, sources)
    )
    peak, source, distance = pairs_within(one, _ALWAYS_RESOLVED, other)
    ratio = sources.amplitude[source] / peaks.amplitude[peak]
    peak, source, distance, ratio = (part[ratio > 1] for part in (peak, source, distance, ratio))
    half = np.maximum(distance / 2, 1)
    # The logarithm of the largest ratio at which the two keep two maxima (Sparrow's limit).
    excess = np.log(ratio) - 2 * (half * np.sqrt(half**2 - 1) - np.arccosh(half))
    best = best_of_each(peak, excess - 1e-3 * distance, len(one))
    return np.r_[source, -1][best], np.r_[excess, -1.0][best] > 0


def crests_of(image: NDArray, peaks: Points, profile: Profile) -> NDArray:
    """Return the S/N by which each peak is a summit of an image that holds all the sources."""
    sigma, reach = _SMOOTHING * profile.fwhm, int(2 * profile.widths[0]) + 2
    line = np.exp(-0.5 * (np.arange(-int(3 * sigma) - 1, int(3 * sigma) + 2) / sigma) ** 2)
    line, offsets = line / line.sum(), np.arange(-reach, reach + 1.0)
    ring = np.outer(_SPANS, np.exp(1j * np.pi * np.arange(6) / 6)).ravel()

    def falls(image: NDArray, places: NDArray) -> NDArray:
        values = sample(smoothed(image, line), places, profile.fwhm, np.r_[0, ring, -ring])
        return values[:, :1] - (values[:, 1 : 1 + ring.size] + values[:, 1 + ring.size :]) / 2

    star = profile.on_grid(offsets, offsets).astype(np.float32)
    own = falls(np.ascontiguousarray(star), np.array([reach * (1 + 1j)]))[0]
    shares = falls(image, peaks.place) / peaks.amplitude[:, None]
    shares = np.maximum(shares[:, :6], np.where(own[6:] > 0, shares[:, 6:], -np.inf))
    asked = own[:6] >= _LEAST_FALL
    return (shares[:, asked] / own[:6][asked]).min(axis=1, initial=np.inf) * peaks.snr


def roots_of(parent: NDArray) -> NDArray:
    """Follow each index to its parent until one is its own."""
    while not np.array_equal(grandparent := parent[parent], parent):
        parent = grandparent
    return parent


def summits_of(places: NDArray, sizes: NDArray, group: NDArray, hessian: NDArray) -> tuple:
    """Return the summit x + iy of each group's filtered light, and what each point adds there."""
    light = sizes**2
    for _ in range(_STEPS):
        total, x, y = (np.bincount(group, light * part) for part in (1, places.real, places.imag))
        summits = (x + 1j * y) / np.maximum(total, 1e-300)
        light = sizes * _filtered(places - summits[group], hessian)
    return summits, light


def _filtered(offsets: NDArray, hessian: NDArray) -> NDArray:
    (xx, xy), (_, yy), x, y = *hessian, offsets.real, offsets.imag
    return np.exp(-0.5 * np.minimum(xx * x * x + 2 * xy * x * y + yy * y * y, 100))


def asymmetry(sources: Points, root: NDArray, residual: NDArray, hessian: NDArray) -> NDArray:
    """Return the χ² by which each shoulder outshines the opposite side of its group.

    From that goes the χ² by which the group is also too wide across, as no pair of stars is.
    """
    size, own = np.abs(sources.amplitude), np.flatnonzero(root != np.arange(len(root)))
    members = np.flatnonzero(np.bincount(root)[root] > 1)
    summits = summits_of(sources.place[members], size[members], root[members], hessian)[0]
    places = np.r_[sources.place[own] + 1e-9, 2 * summits[root[own]] - sources.place[own]]
    reach = 3 / np.sqrt(np.linalg.eigvalsh(hessian)[0])
    point, member, _ = pairs_within(places, reach, sources.place[members])
    member = members[member]
    parts = size[member] * _filtered(places[point] - sources.place[member], hessian)
    light = np.bincount(point, parts * (root[member] == np.tile(root[own], 2)[point]), len(places))
    left = np.sign(np.tile(sources.amplitude[own], 2)) * nearest(residual, places)
    here, opposite = light.reshape(2, -1) + np.outer([0, 1], left[len(own) :])
    variance = 2 * (size[own] / sources.snr[own]) ** 2 + (_LOPSIDED * (here + opposite) / 2) ** 2
    chi2 = np.zeros(len(root))
    middle = summits[root[own]]
    across = 1j * np.exp(1j * np.angle(sources.place[own] - middle)) * reach / 2.2
    flanks = sample(residual, middle, across, np.array([1, 0, -1 + 0j])) @ [0.5, -1, 0.5]
    widening = (
        np.maximum(flanks * np.sign(sources.amplitude[own]), 0) * sources.snr[own] / size[own]
    )
    chi2[own] = np.maximum(here - opposite, 0) ** 2 / variance - 2 * widening**2
    return chi2


def piece_evidence(
    sources: Points, root: NDArray, chi2: NDArray, fwhm: float, psf_error: float
) -> NDArray:
    """Return the evidence, as a χ², that each shoulder is a piece of its `root` and no star.

    It is positive for those that are better left out of a catalogue.
    """
    count, size = len(root), np.abs(sources.amplitude)
    is_shoulder = root != np.arange(count)
    summits, hosts = np.flatnonzero(~is_shoulder), root[is_shoulder]
    chance, members = np.zeros(count), np.bincount(hosts, minlength=count)
    others = _counts_about(sources.place[summits], sources.place, _NEIGHBOURHOOD * fwhm)
    others = np.maximum(others - members[summits], 1)
    chance[summits] = others * _SHOULDER_AREA / (2 * _NEIGHBOURHOOD) ** 2
    # A companion is fainter than its star, and is as common as other stars of its brightness.
    brighter = 1 - np.searchsorted(np.sort(size), size) / (count + 1)
    # Galaxies are no more common in a crowd, so their share there is less.
    sparse = 1 / (1 + (chance / _CROWDED) ** 2)
    extended = _extended_share(
        members[summits], (chance * (1 - brighter))[summits], sparse[summits]
    )
    extended, as_star = extended * sparse[hosts], 2 * chance[hosts] * brighter[is_shoulder]
    # The PSF's error may be on one side only, but is faint.
    ratio = size[is_shoulder] / size[hosts] / psf_error
    as_error = (
        (psf_error / _MISSHAPEN) ** 3 * np.exp(-ratio / _ERROR_PIECE) * np.sqrt(sparse[hosts])
    )
    is_real = as_star / (as_star + as_error)
    # The χ² has the heavy tails of Student's t with four degrees of freedom.
    as_star = as_star * (1 + np.abs(chi2[is_shoulder]) / 4) ** (2.5 * np.sign(chi2[is_shoulder]))
    # Each further piece of an extended source is half as common.
    alone = as_star / (as_star + 0.5)
    all_stars = np.exp(np.bincount(hosts, np.log(alone), count))[hosts]
    is_point = all_stars / (all_stars + extended * (1 - all_stars))
    is_real *= is_point + (1 - is_point) * alone
    evidence = np.zeros(count)
    evidence[is_shoulder] = 2 * np.log(_FALSE_ROW * (1 - is_real + 1e-12) / (is_real + 1e-12))
    return evidence


def _extended_share(shoulders: NDArray, expected: NDArray, weight: NDArray) -> float:
    """Return the share of bright sources that are extended, from those with several shoulders.

    Chance seldom gives a star two, but half of the extended sources that have one have more. Those
    with any count too, as far as they are over twice as many as chance would give.
    """
    excess = weight @ ((shoulders > 1) - (1 - np.exp(-expected) * (1 + expected)))
    excess = max(excess, weight @ ((shoulders > 0) + 2 * np.expm1(-expected)) / 2)
    return float(2 * (max(excess, 0) + 0.5) / (weight.sum() / 2 + 1))


def _counts_about(centres: NDArray, points: NDArray, reach: float) -> NDArray:
    """Count the points within about so far of each centre along both axes, with soft edges."""
    side = reach / 3
    cells = (np.array([points.imag, points.real]) / side + 0.5).astype(int)
    grid = np.zeros(cells.max(axis=1) + 2, np.float32)
    np.add.at(grid, tuple(cells), 1)
    line = np.array([0.25, 0.75, 1, 1, 1, 1, 1, 0.75, 0.25]) * 6 / 7
    return sample(smoothed(grid, line), centres / side, 1.0, np.zeros(1, complex))[:, 0]
