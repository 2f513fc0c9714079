"""The bright sources that may serve as PSF stars, each with its shape and its pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.engine.filtering.partial import touch_gap
from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.prepare.frame import Frame
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.interpolation import find_extrema, nearest, sample
from astropeaks.numerics.linear import quantile
from astropeaks.numerics.moments import match_ellipses
from astropeaks.numerics.neighbours import pairs_within
from astropeaks.numerics.shrinkage import ramp
from astropeaks.numerics.stamps import cut_stamps, stamp_positions

# A source gains its weight between these S/N. A fainter one's shape cannot tell it from a galaxy.
_SNR = (11.0, 17.0)

# At most so many sources of an image are examined.
_MOST_STARS = 900

# Where stars saturate, the detector is trusted less and less between these shares of its ceiling.
_LINEAR = (0.5, 0.7)

# The sky under the stars is the median of so many cells along each axis.
_STIFF = 7

# Between these multiples of the ceiling, a saturated star's peak comes to be a mere guess.
_OVERFLOW = (4.0, 8.0)

# The true width may be this many times the first guess.
_WIDEST = 4.0

# A star loses its weight as its neighbours come to give these shares of the light under it.
_FOREIGN = (0.08, 0.22)

# Positions are pixels of the whole image. The peak is in the unit of the star's own frame.
STAR = np.dtype(
    [
        *((name, "f8") for name in ("x", "y", "peak", "xx", "xy", "yy", "snr", "weight", "noise")),
        ("frame", "i8"),
        ("entry", "i8"),  # its row in the fit's `all_sources`
    ]
)


@dataclass(frozen=True)
class Candidates:
    """Sources of dtype STAR, and the way to their pixels.

    Attributes
    ----------
    images : sequence of ndarray
        For each frame, its data without the coarse sky and without what `fits` have subtracted.
    excess : float
        By which the background's colour raises the variance of a fit to the pixels.
    """

    table: NDArray
    frames: Sequence[Frame]
    images: Sequence[NDArray]
    excess: float
    fits: Sequence[Fit] = ()

    def stamps(self, stars: NDArray, half: int) -> NDArray:
        """Cut out each star's own light, over its peak, with NaN where that is not known."""
        out = np.empty((len(stars), 2 * half + 1, 2 * half + 1), np.float32)
        for n, own, place in self._by_frame(stars):
            light = cut_stamps(self.images[n], place.real, place.imag, half)
            if self.fits:
                fit = self.fits[n]
                light += fit.template.stamps(fit.all_sources[stars["entry"][own]], half)
            out[own] = np.where(
                cut_stamps(self._bad(n), place.real, place.imag, half), np.nan, light
            )
        return out / stars["peak"][:, None, None].astype(np.float32)

    def samples(self, stars: NDArray, offsets: NDArray) -> NDArray:
        """Read the same at offsets x + iy from each star."""
        out = np.empty((len(stars), len(offsets)), np.float32)
        for n, own, place in self._by_frame(stars):
            light = sample(self.images[n], place, 1.0, offsets)
            if self.fits:
                fit = self.fits[n]
                sources = fit.all_sources[stars["entry"][own]]
                light += fit.template.drawn_at(
                    sources, nearest(fit.background.noise, place), offsets
                )
            out[own] = np.where(nearest(self._bad(n), place[:, None] + offsets), np.nan, light)
        return out / stars["peak"][:, None].astype(np.float32)

    def saturated(self) -> NDArray:
        """Return the fits' saturated stars, whose wings are the brightest that an image has."""
        return np.concatenate([self.table[:0], *map(_saturated, self.fits, range(len(self.fits)))])

    def _bad(self, index: int) -> NDArray:
        return self.fits[index].bad if self.fits else self.frames[index].bad

    def _by_frame(self, stars: NDArray) -> list[tuple[int, NDArray, NDArray]]:
        groups = [(n, np.flatnonzero(stars["frame"] == n)) for n in range(len(self.frames))]
        corners = [complex(*frame.origin[::-1]) for frame in self.frames]
        place = stars["x"] + 1j * stars["y"]
        return [(n, own, place[own] - corners[n]) for n, own in groups if len(own)]


def raw_stars(frames: Sequence[Frame], guess: Profile) -> Candidates:
    """Find stars without a model, whose error would break them into pieces."""
    found = [_raw(frame, guess, n, _MOST_STARS // len(frames)) for n, frame in enumerate(frames)]
    table, excess = np.concatenate([t for t, _ in found]), np.median([e for _, e in found])
    return Candidates(table, frames, [frame.data for frame in frames], float(excess))


def _raw(frame: Frame, guess: Profile, index: int, most: int) -> tuple[NDArray, float]:
    sigma = guess.fwhm / FWHM_PER_SIGMA
    line = np.exp(-0.5 * (np.arange(-int(3 * sigma) - 1, int(3 * sigma) + 2) / sigma) ** 2)
    line = (line / np.sum(line**2)).astype(np.float32)
    smooth, step = smoothed(frame.data, line), max(int(guess.fwhm), min(frame.shape) // 200, 1)
    values = smooth[frame.inner][::step, ::step][~frame.bad[frame.inner][::step, ::step]]
    if not values.size:
        return np.zeros(0, STAR), 1.0
    # The lower side of the distribution is the freer of stars.
    low, middle = np.sort(values)[[int(0.16 * values.size), values.size // 2]]
    white = float(quantile(frame.local_noise) * np.sum(line**2))
    noise = max(float(middle - low), white)
    seeds = find_extrema(smooth, np.full(smooth.shape, noise, np.float32), _SNR[0], -np.inf)
    linear = _linearity(frame.data.flat[seeds], frame)
    chosen = np.flatnonzero(linear)[_chosen(smooth.flat[seeds[linear > 0]] / noise, most)]
    y, x = np.divmod(seeds[chosen], smooth.shape[1])
    stars = _new(match_ellipses(frame.data, x, y, sigma**2, _WIDEST * sigma), index)
    area = np.sqrt(stars["xx"] * stars["yy"] - stars["xy"] ** 2)
    stars["snr"], stars["weight"] = stars["peak"] / noise * np.sqrt(area) / sigma, linear[chosen]
    stars = stars[stars["peak"] > 0]
    stars["noise"] = frame.mesh.at(frame.local_noise, stars["x"], stars["y"])
    # The peaks along a ring or a trail all lead to its middle.
    places = stars["x"] + 1j * stars["y"] + 1e-9 * np.arange(len(stars))
    one = pairs_within(places, sigma, places).centre
    stars["weight"] /= 1 + np.bincount(one, minlength=len(stars))
    return _placed(stars, frame, frame.bad), (noise / white) ** 2


def fitted_stars(fits: Sequence[Fit]) -> Candidates:
    """Take the point sources of some fits, each without its neighbours."""
    tables = [_fitted(fit, n, _MOST_STARS // len(fits)) for n, fit in enumerate(fits)]
    frames, filter_ = [fit.frame for fit in fits], fits[0].filter
    middle = fits[0].template.shape.core.values[0]
    squares = np.sum(middle[len(middle) // 2, len(middle) // 2] ** 2)
    excess = max(float((filter_.plain_noise * filter_.gain) ** 2 * squares), 1.0)
    images = [_with_wings(fit) for fit in fits]
    return Candidates(np.concatenate(tables), frames, images, excess, fits)


def _with_wings(fit: Fit) -> NDArray:
    """Return the residual with a stiff sky, since a fine one takes in the bright stars' wings."""
    image, sky = fit.frame.data - fit.light, fit.frame.sky
    stiff = ndimage.median_filter(sky, _STIFF, mode="nearest")
    fit.frame.mesh.subtract(image, stiff - sky)
    return image


def _fitted(fit: Fit, index: int, most: int) -> NDArray:
    noise, profile = (
        nearest(np.maximum(fit.background.noise, fit.background.confused), places_of(fit.sources)),
        fit.model.profile,
    )
    snr = fit.sources[:, 0] / noise / max(fit.filter.plain_noise, 1)
    linear = _linearity(fit.sources[:, 0], fit.frame)
    entries = np.flatnonzero((snr > _SNR[0]) & (linear > 0))
    entries = entries[_chosen(snr[entries], most)]
    sources, half = fit.sources[entries], int(2.5 * profile.widths[0]) + 1
    own, light, left = (
        fit.template.stamps(sources, half),
        *(
            cut_stamps(image, sources[:, 1], sources[:, 2], half)
            for image in (fit.light, fit.residual)
        ),
    )
    mine, others = (np.einsum("nij,nij->n", own, part) for part in (own, np.abs(light - own)))
    x, y = stamp_positions(sources[:, 1], sources[:, 2], half)
    ellipses = match_ellipses(own + left, x, y, (profile.fwhm / FWHM_PER_SIGMA) ** 2, 0.9 * half)
    stars = _new(ellipses, index)
    stars["peak"], stars["x"], stars["y"] = sources.T
    stars["snr"], stars["entry"], stars["noise"] = (
        snr[entries],
        entries,
        noise[entries] / fit.filter.gain,
    )
    stars["weight"] = linear[entries] * (1 - ramp(others / (mine + others), *_FOREIGN))
    return _placed(stars[ellipses[:, 2] != 0], fit.frame, fit.bad)


def _saturated(fit: Fit, index: int) -> NDArray:
    stars = np.zeros(len(fit.saturated), STAR)
    if fit.tops is None:
        return stars
    stars["peak"], stars["x"], stars["y"] = fit.saturated.T
    noise = nearest(fit.background.confused, places_of(fit.saturated))
    stars["frame"], stars["entry"] = index, len(fit.sources) + np.arange(len(stars))
    stars["snr"], stars["noise"] = stars["peak"] / noise, noise / fit.filter.gain
    stars["weight"] = 1 - ramp(stars["peak"] / fit.tops.ceiling, *_OVERFLOW)
    stars["x"], stars["y"] = stars["x"] + fit.frame.origin[1], stars["y"] + fit.frame.origin[0]
    return stars[stars["weight"] > 0]


def _linearity(peaks: NDArray, frame: Frame) -> NDArray:
    """Return the weight of stars of some peaks, which falls towards the detector's ceiling."""
    if frame.tops is None or frame.tops.ceiling.max() < _LINEAR[0] * (highest := frame.data.max()):
        return np.ones(len(peaks))  # a pipeline that fills in saturated cores leaves none
    return 1 - ramp(peaks / highest, *_LINEAR)


def _chosen(snr: NDArray, most: int) -> NDArray:
    return np.argsort(-snr, kind="stable")[:most]


def _new(ellipses: NDArray, frame: int) -> NDArray:
    stars = np.zeros(len(ellipses), STAR)
    for name, values in zip(STAR.names or (), ellipses.T, strict=False):
        stars[name] = values
    stars["frame"] = frame
    return stars


def _placed(stars: NDArray, frame: Frame, bad: NDArray) -> NDArray:
    """Return the stars that have a weight and whose cores are whole, placed in the whole image."""
    stars["weight"] *= ramp(stars["snr"], *_SNR)
    stars = stars[stars["weight"] > 0]
    if len(stars):
        radius = int(1.5 * np.sqrt(quantile(stars["xx"] + stars["yy"]))) + 1
        stars = stars[~touch_gap(bad, stars["x"], stars["y"], radius)]
    stars["x"], stars["y"] = stars["x"] + frame.origin[1], stars["y"] + frame.origin[0]
    return stars
