"""The cuts of ``DAOStarFinder``, with its default ranges of shape made to allow for the noise."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.spatial import cKDTree

from astropeaks.detection.daofind.measures import Weights, shape_columns
from astropeaks.detection.observation import Observation
from astropeaks.detection.settings import ROUNDNESS, SHARPNESS, Settings
from astropeaks.engine import Calibration, Filter, Flag
from astropeaks.numerics.convolution import mode_counts, wavenumbers

# A default range removes a source only if it misses the range by this many times its noise.
_CUT_SIGMA = 3.0

# DAOFIND's shapes mean nothing with a gap in the box, on a flat top or off a peak.
_SHAPELESS = Flag.MASKED | Flag.SATURATED | Flag.FORCED

# A source that has the PSF's shape is a star, however far from round that is.
_UNLIKE_PSF = Flag.SHARP | Flag.EXTENDED | Flag.ELONGATED

# Neighbours that leave a source this share of the light under it cannot spoil its shape.
_ALONE = 0.95

Bounds = tuple[float, float]


def separated(peaks: NDArray, min_separation: float | None) -> NDArray:
    """Drop each peak that has a brighter one, itself kept, within `min_separation`."""
    if not min_separation or len(peaks) < 2:
        return peaks
    points = np.column_stack([peaks["x"], peaks["y"]])
    tree, keep = cKDTree(points), np.ones(len(peaks), bool)
    crowded = tree.query(points, k=[2])[0][:, 0] <= min_separation
    order = np.argsort(-np.abs(peaks["amplitude"]), kind="stable")
    for n in order[crowded[order]]:
        if keep[n]:
            keep[tree.query_ball_point(points[n], min_separation)] = False
            keep[n] = True
    return peaks[keep]


def failed_cuts(
    peaks: NDArray,
    measures: NDArray,
    settings: Settings,
    observation: Observation,
    weights: Weights,
    calibration: Calibration,
) -> dict[str, NDArray]:
    """Return, under the name of each cut that is set, the peaks that it removes."""
    offset = np.maximum(abs(peaks["x"] - measures["x"]), abs(peaks["y"] - measures["y"]))
    # An entry of ``xycoords`` may lie beside its source, and then tells nothing of the shape.
    judged = ((peaks["flags"] & _SHAPELESS) == 0) & (offset <= 1)
    # In a blend the shape may be the neighbours', unless the source is wide without them.
    judged &= ((peaks["flags"] & Flag.BLENDED) == 0) | _is_plainly_wide(peaks)
    # The default ranges describe stars, and say nothing of an extended profile.
    judged &= ((peaks["flags"] & _UNLIKE_PSF) > 0) & (not settings.profiles)
    # A hole's sums are those of its mirror image over a negative noise.
    noise = np.where(judged, np.copysign(peaks["noise"], peaks["amplitude"]), np.inf)
    relative_noise = partial(_relative_noise, calibration.filter)
    outside = partial(_outside, noise=noise, relative_noise=relative_noise)
    # Under a PSF that was learned on another frame, all the stars may be somewhat unlike it.
    failed, slack = {}, 1 + _CUT_SIGMA * calibration.model.drift
    with np.errstate(over="ignore", invalid="ignore"):
        for name, (low, high), ratios in _shape_tests(measures, settings, weights, peaks):
            bounds = min(low * slack, low / slack), high * slack
            failed[name] = np.any([outside(sums, terms, bounds) for sums, terms in ratios], axis=0)
    failed |= _chosen_ranges(measures, settings)
    if settings.peak_max is not None:
        limit = np.asarray(settings.peak_max) * observation.factor_of(settings.peak_max, "peak_max")
        failed["peak_max"] = measures["peak"] > limit
    if settings.exclude_border and settings.xycoords is None:
        sides = zip("yx", observation.image.data.shape, weights.height.shape, strict=True)
        depths = [
            np.minimum(measures[n], size - 1 - measures[n]) - box // 2 for n, size, box in sides
        ]
        failed["exclude_border"] = np.minimum(*depths) < 0
    return failed


def _is_plainly_wide(peaks: NDArray) -> NDArray:
    """Say which peaks are extended although nearly all the light under them is their own."""
    return (peaks["own_share"] > _ALONE) & ((peaks["flags"] & Flag.EXTENDED) > 0)


def _chosen_ranges(measures: NDArray, settings: Settings) -> dict[str, NDArray]:
    """Return what lies outside each range that the user chose, which is a plain cut."""
    failed, shapes = {}, shape_columns(measures)
    for name, default, columns in (
        ("sharpness_range", SHARPNESS, ["sharpness"]),
        ("roundness_range", ROUNDNESS, ["roundness1", "roundness2"]),
    ):
        if (bounds := getattr(settings, name)) not in (None, default):
            values = np.array([shapes[column] for column in columns])
            failed[name] = np.any((values < bounds[0]) | (values > bounds[1]), axis=0)
    return failed


def _shape_tests(
    measures: NDArray, settings: Settings, weights: Weights, peaks: NDArray
) -> list[tuple[str, Bounds, list[tuple]]]:
    """Return each default range with its ratios: their two sums, and the weights behind those."""
    tests = []
    if settings.sharpness_range == SHARPNESS:
        ratio = (measures["contrast"], measures["height"]), (weights.contrast, weights.height)
        tests.append(("sharpness_range", SHARPNESS, [ratio]))
    if settings.roundness_range == ROUNDNESS:
        # `bulk` is not linear in the pixels, but its noise only ever widens the range.
        bulk = np.copysign(measures["bulk"], peaks["amplitude"])
        # DAOFIND's quadrants have a handedness, which must not decide on a source.
        twist = np.minimum(np.abs(measures["twist"]), np.abs(measures["mirrored"]))
        first = (
            (2 * np.copysign(twist, measures["twist"]), bulk),
            (2 * weights.twist, 0 * weights.twist),
        )
        x, y = measures["x_height"], measures["y_height"]
        along_x, along_y = weights.x_height, weights.y_height
        second = (2 * (x - y), x + y), (2 * (along_x - along_y), along_x + along_y)
        tests.append(("roundness_range", ROUNDNESS, [first, second]))
    return tests


def _outside(
    sums: tuple[NDArray, NDArray],
    weights: tuple[NDArray, NDArray],
    bounds: Bounds,
    noise: NDArray,
    relative_noise: Callable[[NDArray], float],
) -> NDArray:
    """Test a ratio against its bounds as top - bound × bottom, which is linear in the pixels."""
    (top, bottom), outside = sums, np.zeros(len(noise), bool)
    for sign, bound in zip((-1, 1), bounds, strict=True):
        excess = sign * (top - bound * bottom) / noise
        if (excess > 0).any():
            outside |= excess > _CUT_SIGMA * relative_noise(weights[0] - bound * weights[1])
    return outside


def _relative_noise(filter_: Filter, weights: NDArray) -> float:
    """Return the rms of a weighted sum of the background's pixels, over that of an amplitude."""
    if filter_.spectrum.is_white:
        return float(np.linalg.norm(weights)) / filter_.gain
    size = int(fft.next_fast_len(max(*filter_.kernel.shape, 2 * max(weights.shape)), real=True))
    power = filter_.spectrum(np.maximum(np.hypot(*wavenumbers(size)), np.pi / size))
    power *= mode_counts(size) / power.max()
    own, filtered = (
        np.sum(power * np.abs(fft.rfft2(array, (size, size))) ** 2)
        for array in (weights, filter_.kernel)
    )
    return float(np.sqrt(own / filtered)) * filter_.statistics.phi_rms
