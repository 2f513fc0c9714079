"""One round of a fit: measure the background, add the peaks that stand out of it, and solve."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.background.spectrum import has_diffuse_light
from astropeaks.engine.filtering.partial import touch_gap
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.cosmics import find_cosmics, odds_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.gain import photon_variance
from astropeaks.engine.fitting.normal import STRIDE, coverage_of
from astropeaks.engine.fitting.solver import LEAST_SEEN, RESOLUTION, Bar, Solver
from astropeaks.engine.rivals.contest import misfit_of
from astropeaks.engine.rivals.surroundings import Neighbours
from astropeaks.numerics.interpolation import find_extrema, nearest, summits
from astropeaks.numerics.neighbours import pairs_within
from astropeaks.numerics.shrinkage import ramp

# Peaks above this S/N are fitted. Those of the noise itself hold only 0.1% of its variance.
SOURCE_LEVEL = 4.5

# The levels of the rounds once the model is held. They end once one adds this share of the
# sources, or one to a thousand independent samples.
_LEVELS, _SETTLED = (6.0, *[SOURCE_LEVEL] * 5), 0.015

# The sky under a crowd is held low in so many rounds. The later ones take out what that brought in.
_LOWERED = 4

# A neighbour's fit has taken up much of a companion, whose peak then shows this share of its S/N.
# It does so within the first of these many FWHM, and not at all beyond the second.
_HIDDEN_SHARE, _HIDING = 0.6, (1.2, 2.0)

# A source is dropped below this share of the S/N at which it entered, so that none comes and goes.
_KEPT_SHARE = 0.8

# A peak within this many FWHM of one that was refused must be this much stronger to be tried.
_SAME, _GROWN = 0.3, 1.25

# Once this share of a round's peaks are cosmic rays, all are tested again.
_RIDDLED = 0.5

# Under a filter with side lobes, a hole this deep rings as a bright source does, and is fitted.
_DEEP = 8.0

# A fit to the pixels takes structure for a source's light. The detector can make good this share.
_ASTRAY = 0.05

# Under a steep filter, a reflection makes peaks this many FWHM into the image.
_RIM = 1.5


def finish(fit: Fit) -> None:
    """Go on with the model held, until a round adds next to nothing."""
    # A noise that is measured before any source is subtracted is rough.
    levels = _LEVELS[fit.rounds > 0 :]
    thousands = fit.frame.shape[0] * fit.frame.shape[1] / fit.filter.correlation_area / 1000
    for level in levels:
        update_background(fit, exact=True)
        if fit.model.photon_variance and fit.background.faint_stars.crowding.any():
            # Companions that were not yet fitted passed for the noise of photons.
            least = min(photon_variance([fit]) or np.inf, fit.model.photon_variance)
            fit.model = replace(fit.model, photon_variance=least)
        added = grow(fit, level, exact=True)
        if level == SOURCE_LEVEL and abs(added) <= max(thousands, 1, _SETTLED * len(fit.sources)):
            break
    fit.subtract()
    fit.refilter(exact=True)
    fit.background.noise = fit.background.final_noise()


def update_background(fit: Fit, *, exact: bool) -> None:
    """Subtract the sources, and measure the sky and the noise in what they leave."""
    fit.subtract()
    if not fit.rounds:
        fit.refilter(exact)
        fit.background.first_look(fit.plain, fit.residual, fit.light)
    else:
        fit.background.correct_sky(fit.residual, fit.light, fit.bad)
        fit.refilter(exact)
        fit.measure_noise()
    if fit.rounds < _LOWERED:
        fit.background.lower_sky(fit.residual, fit.plain)


def grow(fit: Fit, level: float, *, exact: bool) -> int:
    """Add the peaks above an S/N and fit all the sources again; return how many more there are."""
    before, fit.rounds = len(fit.sources) + len(fit.hits), fit.rounds + 1
    peaks, levels, needed = _candidates(fit, level, exact)
    bar, peaks = _contested(fit, peaks, levels, needed)
    sources = np.concatenate([fit.sources, peaks])
    if not len(sources):
        return 0
    is_new, untested = np.arange(len(sources)) >= len(fit.sources), slice(fit.n_tested, None)
    evidence = np.zeros(len(sources))
    evidence[untested], pixels = find_cosmics(fit, sources[untested], ~is_new[untested])
    is_hit = evidence > 0
    if len(pixels):
        fit.mask_hits(sources[is_hit], evidence[is_hit], pixels)
    white = fit.whitened(sources)
    white = white.copy() if white is fit.residual else white
    solver = Solver(fit.pixels(white), fit.template, fit.model.psf_error, fit.bounds)
    # The new sources are subtracted, and fitted ones that are cosmic rays are put back.
    changed = np.flatnonzero(is_new != is_hit)
    old, new = sources[changed], sources[changed]
    old[is_new[changed], 0] = new[is_hit[changed], 0] = 0.0
    solver.replace(old, new)
    sources = _solved(
        fit, solver, sources[~is_hit], Bar(*(part[~is_hit] for part in bar)), is_new[~is_hit]
    )
    is_kept = sources[:, 0] != 0
    fit.sources, fit.n_tested = sources[is_kept], int(np.count_nonzero(is_kept & ~is_new[~is_hit]))
    # So many cosmic rays have raised the noise by which the rest were tested.
    fit.n_tested *= is_hit.mean() < _RIDDLED
    fit.odds = odds_of(len(fit.sources), len(fit.hits))
    return len(fit.sources) + len(fit.hits) - before


def _solved(fit: Fit, solver: Solver, sources: NDArray, bar: Bar, is_new: NDArray) -> NDArray:
    """Fit the sources. Those that structure would lead astray follow the detector instead."""
    places = places_of(sources)
    is_astray = fit.background.pull_at(places) > _ASTRAY * np.abs(sources[:, 0])
    if (some := np.flatnonzero(is_astray & ~is_new)).size:
        old = sources[some]
        left = summits(fit.filtered, old[:, 1], old[:, 2], 0.0)
        # The curvature of a source is twice as sharp as the source itself.
        shift = left[:, 3:5] @ np.linalg.inv(2 * fit.filter.source_hessian) / old[:, :1]
        stride = STRIDE * fit.filter.fwhm / 2
        new = old + np.column_stack([left[:, 2], np.clip(shift, -stride, stride)])
        new[:, 1:] = np.clip(new[:, 1:], *fit.bounds)
        least = bar.snr[some] * nearest(fit.background.noise, places[some])
        new[:, 0] *= new[:, 0] * np.sign(old[:, 0]) >= least
        solver.replace(old, new)
        sources[some] = new
    return solver.solve(sources, bar, np.flatnonzero(~is_astray))


def rim_of(fit: Fit, fwhms: float, *, exact: bool) -> NDArray:
    """Return the gaps, and what lies so near an edge whose padding is a mere reflection."""
    frame, box = fit.frame, []
    width = int(fwhms * fit.filter.steepness * fit.model.profile.widths[0])
    if not width:
        return fit.bad
    for inner, core in zip(frame.inner, frame.core, strict=True):
        # An edge is filled with care where the core reaches it.
        low = min(inner.start + width, core.start if exact else inner.stop)
        box.append(slice(low, max(inner.stop - width, core.stop if exact else 0)))
    rim = np.ones(fit.bad.shape, bool)
    rim[tuple(box)] = fit.bad[tuple(box)]
    return rim


def coverage(fit: Fit, peaks: NDArray) -> NDArray:
    """Return the share of each peak's squared profile that lies on good pixels."""
    seen = np.ones(len(peaks))
    if not len(peaks):
        return seen
    near = np.flatnonzero(touch_gap(fit.bad, peaks[:, 1], peaks[:, 2], fit.template.shape.half))
    if len(near):
        seen[near] = coverage_of(fit.pixels(fit.residual), fit.template, peaks[near])
    return seen


def _candidates(fit: Fit, level: float, exact: bool) -> tuple[NDArray, NDArray, NDArray]:
    """Return the residual's peaks, the S/N that each must reach, and what it must show now."""
    kernel, fwhm, noise = fit.filter.kernel, fit.model.profile.fwhm, fit.background.noise
    rings = kernel.min() < -0.02 * kernel.max()
    hole = level if fit.model.both_signs else max(_DEEP, level) if rings else np.inf
    # In diffuse light such faint peaks are its own knots, and fitting them would feign a low noise.
    is_diffuse = has_diffuse_light(fit.model, fit.filter.spectrum)
    hidden = _HIDDEN_SHARE if len(fit.sources) and not is_diffuse else 1.0
    share = max(fit.filter.seed_level(level), 0.1) / level * hidden
    seeds = find_extrema(fit.filtered, noise, share * level, -share * hole)
    y, x = np.divmod(seeds, noise.shape[1])
    if (rim := rim_of(fit, _RIM, exact=exact)) is not fit.bad:
        usable = (fit.frame.near_core(x, y, 1.0) & exact) | ~rim.flat[seeds]
        seeds, x, y = seeds[usable], x[usable], y[usable]
    # Only beside a source is a seed worth climbing that does not promise the full level.
    heights, fitted = fit.filtered.take(seeds), places_of(fit.sources)
    near = pairs_within(x + 1j * y + 1e-9, _HIDING[1] * fwhm + 1.0, fitted)
    is_tried = np.abs(heights) > share / hidden * level * noise.take(seeds)
    is_tried[near.centre] = True
    is_hole, peaks = heights < 0, np.column_stack([heights, x, y]).astype(float)
    climbed = np.flatnonzero(is_tried & ~is_hole)
    peaks[climbed] = summits(fit.filtered, x[climbed], y[climbed], 1.0)[:, [2, 0, 1]]
    peaks[:, 1:] = np.minimum(np.maximum(peaks[:, 1:], fit.bounds[0]), fit.bounds[1])
    places, distance = places_of(peaks), np.full(len(peaks), np.inf)
    np.minimum.at(distance, near.centre, np.abs(places[near.centre] - fitted[near.point]))
    levels = np.where(is_hole, hole, level)
    needed = levels * (hidden + (1 - hidden) * ramp(distance / fwhm, *_HIDING))
    snr = np.abs(peaks[:, 0]) / nearest(noise, places)
    kept = np.flatnonzero((snr >= needed) & (distance > max(RESOLUTION * fwhm, 1.0)))
    if (masked := np.flatnonzero(nearest(fit.bad, places[kept]))).size:
        kept = np.delete(kept, masked[coverage(fit, peaks[kept[masked]]) < LEAST_SEEN])
    # What was tried before, and is still there, is tried again only once it has grown. In a crowd
    # its neighbours have changed meanwhile, and it gets another chance.
    peak, tried, _ = pairs_within(places[kept] + 1e-9, _SAME * fwhm, places_of(fit.refused))
    if len(peak):
        lone = 1 - fit.background.crowding_at(places[kept[peak]])
        kept = np.delete(kept, peak[snr[kept[peak]] < _GROWN * fit.refused[tried, 0] * lone])
    fit.refused = np.concatenate([fit.refused, np.column_stack([snr, peaks[:, 1:]])[kept]])
    return peaks[kept], levels[kept], needed[kept]


def _contested(fit: Fit, peaks: NDArray, levels: NDArray, needed: NDArray) -> tuple[Bar, NDArray]:
    """Return the bars of the fitted sources and of the peaks that are clear, and those peaks."""
    model, claims = fit.model, np.zeros((2, len(peaks)))
    if len(peaks):
        fresh = Neighbours.points(peaks, model.profile.widths[0], model.psf_error, subtracted=False)
        around = fit.surroundings(peaks, fit.neighbours().joined(fresh))
        variance = nearest(fit.background.noise, fresh.place) ** 2 + misfit_of(around)
        variance += fit.photons * np.maximum(nearest(fit.light, fresh.place), 0)
        if model.rivals:
            is_clear = around.height >= needed * np.sqrt(variance)
            verdict = fit.judge(around.among(is_clear))
            claims[:, is_clear] = verdict.height, verdict.variance / fit.filter.height_noise**2
        is_clear = around.height - claims[0] >= needed * np.sqrt(variance + claims[1])
        peaks, levels, claims = peaks[is_clear], levels[is_clear], claims[:, is_clear]
    # Each knot of diffuse light that stayed below the level would lower the noise, and admit more.
    share = 1.0 if has_diffuse_light(model, fit.filter.spectrum) else _KEPT_SHARE
    held = np.outer([share * SOURCE_LEVEL, 0, 0], np.ones(len(fit.sources)))
    return Bar(*np.hstack([held, [levels, *claims]])), peaks
