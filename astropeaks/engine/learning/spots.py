"""The bright spots of an image, each with its shape and its pixels, which may be stars."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.extraction.photometry import photometry
from astropeaks.engine.extraction.rounds import Extraction
from astropeaks.engine.filtering.partial import touch_gap
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.prepare.frame import Frame
from astropeaks.engine.rivals.saturation import saturated_stars
from astropeaks.engine.scene import POINT, Scene, add_source, draw_sources
from astropeaks.filters.profiles import FWHM_PER_SIGMA, Profile
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.interpolation import find_extrema
from astropeaks.numerics.jit import compiled
from astropeaks.numerics.moments import match_ellipses

# Fainter spots have shapes too uncertain to tell a star from a galaxy.
_LEAST_SNR = 14.0

# Of each frame, so many of the brightest are taken and as many again of the rest, since the
# brightest may be bloated.
_BRIGHTEST = 150

# Where stars saturate, the detector is trusted up to this share of its ceiling.
_LINEAR = 0.6

# The true width may be this many times the first guess.
_WIDEST = 4.0

# A star is passed over if its neighbours give over this share of the light under it.
_MOST_FOREIGN = 0.15

# The knots of a spike or a ring have up to this share of their star's peak.
_SPECK = 0.002

# Positions are pixels of the whole image. The peak is in the data's unit, as the cut-outs are.
SPOT = np.dtype(
    [
        *((name, "f8") for name in ("x", "y", "peak", "xx", "xy", "yy", "snr")),
        ("frame", "i8"),
        ("entry", "i8"),
    ]
)

# For some spots and a radius: the light about each one's nearest pixel, and its rms, or infinity.
Cutter = Callable[[NDArray, int], tuple[NDArray, NDArray]]


@dataclass(frozen=True)
class Spots:
    """Spots of dtype SPOT, and the way to their pixels."""

    table: NDArray
    cut: Cutter
    excess: float  # by which the background's colour raises the variance of a fit to the pixels
    is_confused: bool = True  # whether neighbours are left in, or many are too faint to fit


def raw_spots(frames: Sequence[Frame], guess: Profile) -> Spots:
    """Find spots without a model, whose error would break the stars into pieces."""
    found = [_raw(frame, guess, n) for n, frame in enumerate(frames)]

    def cut_one(n: int, spots: NDArray, half: int) -> tuple[NDArray, NDArray]:
        frame = frames[n]
        rms = frame.mesh.at(frame.local_noise, *_in_frame(spots, frame))[:, None, None]
        good = ~_boxes(frame.bad, spots, frame, half)
        return _boxes(frame.data, spots, frame, half), np.where(good, rms, np.inf)

    excess = float(np.median([excess for _, excess in found]))
    return Spots(np.concatenate([table for table, _ in found]), _cutter(frames, cut_one), excess)


def _raw(frame: Frame, guess: Profile, index: int) -> tuple[NDArray, float]:
    sigma = guess.fwhm / FWHM_PER_SIGMA
    line = np.exp(-0.5 * (np.arange(-int(3 * sigma) - 1, int(3 * sigma) + 2) / sigma) ** 2)
    line = (line / np.sum(line**2)).astype(np.float32)
    smooth, step = smoothed(frame.data, line), max(1, int(guess.fwhm))
    sample = smooth[frame.inner][::step, ::step][~frame.bad[frame.inner][::step, ::step]]
    if not sample.size:
        return np.zeros(0, SPOT), 1.0
    # The lower side of the distribution is the freer of stars.
    low, middle = np.percentile(sample, [16, 50])
    white = float(np.median(frame.local_noise) * np.sum(line**2))
    noise = max(float(middle - low), white)
    seeds = find_extrema(smooth, np.full(smooth.shape, noise, np.float32), _LEAST_SNR, -np.inf)
    if saturated_stars(frame, guess)[1] is not None:
        seeds = seeds[frame.data.flat[seeds] < _LINEAR * frame.data.max()]
    seeds = seeds[_sample(smooth.flat[seeds])]
    starts = np.zeros((len(seeds), 6))
    starts[:, 1], starts[:, 0] = np.divmod(seeds, smooth.shape[1])
    starts[:, 3] = starts[:, 5] = sigma**2
    spots = np.zeros(len(seeds), SPOT)
    for name, values in zip(
        SPOT.names or (), match_ellipses(frame.data, starts, _WIDEST * sigma).T, strict=False
    ):
        spots[name] = values
    area = np.sqrt(spots["xx"] * spots["yy"] - spots["xy"] ** 2)
    spots["snr"], spots["frame"] = spots["peak"] / noise * np.sqrt(area) / sigma, index
    spots = spots[spots["peak"] > 0]
    # The peaks along a ring or a trail all lead to its middle.
    twins = cKDTree(np.column_stack([spots["x"], spots["y"]])).query_pairs(
        sigma, output_type="ndarray"
    )
    return _placed(np.delete(spots, twins[:, 1]), frame), (noise / white) ** 2


def fitted_spots(trials: Sequence[Extraction]) -> Spots:
    """Take the point sources of trial extractions, each without its neighbours."""

    @cache
    def with_specks(n: int) -> NDArray:
        """Return a residual with the sources that may be knots of the brightest stars' spikes."""
        fit, peaks = trials[n].fit, np.sort(table["peak"])
        least = _SPECK * peaks[-min(len(peaks), 6)] / fit.frame.scale
        specks = fit.sources.compress(np.abs(fit.sources["amplitude"]) < least)
        specks = specks.compress(
            specks["amplitude"] < _LEAST_SNR * np.median(trials[n].limit[::9, ::9]) / 1.5
        )
        image = fit.scene.residual.copy() if len(specks) else fit.scene.residual
        draw_sources(image, fit.template, specks, 1.0)
        return image

    def cut_one(n: int, spots: NDArray, half: int) -> tuple[NDArray, NDArray]:
        fit = trials[n].fit
        scene, frame, sources = fit.scene, fit.frame, fit.entries.take(spots["entry"])
        light = _boxes(with_specks(n), spots, frame, half)
        _restore(light, scene, fit.template, sources)
        rms = _boxes(trials[n].limit, spots, frame, 0) * fit.template.pixel_share
        return light, np.where(_boxes(scene.bad, spots, frame, half), np.inf, rms)

    table = np.concatenate([_fitted(trial, n) for n, trial in enumerate(trials)])
    template = trials[0].fit.template
    excess = template.plain_excess * template.unit / template.pixel_share**2
    cut = _cutter([trial.fit.frame for trial in trials], cut_one)
    return Spots(table, cut, max(excess, 1.0), any(trial.is_crowded for trial in trials))


def _fitted(trial: Extraction, index: int) -> NDArray:
    fit, entries = trial.fit, trial.fit.entries
    pixels = tuple(np.rint(entries[axis]).astype(np.int64) for axis in "yx")
    snr = np.abs(entries["amplitude"]) / trial.limit[pixels] / max(fit.filter.plain_noise, 1)
    usable = np.flatnonzero(
        (entries["kind"] == POINT) & (entries["amplitude"] > 0) & (snr > _LEAST_SNR)
    )
    if trial.saturated is not None:
        usable = usable[entries["amplitude"][usable] < _LINEAR * fit.frame.data.max()]
    usable = usable[_sample(snr[usable])]
    stars = entries.take(usable)
    stars["detector"] = stars["amplitude"]
    sums, spots = photometry(fit, stars, stars), np.zeros(len(stars), SPOT)
    spots["x"], spots["y"], spots["peak"] = stars["x"], stars["y"], stars["amplitude"]
    spots["xx"], spots["xy"], spots["yy"] = sums["xx"], sums["xy"], sums["yy"]
    spots["snr"], spots["frame"], spots["entry"] = snr[usable], index, usable
    return _placed(
        spots[np.isfinite(sums["xx"]) & (sums["own_share"] > 1 - _MOST_FOREIGN)], fit.frame
    )


def _sample(heights: NDArray) -> NDArray:
    order = np.argsort(-heights, kind="stable")
    return np.r_[order[:_BRIGHTEST], order[_BRIGHTEST :: max(1, len(order) // _BRIGHTEST)]]


def _placed(spots: NDArray, frame: Frame) -> NDArray:
    """Return the spots whose cores are whole, in the terms of the whole image."""
    if len(spots):
        radius = int(1.5 * np.sqrt(np.median(spots["xx"] + spots["yy"]))) + 1
        rows, columns = (
            np.clip(np.rint(spots[a]), 0, n - 1).astype(np.int64)
            for a, n in zip("yx", frame.bad.shape, strict=True)
        )
        spots = spots[~touch_gap(frame.bad, rows, columns, radius)]
    spots["x"], spots["y"] = spots["x"] + frame.origin[1], spots["y"] + frame.origin[0]
    spots["peak"] *= frame.scale
    return spots


def _in_frame(spots: NDArray, frame: Frame) -> tuple[NDArray, NDArray]:
    return spots["x"] - frame.origin[1], spots["y"] - frame.origin[0]


def _boxes(image: NDArray, spots: NDArray, frame: Frame, half: int) -> NDArray:
    """Cut out the pixels about each spot. Beyond the array the padding, which is bad, goes on."""
    columns, rows = (
        np.clip(
            np.floor(place + 0.5).astype(int)[:, None] + np.arange(-half, half + 1), 0, size - 1
        )
        for place, size in zip(_in_frame(spots, frame), image.shape[::-1], strict=True)
    )
    return image[rows[:, :, None], columns[:, None, :]]


def _cutter(
    frames: Sequence[Frame], cut_one: Callable[[int, NDArray, int], tuple[NDArray, NDArray]]
) -> Cutter:
    """Return the cutter whose cut-outs are in units of each spot's peak."""

    def cut(spots: NDArray, half: int) -> tuple[NDArray, NDArray]:
        out = np.zeros((2, len(spots), 2 * half + 1, 2 * half + 1))
        for n in np.unique(spots["frame"]):
            own = spots["frame"] == n
            peak = (spots["peak"][own] / frames[n].scale)[:, None, None]
            out[0, own], out[1, own] = (part / peak for part in cut_one(n, spots[own], half))
        return out[0], out[1]

    return cut


@compiled
def _restore(light: NDArray, scene: Scene, template: Template, sources: NDArray) -> None:
    half = light.shape[1] // 2
    for n in range(len(sources)):
        left, top = int(sources[n].x + 0.5) - half, int(sources[n].y + 0.5) - half
        add_source(light[n], template, sources[n], 1.0, left, top)
