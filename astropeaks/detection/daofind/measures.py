"""The columns of ``DAOStarFinder`` (Stetson 1987)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from astropeaks.detection.observation import Observation
from astropeaks.filters.profiles import FWHM_PER_SIGMA, GaussianProfile, Profile
from astropeaks.numerics.parallel import Spread

# The work for each source grows as the fourth power of the box's width: a second at this limit.
_WIDEST_BOX = 201

_TIE = 0.01  # pixels
_CHUNK_PIXELS = 2**18  # of cut-outs at a time, which keeps them in the cache

# The sums of `Weights` about the pixel (x, y); `bulk` is `twist` with every term made positive,
# and `mirrored` is that of the mirror image, but for its sign.
_TWISTS = ("twist", "bulk", "mirrored")
_SUMS = ("peak", "flux", "height", "contrast", "x_height", "y_height", *_TWISTS, "x", "y")
MEASURES = np.dtype([(name, "f8") for name in _SUMS])


@dataclass(frozen=True, eq=False)
class Weights:
    """DAOFIND's statistics, each a weighted sum over the same small box."""

    footprint: NDArray
    height: NDArray  # the amplitude of a Gaussian fitted with a constant
    contrast: NDArray  # the central pixel less the mean of the others
    x_height: NDArray  # the amplitude fitted to the box summed along y
    y_height: NDArray
    quadrants: NDArray  # signs, over a square of fitted amplitudes, that expose two-fold symmetry
    twist: NDArray  # the weights on the pixels that those signs amount to

    @property
    def noise_gain(self) -> float:
        """The rms of `height` in white noise of unit rms."""
        return float(np.linalg.norm(self.height))


@lru_cache(maxsize=8)
def weights_for(profile: GaussianProfile, sigma_radius: float) -> Weights:
    """Return the weights for a Gaussian that is cut off at `sigma_radius` sigma."""
    major, minor = (sigma_radius * width / FWHM_PER_SIGMA for width in profile.widths)
    cos, sin = np.cos(np.radians(profile.theta)), np.sin(np.radians(profile.theta))
    half_x = int(max(2, np.hypot(major * cos, minor * sin)))
    half_y = int(max(2, np.hypot(major * sin, minor * cos)))
    if (width := 2 * max(half_x, half_y) + 1) > _WIDEST_BOX:
        raise ValueError(
            f"fwhm={profile.major:g} and sigma_radius={sigma_radius:g} give a box of {width:.7g} "
            f"pixels, but the limit is {_WIDEST_BOX}"
        )
    dy, dx = np.mgrid[-half_y : half_y + 1, -half_x : half_x + 1]
    gaussian = profile.sample(dx, dy)
    footprint = (gaussian >= np.exp(-(sigma_radius**2) / 2)) | (dx**2 + dy**2 <= 4)
    centred = (gaussian - gaussian[footprint].mean()) * footprint
    contrast = np.where((dx == 0) & (dy == 0), 1.0, footprint / (1 - footprint.sum()))
    tent_x, tent_y = half_x + 1 - np.abs(dx[0]), half_y + 1 - np.abs(dy[:, 0])
    x_height = np.outer(tent_y, _line_fit(tent_y @ gaussian, tent_x))
    y_height = np.outer(_line_fit(gaussian @ tent_x, tent_y), tent_x)
    half = min(half_x, half_y)
    y, x = np.mgrid[-half : half + 1, -half : half + 1]
    quadrants = np.where(((y < 0) & (x <= 0)) | ((y > 0) & (x >= 0)), 1.0, -1.0)
    quadrants[half, half] = 0
    height = centred / np.sum(centred**2)
    size = (2 * (half_y + half) + 1, 2 * (half_x + half) + 1)
    twist = fft.irfft2(fft.rfft2(height, size) * fft.rfft2(quadrants, size), size)
    return Weights(footprint, height, contrast, x_height, y_height, quadrants, twist)


def _line_fit(model: NDArray, weights: NDArray) -> NDArray:
    """Return the coefficients that fit `model` and a constant by weighted least squares."""
    centred = model - np.average(model, weights=weights)
    return weights * centred / np.sum(weights * centred**2)


def measure(
    observation: Observation,
    peaks: NDArray,
    weights: Weights,
    profile: Profile,
    pixels: NDArray | None,
    spread: Spread,
) -> NDArray:
    """Return DAOFIND's sums for each peak, about the (x, y) of `pixels` if they are given.

    By default each is taken about DAOFIND's own choice among the four pixels around the peak.
    """
    corners = np.floor(np.column_stack([peaks["x"], peaks["y"]])) if pixels is None else pixels
    corners, choices = corners.astype(np.int64), 2 if pixels is None else 1
    dx, dy = _offsets(weights)
    out = np.zeros(len(peaks), MEASURES)
    step = max(1, _CHUNK_PIXELS // (dx.size * dy.size))
    ends = np.array(observation.image.data.shape[::-1]) - [dx.max(), dy.max()]
    inside = np.all((corners >= [-dx.min(), -dy.min()]) & (corners < ends), axis=1)
    groups = np.flatnonzero(inside), np.flatnonzero(~inside)
    parts = [group[n : n + step] for group in groups for n in range(0, len(group), step)]

    def sums(part: NDArray) -> NDArray:
        columns, rows = corners[part, 0, None, None] + dx, corners[part, 1, None, None] + dy
        cutouts, outside = _cutouts(observation, peaks.take(part), rows, columns, profile)
        return _measured(
            cutouts, outside, np.copysign(1, peaks["amplitude"][part]), weights, choices
        )

    for part, result in zip(parts, spread.here(sums, parts, len(peaks) // step), strict=True):
        out.put(part, result)
    out["x"] += corners[:, 0]
    out["y"] += corners[:, 1]
    if pixels is not None:
        # A source on the border between two pixels was listed by rounding, and either is meant.
        offset = np.abs(np.column_stack([peaks["x"], peaks["y"]]) - pixels).max(axis=1)
        if (tied := np.abs(offset - 0.5) < _TIE).any():
            out[tied] = measure(observation, peaks[tied], weights, profile, None, spread)
    return out


@lru_cache(maxsize=8)
def _offsets(weights: Weights) -> tuple[NDArray, NDArray]:
    """Return the columns and rows that the sums need, from the lower left of four pixels."""
    half_y, half_x = (size // 2 for size in weights.twist.shape)
    return np.arange(-half_x, half_x + 2), np.arange(-half_y, half_y + 2)[:, None]


def _cutouts(
    observation: Observation, peaks: NDArray, rows: NDArray, columns: NDArray, profile: Profile
) -> tuple[NDArray, NDArray]:
    """Cut out each peak, with its model where pixels are bad; say which are off the image."""
    height, width = observation.image.data.shape
    outside = ((rows < 0) | (rows >= height)) | ((columns < 0) | (columns >= width))
    if outside.any():
        index = np.clip(rows, 0, height - 1), np.clip(columns, 0, width - 1)
        cutouts, good = observation.pixels(index)
    else:  # whole windows are copied several times faster than single pixels
        windows = observation.windows(outside.shape[1:])
        cutouts, good = windows.pixels((rows[:, 0, 0], columns[:, 0, 0]))
    cutouts, bad = np.ascontiguousarray(cutouts, dtype=float), outside | ~good
    some = np.flatnonzero(bad.any(axis=(1, 2)))
    if some.size:
        x, y, amplitude = (peaks[name][some, None, None] for name in ("x", "y", "amplitude"))
        # The amplitude of a source near the largest float may be infinite.
        with np.errstate(over="ignore"):
            model = np.nan_to_num(amplitude) * profile.sample(columns[some] - x, rows[some] - y)
            sky = _median(np.nan_to_num(cutouts[some] - model), bad[some])
            cutouts[some] = np.where(bad[some], model + sky[:, None, None], cutouts[some])
    return cutouts, outside


def _median(cutouts: NDArray, bad: NDArray) -> NDArray:
    """Return the median of each cut-out's good pixels, or 0 if it has none."""
    ranked = np.sort(np.where(bad, np.inf, cutouts).reshape(len(bad), -1))
    count = np.count_nonzero(~bad, axis=(1, 2))
    middle = np.take_along_axis(ranked, np.column_stack([count - 1, count]) // 2, axis=1)
    return np.where(count > 0, (middle / 2).sum(axis=1), 0)


@np.errstate(over="ignore", invalid="ignore")  # a sum may exceed the largest number
def _measured(
    cutouts: NDArray, outside: NDArray, signs: NDArray, weights: Weights, choices: int
) -> NDArray:
    """Return the sums about the highest of each cut-out's first `choices` by `choices` pixels."""
    heights, out = _heights(cutouts, weights), np.empty(len(cutouts), MEASURES)
    half, middle = len(weights.quadrants) // 2, np.array(cutouts.shape[1:]) // 2 - 1
    tried = signs[:, None, None] * heights[:, half : half + choices, half : half + choices]
    tried[outside[:, middle[0] :, middle[1] :][:, :choices, :choices]] = -np.inf
    dy, dx = out["y"], out["x"] = np.divmod(tried.reshape(len(out), -1).argmax(axis=1), choices)
    pixels, off = (
        _boxes(a, dy + half, dx + half, weights.height.shape) for a in (cutouts, outside)
    )
    out["peak"], out["flux"] = (
        pixels[:, pixels.shape[1] // 2],
        _dot(pixels * ~off, weights.footprint),
    )
    for name in ("contrast", "x_height", "y_height"):
        out[name] = _dot(pixels, getattr(weights, name))
    heights, quadrants = _boxes(heights, dy, dx, weights.quadrants.shape), weights.quadrants
    out["height"], out["bulk"] = heights[:, quadrants.size // 2], _dot(abs(heights), abs(quadrants))
    out["twist"], out["mirrored"] = _dot(heights, quadrants), _dot(heights, quadrants.T)
    return out


def _heights(cutouts: NDArray, weights: Weights) -> NDArray:
    """Correlate each cut-out with `Weights.height`, where that fits inside it."""
    side, lines = len(weights.quadrants) + 1, np.ascontiguousarray(cutouts.swapaxes(0, 1))
    # Each row of the kernel is a banded matrix, which serves all the cut-outs in one product.
    shifts = np.arange(lines.shape[2])[:, None] - np.arange(side)
    width = weights.height.shape[1]
    is_inside, heights = (shifts >= 0) & (shifts < width), np.zeros((side * len(cutouts), side))
    for j, row in enumerate(weights.height):
        heights += lines[j : j + side].reshape(len(heights), -1) @ (row[shifts % width] * is_inside)
    return heights.reshape(side, -1, side).swapaxes(0, 1)


def _boxes(stamps: NDArray, top: NDArray, left: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Return a box of each stamp as one row. The boxes start at only a few different places."""
    out = np.empty((len(stamps), *shape), stamps.dtype)
    for y, x in set(zip(top.tolist(), left.tolist(), strict=True)):
        some = (top == y) & (left == x)
        out[some] = stamps[some, y : y + shape[0], x : x + shape[1]]
    return out.reshape(len(out), -1)


def _dot(rows: NDArray, weights: NDArray) -> NDArray:
    return np.einsum("nk,k->n", rows, weights.ravel(), dtype=float)


def shape_columns(measures: NDArray) -> dict[str, NDArray]:
    """Return sharpness and the two roundnesses; each is 0 where it is undefined."""
    x_height, y_height = measures["x_height"], measures["y_height"]
    with np.errstate(all="ignore"):
        shapes = {
            "sharpness": measures["contrast"] / measures["height"],
            "roundness1": 2 * measures["twist"] / measures["bulk"],
            "roundness2": 2 * (x_height - y_height) / (x_height + y_height),
        }
    return {name: np.where(np.isfinite(values), values, 0.0) for name, values in shapes.items()}
