"""From the stars of an image to its PSF.

The model is built in steps: the guess, a Gaussian, a Moffat profile, its wings, and what else the
core shows. Each step counts only as far as the stars bear it out, so the model is the guess where
there are none, and no small change of the image makes it jump.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.model import LARGEST_FWHM
from astropeaks.engine.psf.forms import draw_form, fit_form, form_of, gaussian_of
from astropeaks.engine.psf.locus import Locus, ellipse_of, find_locus
from astropeaks.engine.psf.seam import Seam
from astropeaks.engine.psf.stack import Stack, stack_stars
from astropeaks.engine.psf.stars import Candidates
from astropeaks.engine.psf.wings import Circles, far_features, read_circles
from astropeaks.filters.profiles import FWHM_PER_SIGMA, GaussianProfile, ImageProfile, Profile
from astropeaks.filters.variation import Variation
from astropeaks.numerics.shrinkage import believed, ramp
from astropeaks.numerics.tables import read_table

# A richer form, and a table, are believed as they come to gain this much χ². The ranges are wide,
# since the flux scale goes with the belief.
_FORM_WORTH, _TABLE_WORTH = np.log([15.0, 120.0]), np.log([30.0, 100.0])

# Either must also change the profile by this share, as an rms.
_LEAST_CHANGE = 0.004

# In FWHM: where the wings begin to take over from the stack, where that ends, and where they end.
_CORE, _STACKED, _WINGS = 2.5, 3.5, 25.0

# Wings end at so many pixels too, but not within this many FWHM.
_WINGS_PIXELS, _LEAST_WINGS = 64.0, 5.0

# A draft only serves to fit the stars from which the next profile is learned, and ends sooner.
_DRAFT_WINGS = 6.0

# So many of the brightest stars are used, within this many pixels of their stamps.
_MOST_STARS, _LEAST_STARS, _MOST_PIXELS = 100, 12, 120_000

# With fewer stars than these, a table would take in their neighbours and their noise.
_TABLE_STARS = (4.5, 7.5)

# The variance of a node over the inverse of its weight, as simulations of the stack give it.
_NODE_VARIANCE = 2.0

# A feature is kept as far as its power is above this many times that of the noise.
_FEATURE = 3.0

# So many stars give the rings and spikes. A spike fades as the square of the radius, and is lost in
# the noise one FWHM from a star of this S/N.
_FAR_STARS, _FAR_SNR = 12, 4.0

# A varying PSF is drawn at this many places along each axis, out to so many FWHM.
_PLACES, _VARYING = 9, 3.0

# One that jumps at a seam is looked up at this many.
_SEAM_PLACES = 129

_UNUSABLE = "The stars gave no usable PSF, so a Gaussian of the stated width stands in for it."


@dataclass(frozen=True)
class Psf:
    """A profile, how it varies, what dominates it, and the stars (of dtype STAR) behind it."""

    profile: Profile
    variation: Variation | None
    kind: str
    stars: NDArray
    notes: tuple[str, ...] = ()


def psf_stars(candidates: Candidates, fwhm: float, image_shape: tuple[int, ...]) -> NDArray:
    """Return the candidates whose shapes agree."""
    found = find_locus(candidates.table, fwhm, image_shape)
    return candidates.table[:0] if found is None else found[1]


def learn_psf(
    candidates: Candidates,
    guess: GaussianProfile,
    image_shape: tuple[int, ...],
    *,
    draft: bool = False,
) -> Psf:
    """Return the profile of the stars among the candidates, or the guess if they say no better."""
    unlearned = Psf(guess, None, "gaussian", candidates.table[:0])
    if (found := find_locus(candidates.table, guess.fwhm, image_shape)) is None:
        return unlearned
    with np.errstate(all="ignore"):
        try:
            psf = _learned(candidates, *found, guess, _DRAFT_WINGS if draft else _WINGS)
        except np.linalg.LinAlgError:
            psf = None
    return psf or replace(unlearned, notes=(_UNUSABLE,))


def _learned(
    candidates: Candidates, locus: Locus, stars: NDArray, guess: GaussianProfile, wings: float
) -> Psf | None:
    minor, major = np.linalg.eigvalsh(ellipse := ellipse_of(locus.typical)) * FWHM_PER_SIGMA
    fwhm = float(np.sqrt(major * minor))
    reach = max(min(wings * fwhm, _WINGS_PIXELS), _LEAST_WINGS * major)
    count = int(np.clip(_MOST_PIXELS / (2 * _CORE * major) ** 2, _LEAST_STARS, _MOST_STARS))
    best = stars[np.argsort(-stars["snr"], kind="stable")[:count]]
    witnesses = np.concatenate([best, np.sort(candidates.saturated(), order="snr")[-count:]])
    circles = read_circles(candidates, witnesses, _CORE * major, max(reach / 2, 8 * major))
    skies = circles.fit(np.zeros(len(circles.radii)), 3 * fwhm**2)[1]
    radii = _CORE * major, _STACKED * major
    stack = stack_stars(candidates, best, skies[: len(best)], locus, radii)
    gaussian, moffat, shares = _forms(stack, form_of(ellipse @ ellipse), guess)
    if not _is_plausible(gaussian_of(gaussian).widths, fwhm):
        return None
    offsets = np.arange(-int(reach * stack.oversampling), int(reach * stack.oversampling) + 1)
    table, kind = _with_wings(
        stack, circles, (gaussian, moffat, shares[1]), offsets / stack.oversampling
    )
    rich, richer_kind = _with_features(table, kind, stack, _CORE * major)
    if richer_kind == "gaussian" and not locus.varies:
        return Psf(gaussian_of(gaussian) if shares[0] else guess, None, kind, stars)
    if candidates.fits and len(best) >= _FAR_STARS // 2:
        far = np.argsort(-witnesses["snr"], kind="stable")[:_FAR_STARS]
        rich = _with_far_features(rich, stack, candidates, witnesses[far], skies[far], radii[0])
    for trial, name in ((rich, richer_kind), (table, kind)):
        if (profile := _checked(_trimmed(trial), stack)) is not None:
            return Psf(profile, _variation(profile, locus) if locus.varies else None, name, stars)
    return None


def _forms(
    stack: Stack, start: NDArray, guess: GaussianProfile
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the Gaussian, the Moffat profile, and how far each is believed over the last."""
    x, y = np.meshgrid(stack.offsets, stack.offsets)
    used = stack.weights > 0
    nodes = x[used], y[used], stack.table[used], stack.weights[used] / stack.weights.max()
    gaussian = fit_form(start, *nodes)
    moffat = fit_form(np.r_[gaussian[:6], 0.2], *nodes)
    sigma = np.array(guess.widths) / FWHM_PER_SIGMA
    turn = np.radians(guess.theta)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) * sigma
    guessed = np.r_[gaussian[:3], form_of(axes @ axes.T)[3:]]
    drawn = [draw_form(form, x, y) for form in (guessed, gaussian, moffat)]
    shares = np.array([_share(drawn[n + 1], drawn[n], stack, _FORM_WORTH) for n in (0, 1)])
    gaussian[3:6] = np.abs(gaussian[3]), gaussian[4] * np.sign(gaussian[3]), np.abs(gaussian[5])
    return guessed + shares[0] * (gaussian - guessed), moffat, shares


def _share(richer: NDArray, simpler: NDArray, stack: Stack, worth: NDArray) -> float:
    """Return how far a richer model of the stack is believed."""
    gain = np.sum(stack.weights * ((stack.table - simpler) ** 2 - (stack.table - richer) ** 2))
    change = np.linalg.norm(richer - simpler) / np.linalg.norm(simpler)
    change = max(change, abs(richer.sum() / simpler.sum() - 1) / 3)
    share = ramp(np.log(max(gain, 1)), *worth) * believed(change, _LEAST_CHANGE)
    return float(np.nan_to_num(share))


def _with_wings(
    stack: Stack, circles: Circles, forms: tuple[NDArray, NDArray, float], offsets: NDArray
) -> tuple[NDArray, str]:
    """Draw the forms on a table, with what the circles add to their wings."""
    (gaussian, moffat), share = forms[:2], float(forms[2])

    def drawn(x: NDArray, y: NDArray) -> NDArray:
        parts = (moffat, share), (gaussian, 1 - share)
        return np.sum([part * draw_form(form, x, y) for form, part in parts if part], axis=0)

    # Single precision is four times as quick on so large a table.
    nodes = offsets.astype(np.float32)
    table = drawn(nodes, nodes[:, None]).astype(float)
    model = drawn(circles.offsets.real, circles.offsets.imag).mean(axis=1) / stack.scale
    area = table.sum() / stack.oversampling**2 / stack.scale
    wings = circles.fit(model, area)[0] * stack.scale
    if wings.any():
        radii = np.linspace(0, 1.5 * offsets[-1], 600)
        added = circles.powers(radii) @ wings * ramp(radii / circles.radii[0], 0.4, 0.9)
        table += _round(offsets, lambda radius: np.interp(radius, radii, added))
        np.maximum(table, 0, out=table)
    return table, "moffat" if share or wings.any() else "gaussian"


def _round(offsets: NDArray, function: Callable[[NDArray], NDArray]) -> NDArray:
    """Return a function of the radius on a square of symmetric offsets, from one quarter of it."""
    squares = offsets[len(offsets) // 2 :] ** 2
    quarter = function(np.sqrt(squares + squares[:, None]))
    half = np.concatenate([quarter[:, :0:-1], quarter], axis=1)
    return np.concatenate([half[:0:-1], half])


def _with_features(table: NDArray, kind: str, stack: Stack, core: float) -> tuple[NDArray, str]:
    """Add what stands above the noise in the stack's excess over a table: rings, and the rest."""
    inner = (slice((len(table) - len(stack.table)) // 2, (len(table) + len(stack.table)) // 2),) * 2
    radii, weights = np.hypot(stack.offsets, stack.offsets[:, None]), stack.weights
    excess, rings = stack.table - table[inner], np.zeros(weights.shape)
    # Broad rings find the shape of the profile, and narrow ones an Airy pattern.
    for place in (5 * np.log(1 + radii / stack.fwhm), radii * stack.oversampling):
        ring = np.rint(place).astype(int).ravel()
        total = np.maximum(np.bincount(ring, weights.ravel()), 1e-300)
        means, middles = (
            np.bincount(ring, (weights * a).ravel()) / total for a in (excess - rings, place)
        )
        means *= believed(means**2, _FEATURE / total)
        rings += np.interp(place, middles[total > 1e-300], means[total > 1e-300])
    rest = (excess - rings) * (weights > 0)
    power = ndimage.gaussian_filter(
        rest**2 * weights, max(1.0, 0.25 * stack.fwhm * stack.oversampling)
    )
    features = rings + rest * believed(power, _FEATURE * _NODE_VARIANCE)
    features *= 1 - ramp(radii, core, stack.offsets[-1] - 1)
    share = _share(table[inner] + features, table[inner], stack, _TABLE_WORTH)
    share *= ramp(stack.count, *_TABLE_STARS)
    table = table.copy()
    table[inner] += share * features
    return table, "empirical" if share else kind


def _with_far_features(
    table: NDArray,
    stack: Stack,
    candidates: Candidates,
    stars: NDArray,
    skies: NDArray,
    core: float,
) -> NDArray:
    """Add the rings and spikes beyond the stack, as far out as the stars could show them."""
    step, middle = stack.oversampling, len(table) // 2
    half = min(int(stack.fwhm * np.sqrt(stars["snr"][2] / _FAR_SNR)), middle // step)
    if half < stack.offsets[-1] + 2:
        return table
    box = slice(middle - half * step, middle + half * step + 1)
    model = table[box, box][::step, ::step] / stack.scale
    if (features := far_features(candidates, stars, skies, model)) is None:
        return table
    nodes, table = np.arange(-half * step, half * step + 1) / step, table.copy()
    spread = np.maximum(1 - np.abs(nodes[:, None] - nodes[::step]), 0)
    start, end = (core, stack.offsets[-1] - 1), (0.8 * half, half)
    share = _round(nodes, lambda radius: ramp(radius, *start) * (1 - ramp(radius, *end)))
    table[box, box] += stack.scale * share * (spread @ features @ spread.T)
    return table


def _trimmed(table: NDArray) -> NDArray:
    """Return the disc of a table within which it has any light, fading out at its rim."""
    middle = len(table) // 2
    lit = np.flatnonzero(np.abs(table[middle]) + np.abs(table[:, middle]) > 1e-7 * table.max())
    reach = int(min(1.3 * np.abs(lit - middle).max(initial=0) + 2, middle))
    steps, kept = np.arange(-reach, reach + 1), slice(middle - reach, middle + reach + 1)
    return table[kept, kept] * _round(steps, lambda radius: 1 - ramp(radius, 0.85 * reach, reach))


def _checked(table: NDArray, stack: Stack) -> ImageProfile | None:
    """Return a table as a profile, unless it is unlike the stars that it came from."""
    if not (np.isfinite(table).all() and table.sum() > 0 and table[0].max() < table.max() / 2):
        return None
    # The nodes above half of the peak must not lie on a line, which has no width.
    high = np.argwhere(table >= table.max() / 2) / stack.oversampling
    if (
        len(high) < 4
        or np.ptp(high, axis=0).min() == 0
        or np.abs(high - high.mean(axis=0)).max() > 3 * stack.fwhm
    ):
        return None
    profile = ImageProfile(table, stack.oversampling, _WINGS)
    return profile if _is_plausible(profile.widths, stack.fwhm) else None


def _is_plausible(widths: tuple[float, float], fwhm: float) -> bool:
    return bool(fwhm / 4 < widths[1] <= widths[0] < min(4 * fwhm, LARGEST_FWHM))


def _variation(profile: ImageProfile, locus: Locus) -> Variation:
    """Stretch the typical star to its shape at places all over the image."""
    shape = locus.image_shape[0], locus.image_shape[1]
    y, x = np.meshgrid(*(np.linspace(0, size - 1, _PLACES) for size in shape), indexing="ij")
    sides = [replace(locus, seam=None), *([locus.beyond] if locus.beyond else [])]
    matrices = np.concatenate([side.to_typical(x.ravel(), y.ravel()) for side in sides])
    # The far wings are too faint for their change to matter.
    middle = len(profile.image) // 2
    half = min(middle, int(_VARYING * profile.widths[0] * profile.oversampling))
    near, far = (slice(max(middle - n, 0), middle + n + 1) for n in (half, 2 * half))
    scale = profile.area * profile.oversampling**2 / profile.image.sum()
    steps = np.arange(-half, half + 1.0)
    u, v = np.moveaxis(matrices @ np.reshape(np.meshgrid(steps, steps), (2, -1)), 1, 0)
    stars = read_table(profile.image[far, far], u, v)[0] * np.linalg.det(matrices)[:, None]
    changes = scale * (
        stars.reshape(-1, _PLACES, len(steps), len(steps)) - profile.image[near, near]
    )
    changes *= np.clip((half - np.hypot(steps, steps[:, None])) / (0.25 * half), 0, 1)
    variation = Variation.of(changes.astype(np.float32), profile.oversampling, shape)
    return variation if locus.seam is None else _joined(variation, locus.seam)


def _joined(both: Variation, seam: Seam) -> Variation:
    """Return one variation on a finer grid, from the two sides' weights, one above the other."""
    y, x = np.meshgrid(
        *(np.linspace(0, size - 1, _SEAM_PLACES) for size in both.shape), indexing="ij"
    )
    first, second = (
        replace(both, weights=w).at(x.ravel(), y.ravel()) for w in np.split(both.weights, 2)
    )
    weights = np.where(seam.side(x.ravel(), y.ravel())[:, None], second, first)
    return replace(both, weights=weights.reshape(*x.shape, -1))
