"""From a stack of stars to the simplest profile that fits it: Gaussian, Moffat or empirical."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.optimize import least_squares

from astropeaks.engine.learning.locus import Locus, ellipse_of, find_locus
from astropeaks.engine.learning.spots import Spots
from astropeaks.engine.learning.stack import Stack, stack_stars
from astropeaks.filters.profiles import GaussianProfile, ImageProfile, Profile
from astropeaks.filters.variation import Variation
from astropeaks.numerics.moments import axes_of
from astropeaks.numerics.tables import read_table

# A richer model must gain this much χ², and change the profile by this share, as an rms.
_WORTH, _LEAST_CHANGE = 30.0, 0.004

# Wings are followed to so many FWHM. Those of a clear aperture hold 2% of the light beyond the
# first. They are followed to the second if its outer half holds this share.
_WINGS, _FAR_WINGS, _FAR_SHARE = 10.0, 25.0, 0.025

# That share must have so many sigma; and so many where neighbours may have left light there.
_FAR_SIGMA, _CONFUSED_SIGMA = 10.0, 35.0

# No wing is this many times, and this many sigma, above the brightest part of a ring farther in.
_RISE, _RISE_SIGMA = 1.5, 3.0

# With fewer stars, a table would take in their neighbours and their noise.
_TABLE_STARS = 6

# 1/β of a Moffat profile. Beyond this its flux would lie mostly outside the table.
_SOFTEST = 0.6

# The variance of a node over the inverse of its weight, as simulations of the stack give it.
_NODE_VARIANCE = 2.0

# A feature is kept as far as its power is above this many times that of the noise.
_FEATURE = 3.0

# In FWHM: a spike is smoothed by this σ, and read at these independent places along itself.
_RAY_WIDTH, _RAY_STEPS = 0.3, np.arange(-2, 3)

# A varying PSF is drawn at this many places along each axis.
_PLACES = 13


@dataclass(frozen=True)
class Psf:
    """A profile, how it varies, its kind, and the stars (of dtype SPOT) that it came from."""

    profile: Profile
    variation: Variation | None
    kind: str
    stars: NDArray


def learn_psf(spots: Spots, guess: GaussianProfile, image_shape: tuple[int, int]) -> Psf:
    """Return the profile of the stars among the spots, or the guess if they say no better."""
    found = find_locus(spots.table, guess.fwhm, image_shape)
    if found is None:
        return Psf(guess, None, "gaussian", spots.table[:0])
    locus, stars = found
    stack = _without_sky(_without_neighbours(stack_stars(spots, stars, locus, _WINGS)))
    if _goes_on(stack, _CONFUSED_SIGMA if spots.is_confused else _FAR_SIGMA):
        stack = _without_sky(_without_neighbours(stack_stars(spots, stars, locus, _FAR_WINGS)))
    start = np.linalg.cholesky(
        np.linalg.inv(2 * np.linalg.matrix_power(ellipse_of(locus.typical), 2))
    )
    values = _fit(stack, np.array([1.0, 0, 0, start[0, 0], start[1, 0], start[1, 1]]))
    profile, table, kind = _gaussian(values), _moffat(values, stack.offsets), "gaussian"
    guessed = values[0] * guess.on_grid(stack.offsets - values[1], stack.offsets - values[2])
    if not _is_better(table, guessed, stack):
        profile = guess
    moffat = _moffat(_fit(stack, np.r_[values, 0.2]), stack.offsets)
    if _is_better(moffat, table, stack):
        table, kind = moffat, "moffat"
    if stack.count >= _TABLE_STARS:
        empirical = table + _features(stack, stack.table - table)
        # Far from the core only a flaw of the stack is dark, and it would be found as a source.
        empirical[(_radii(stack) > 3 * stack.fwhm) & (empirical < 0)] = 0
        if _is_better(empirical, table, stack):
            table, kind = empirical, "empirical"
    if kind == "gaussian" and not locus.degree:
        return Psf(profile, None, kind, stars)
    table = _trimmed(table)
    if not (table.sum() > 0 and table[0].max() < table.max() / 2):
        return Psf(guess, None, "gaussian", stars[:0])
    drawn = ImageProfile(table, stack.oversampling, _FAR_WINGS)
    if len(drawn._core[1].T) < 3 or not 0.5 < drawn.widths[1] / stack.fwhm < 2:
        return Psf(guess, None, "gaussian", stars[:0])
    return Psf(drawn, _variation(drawn, locus, image_shape) if locus.degree else None, kind, stars)


def _radii(stack: Stack) -> NDArray:
    return np.hypot(stack.offsets, stack.offsets[:, None])


def _goes_on(stack: Stack, sigmas: float) -> bool:
    """Say whether the outer half of a stack clearly holds enough light for more to lie beyond."""
    outer = (_radii(stack) > stack.offsets[-1] / 2) & (stack.weights > 0)
    if stack.offsets[-1] < 0.8 * _WINGS * stack.fwhm or not outer.any():
        return False
    weights = stack.weights[outer]
    level = np.average(stack.table[outer], weights=weights)
    is_clear = level**2 * weights.sum() > sigmas**2
    return bool(is_clear and level * weights.size > _FAR_SHARE * stack.table[~outer].sum())


def _without_neighbours(stack: Stack) -> Stack:
    """Drop what rises far above the light farther in, as the neighbours of stars on a grid do."""
    step = max(round(stack.fwhm * stack.oversampling), 1)  # a FWHM, in nodes
    ring = (_radii(stack) * stack.oversampling / step).astype(int)
    # A ring of this width holds a maximum of any Airy pattern.
    highest = np.zeros(ring.max() + 1)
    np.maximum.at(highest, ring, np.abs(stack.table) * (stack.weights > 0))
    bound = _RISE * np.minimum.accumulate(np.r_[np.inf, np.inf, highest[:-2]])
    excess = np.maximum(np.abs(stack.table) - bound[ring], 0)
    foreign = excess**2 * stack.weights > _RISE_SIGMA**2 * _NODE_VARIANCE
    if not foreign.any():
        return stack
    kept = ndimage.distance_transform_edt(~foreign) > 1.3 * step
    return replace(stack, table=stack.table * kept, weights=stack.weights * kept)


def _without_sky(stack: Stack) -> Stack:
    """Remove the error of the sky, as the level that is left under wings that fall as r⁻³."""
    radii = _radii(stack)
    outer = (radii > max(3 * stack.fwhm, 0.35 * stack.offsets[-1])) & (stack.weights > 0)
    if stack.offsets[-1] < 5 * stack.fwhm or np.count_nonzero(outer) < 50:
        return stack
    root = np.sqrt(stack.weights[outer] / stack.weights.max())
    terms = np.column_stack([root, root * (radii[outer] / stack.fwhm) ** -3])
    sky, wing = np.linalg.lstsq(terms, root * stack.table[outer])[0]
    sky = sky if wing > 0 else np.average(stack.table[outer], weights=root**2)
    return replace(stack, table=stack.table - sky)


def _moffat(values: NDArray, offsets: NDArray) -> NDArray:
    """Draw the peak, x, y, the root of the curvature and 1/β; without the last, a Gaussian."""
    peak, x, y, a, b, c = values[:6]
    dx, dy = offsets - x, offsets[:, None] - y
    square = (a * dx + b * dy) ** 2 + (c * dy) ** 2
    softness = np.clip(values[6], 1e-4, _SOFTEST) if len(values) > 6 else 0.0
    return peak * np.exp(-np.log1p(softness * square) / softness if softness else -square)


def _moffat_slopes(values: NDArray, offsets: NDArray) -> NDArray:
    """Return the derivatives of `_moffat` by each of its values."""
    peak, x, y, a, b, c = values[:6]
    dx, dy = np.broadcast_arrays(offsets - x, offsets[:, None] - y)
    along, up = a * dx + b * dy, c * dy
    softness = np.clip(values[6], 1e-4, _SOFTEST) if len(values) > 6 else 0.0
    shape, spread = _moffat(np.r_[1.0, values[1:]], offsets), softness * (along**2 + up**2)
    fall = 2 * peak * shape / (1 + spread)
    inner = [a * along, b * along + c * up, -dx * along, -dy * along, -dy * up]
    slopes = [shape, *(fall * part for part in inner)]
    if softness:
        by_softness = (np.log1p(spread) - spread / (1 + spread)) / softness**2
        slopes.append(peak * shape * by_softness * (softness == values[6]))
    return np.array(slopes)


def _gaussian(values: NDArray) -> GaussianProfile:
    root = np.array([[values[3], values[4]], [0, values[5]]])
    (xx, xy), (_, yy) = np.linalg.inv(2 * root.T @ root)
    major, minor, angle = map(float, axes_of(xx, xy, yy))
    return GaussianProfile(major * np.sqrt(8 * np.log(2)), minor / major, angle)


def _core(stack: Stack) -> tuple[slice, slice]:
    trim = max(len(stack.table) // 2 - int(3 * stack.fwhm * stack.oversampling), 0)
    return (slice(trim, len(stack.table) - trim),) * 2


def _fit(stack: Stack, start: NDArray) -> NDArray:
    core = _core(stack)
    table, root, offsets = stack.table[core], np.sqrt(stack.weights[core]), stack.offsets[core[0]]
    root = root / max(root.max(), 1e-300)
    return least_squares(
        lambda values: (root * (_moffat(values, offsets) - table)).ravel(),
        start,
        lambda values: (root * _moffat_slopes(values, offsets)).reshape(len(values), -1).T,
        method="lm",
        ftol=1e-4,
        xtol=1e-4,
        max_nfev=120,
    ).x


def _is_better(richer: NDArray, simpler: NDArray, stack: Stack) -> bool:
    gain = np.sum(stack.weights * ((stack.table - simpler) ** 2 - (stack.table - richer) ** 2))
    change = np.linalg.norm(richer - simpler) / np.linalg.norm(simpler)
    return bool(
        gain > _WORTH and max(change, abs(richer.sum() / simpler.sum() - 1) / 3) > _LEAST_CHANGE
    )


def _features(stack: Stack, excess: NDArray) -> NDArray:
    """Return what stands above the noise in an excess over a model: rings, rays, the rest."""
    radii, weights = _radii(stack), stack.weights
    rings = np.zeros(excess.shape)
    # Broad rings find faint wings, and narrow ones an Airy pattern.
    for place in (5 * np.log(1 + radii / stack.fwhm), radii * stack.oversampling):
        ring = np.rint(place).astype(int).ravel()
        total = np.maximum(np.bincount(ring, weights.ravel()), 1e-300)
        means, middles = (
            np.bincount(ring, (weights * a).ravel()) / total for a in (excess - rings, place)
        )
        means *= _kept_share(means**2, 1 / total)
        rings += np.interp(place, middles[total > 1e-300], means[total > 1e-300])
    rings += _rays(stack, excess - rings)
    rest = (excess - rings) * (weights > 0)
    power = ndimage.gaussian_filter(
        rest**2 * weights, max(1.0, 0.25 * stack.fwhm * stack.oversampling)
    )
    return rings + rest * _kept_share(power, _NODE_VARIANCE)


def _rays(stack: Stack, excess: NDArray) -> NDArray:
    """Return the spikes that are too faint at any one node, and show in a mean along the radius."""
    fwhm, radii = stack.fwhm * stack.oversampling, _radii(stack) * stack.oversampling  # in nodes
    middle, width = len(excess) // 2, _RAY_WIDTH * fwhm
    pair = np.array([excess * stack.weights, stack.weights])
    smooth = ndimage.gaussian_filter(pair, width, axes=(1, 2), truncate=2.5).reshape(2, -1)
    offsets, sums = np.arange(len(excess)) - middle, np.zeros(pair.shape)
    for step in _RAY_STEPS * fwhm:
        scale = 1 + step / np.maximum(radii, fwhm)
        columns = np.clip(middle + 0.5 + offsets * scale, 0, 2 * middle).astype(int)
        sums += smooth.take(columns.T * len(excess) + columns, axis=1)
    total = np.maximum(sums[1], 1e-300)
    means, variance = sums[0] / total, 1 / (total * 4 * np.pi * width**2)
    beyond_core = np.clip(radii / fwhm - _RAY_STEPS[-1] - 2, 0, 1)
    return np.maximum(means, 0) * _kept_share(means**2, _FEATURE * variance) * beyond_core


def _kept_share(power: NDArray, noise: NDArray | float) -> NDArray:
    return np.maximum(1 - (_FEATURE * noise / np.maximum(power, noise)) ** 2, 0)


def _trimmed(table: NDArray) -> NDArray:
    """Return the disc of a table within which it has any light."""
    steps = np.arange(len(table)) - len(table) // 2
    radii = np.hypot(steps, steps[:, None])
    reach = int(min(radii[np.abs(table) > 1e-6 * table.max()].max(initial=0) + 2, steps[-1]))
    kept = np.abs(steps) <= reach
    return (table * np.clip(reach + 0.5 - radii, 0, 1))[np.ix_(kept, kept)]


def _variation(profile: ImageProfile, locus: Locus, image_shape: tuple[int, int]) -> Variation:
    """Stretch the typical star to its shape at places all over the image."""
    y, x = np.meshgrid(*(np.linspace(0, size - 1, _PLACES) for size in image_shape), indexing="ij")
    matrices = locus.to_typical(x.ravel(), y.ravel())
    table = profile.image * profile.area * profile.oversampling**2 / profile.image.sum()
    # The far wings are too faint for their change to matter.
    half = min(len(table) // 2, int(4 * profile.widths[0] * profile.oversampling))
    steps = np.arange(-half, half + 1.0)
    u, v = np.moveaxis(matrices @ np.reshape(np.meshgrid(steps, steps), (2, -1)), 1, 0)
    stars = read_table(table, u, v)[0] * np.linalg.det(matrices)[:, None]
    trim = len(table) // 2 - half
    changes = (
        stars.reshape(*x.shape, len(steps), -1)
        - table[trim : len(table) - trim, trim : len(table) - trim]
    )
    changes *= np.clip((half - np.hypot(steps, steps[:, None])) / (0.25 * half), 0, 1)
    return Variation.of(changes.astype(np.float32), profile.oversampling, image_shape)
