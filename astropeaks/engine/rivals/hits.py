"""A peak as a hot pixel or a cosmic ray: a few pixels that are free to have any value.

Both accounts of the pixels around a peak are given a cost, which is -2 ln of their probability.
A pixel costs its χ², or a price if it is freed. A star may have freed pixels on it too.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import Template, term_weight
from astropeaks.engine.model import DEFAULT_DOUBT
from astropeaks.engine.rivals.tracks import is_track
from astropeaks.engine.scene import Scene, Source, add_source, variance_at
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.linear import ranked
from astropeaks.numerics.stamps import add_stamp

# The price of a pixel by itself, and of one beside a higher or masked one, as along a track.
_LONE, _JOINED = 12.0, 7.0

# A star costs as much as a lone pixel, and the χ² that fitting its position gains.
_STAR = _LONE + 2.0

# A hit spills about this share of its charge into a neighbouring pixel.
_SPILL = 0.12

# The further price of a hit on a star's peak.
_COINCIDENCE = 5.0

# No star follows its model more closely than these shares of its light and of its peak.
_LIGHT_ERROR, _PEAK_ERROR = 0.1, 0.02

# A pixel on a star is freed if it is off by this many sigma, in a way that no star can be.
_OUTLIER = 5.0

# Stars give the neighbours of a pixel at least what the profile does. This allows for its error.
_SLACK = 0.6

# Stars that give a neighbour less than this share are single pixels themselves.
_LEAST_SHOULDER = 0.01

# A peak is tested if a pixel of this many sigma has neighbours under this share of a star's.
_LEAST_SIGMA, _SHARP = 2.5, 0.8


def new_patches(template: Template) -> NDArray:
    """Return the working space of `judge_pixels`."""
    half = int(np.clip(1.3 * template.major + 1, 3, 12))
    return np.zeros((3, 2 * half + 1, 2 * half + 1), np.float32)


@subroutine
def judge_pixels(
    scene: Scene, template: Template, peak: Source, odds: float, patches: NDArray
) -> bool:
    """Say whether a peak is a hit. Mask its pixels if so, and else any hit that lies on it.

    `peak.detector` is its amplitude as a star, and `odds` the cost by which hits are rarer.
    """
    half = patches.shape[1] // 2
    left, top = int(peak.x + 0.5) - half, int(peak.y + 0.5) - half
    is_sharp = _is_sharp(scene, template, peak)
    if not (is_sharp or (peak.amplitude != 0 and _has_outlier(scene, template, peak, half))):
        return False
    if not _read(scene, template, peak, left, top, patches):
        return is_sharp and is_track(scene, template, peak, left, top, patches, odds)
    values, errors, star = patches[0], patches[1], patches[2]
    as_hit = _cost(values, errors, star, 0.0) + odds if is_sharp else np.inf
    as_star, amplitude = np.inf, peak.detector
    # A hit on it, or the light of a galaxy, makes the fitted amplitude too high.
    while as_star > as_hit and amplitude > 0.3 * peak.detector:
        as_star = _cost(values, errors, star, amplitude) + _STAR
        amplitude *= 0.8
    is_hit, masked = as_star > as_hit, 0
    # Even if it is a hit, or its brightest pixels alone would be masked, and the rest be stars.
    if is_sharp and is_track(scene, template, peak, left, top, patches, odds):
        return True
    for j in range(len(values)):
        for i in range(len(values)):
            row, column, error = top + j, left + i, errors[j, i]
            if is_hit:
                near = (column - peak.x) ** 2 + (row - peak.y) ** 2 < 2.3
                free = values[j, i] > 2 * error
                free = free and (
                    near
                    or _sharpness(scene, template, row, column, peak.sign, _SLACK) > 1.5 * error
                )
            else:
                model = peak.detector * star[j, i]
                off = values[j, i] - model
                least = _OUTLIER * np.sqrt(error**2 + (_LIGHT_ERROR * model) ** 2)
                sign = peak.sign if off > 0 else -peak.sign
                free = abs(off) > least and _is_outlier(
                    scene, template, row, column, sign, peak.sign, least
                )
            if free:
                scene.bad[row, column], masked = True, masked + 1
    return is_hit and masked > 0


@subroutine
def _is_sharp(scene: Scene, template: Template, peak: Source) -> bool:
    """Say whether any pixel at a peak is sharper than stars are, as no blend or galaxy is."""
    column, row, reach = int(peak.x + 0.5), int(peak.y + 0.5), 1 + int(template.fwhm / 4)
    least = _LEAST_SIGMA * template.pixel_share * scene.noise[row, column]
    least = max(least, 0.3 * peak.detector)
    for y in range(row - reach, row + reach + 1):
        for x in range(column - reach, column + reach + 1):
            is_high = not scene.bad[y, x] and peak.sign * scene.data[y, x] > least
            if is_high and _sharpness(scene, template, y, x, peak.sign, _SHARP) > 0:
                return True
    return False


@subroutine
def _has_outlier(scene: Scene, template: Template, peak: Source, half: int) -> bool:
    """Say whether a subtracted star leaves any pixel far enough off to be freed."""
    column, row, (height, width) = int(peak.x + 0.5), int(peak.y + 0.5), scene.bad.shape
    error = max(template.pixel_share * scene.noise[row, column], _PEAK_ERROR * peak.detector)
    most = np.float32(0)
    for y in range(max(row - half, 0), min(row + half + 1, height)):
        for x in range(max(column - half, 0), min(column + half + 1, width)):
            most = max(most, abs(scene.residual[np.uint64(y), np.uint64(x)]))
    return most > _OUTLIER * error


@subroutine
def _read(
    scene: Scene, template: Template, peak: Source, left: int, top: int, patches: NDArray
) -> bool:
    """Cut out the peak's own light, its errors and a star; say whether any pixel stands out."""
    values, errors, star = patches[0], patches[1], patches[2]
    for j in range(len(values)):
        for i in range(len(values)):
            values[j, i] = star[j, i] = 0.0
    if peak.amplitude != 0:
        add_source(values, template, peak, 1.0, left, top)
    some, (height, width) = False, scene.bad.shape
    for j in range(len(values)):
        for i in range(len(values)):
            row, column = top + j, left + i
            if not (3 <= row < height - 3 and 3 <= column < width - 3) or scene.bad[row, column]:
                values[j, i], errors[j, i] = 0.0, np.inf
                continue
            spread = 1 + ((column - peak.x) ** 2 + (row - peak.y) ** 2) / template.major**2
            own = (peak.doubt / spread**2) ** 2 + template.photons * max(values[j, i], 0.0)
            variance = max(
                variance_at(scene, template, row, column) - own, scene.noise[row, column] ** 2
            )
            variance = variance * template.pixel_share**2 + (_PEAK_ERROR * peak.detector) ** 2
            # Stars that are not fitted give the pixels about the scatter that they give amplitudes.
            variance += max(scene.clutter[row, column] ** 2 - scene.noise[row, column] ** 2, 0.0)
            values[j, i] = peak.sign * (values[j, i] + scene.residual[row, column])
            # Among few photons, a high pixel brings noise of its own.
            rms = scene.noise[row, column] * template.pixel_share
            variance += max(peak.sign * template.skewness * values[j, i], 0.0) * rms / 2
            errors[j, i] = np.sqrt(variance)
    for term in range(len(template.stamps)):
        weight = term_weight(template, term, peak.x, peak.y)
        add_stamp(star, template.stamps[term], peak.x - left, peak.y - top, weight, len(star))
    base = _base(scene, values, errors, star, peak.detector)
    for j in range(len(values)):
        for i in range(len(values)):
            values[j, i] -= base
            some |= values[j, i] ** 2 > _LONE * errors[j, i] ** 2
    return some


@subroutine
def _base(scene: Scene, values: NDArray, errors: NDArray, star: NDArray, amplitude: float) -> float:
    """Return the level about a patch, if the sky is clearly off there, and else 0."""
    count, last, error = 0, len(values) - 1, 0.0
    for j in (0, last // 4, last // 2, last - last // 4, last):
        for i in (0, last // 4, last // 2, last - last // 4, last):
            if (min(j, i) == 0 or max(j, i) == last) and errors[j, i] < np.inf:
                scene.samples[count], count, error = (
                    values[j, i] - amplitude * star[j, i],
                    count + 1,
                    error + errors[j, i],
                )
    if count < 5:
        return 0.0
    # Neighbours that are not yet fitted raise some of the rim.
    level = ranked(scene.samples, count, (2 * count) // 5)
    return level if abs(level) > error / count else 0.0


@subroutine
def _cost(values: NDArray, errors: NDArray, star: NDArray, amplitude: float) -> float:
    """Return the cost of the pixels, with a star of some amplitude and the cheapest set freed."""
    total, last = 0.0, len(values) - 1
    for j in range(last + 1):
        for i in range(last + 1):
            model = amplitude * star[j, i]
            off = values[j, i] - model
            cost = off**2 / (errors[j, i] ** 2 + (_LIGHT_ERROR * model) ** 2)
            if off > 0 and cost > 2:
                joined, highest = False, 0.0
                for row in range(max(j - 1, 0), min(j + 1, last) + 1):
                    for column in range(max(i - 1, 0), min(i + 1, last) + 1):
                        beside = values[row, column] - amplitude * star[row, column]
                        joined |= beside > off * 1.0001 or errors[row, column] == np.inf
                        if beside > off * 1.0001 and beside**2 > _LONE * errors[row, column] ** 2:
                            highest = max(highest, beside)
                spilled = off**2 / (errors[j, i] ** 2 + (_SPILL * highest) ** 2) + 2
                # A hit seldom falls on the very middle of a star.
                rarity = _COINCIDENCE * star[j, i] * (amplitude > 0)
                cost = min(cost, spilled + rarity, (_JOINED if joined else _LONE) + rarity)
            total += cost
    return total


@subroutine
def _sharpness(
    scene: Scene, template: Template, row: int, column: int, sign: float, slack: float
) -> float:
    """Return by how much a pixel's neighbours fall short of what any sum of stars gives them."""
    data, stamps, most = scene.data, template.stamps, -np.inf
    # Where no star has confirmed the PSF, they may all be narrower.
    slack *= 0.55 if template.doubt >= DEFAULT_DOUBT else 1.0
    star, c = stamps[0, stamps.shape[1] // 2, stamps.shape[2] // 2], stamps.shape[3] // 2
    for j, i in ((0, 1), (1, 0), (1, 1), (1, -1)):
        shoulder = slack * (star[c + j, c + i] + star[c - j, c - i]) / (2 * max(star[c, c], 0.5))
        # A wide gap says nothing of the light in it.
        is_cut = scene.bad[row + j, column + i] and scene.bad[row + 3 * j, column + 3 * i]
        is_cut |= scene.bad[row - j, column - i] and scene.bad[row - 3 * j, column - 3 * i]
        if is_cut or shoulder < _LEAST_SHOULDER:
            continue
        beside = 0.0
        for y, x in ((row + j, column + i), (row - j, column - i)):
            # Under a mask is what the sources put there.
            beside += (data[y, x] - scene.bad[y, x] * scene.residual[y, x]) / 2
        most = max(most, sign * (shoulder * data[row, column] - beside))
    return most


@subroutine
def _is_outlier(
    scene: Scene, template: Template, row: int, column: int, sign: float, star: float, least: float
) -> bool:
    """Say whether a pixel of a star stands out, up or down, as no companion or wing can."""
    if sign == star and _sharpness(scene, template, row, column, sign, _SLACK) > 0.3 * least:
        return True
    residual, value, lone = scene.residual, sign * scene.residual[row, column], False
    for j, i in ((0, 1), (1, 0)):
        if not (scene.bad[row + j, column + i] or scene.bad[row - j, column - i]):
            one, other = sign * residual[row + j, column + i], sign * residual[row - j, column - i]
            # The residual of an unresolved pair is sharp too, but has troughs beside it.
            lone |= max(abs(one), abs(other)) < 0.2 * value and template.fwhm > 2.5
    return lone


@compiled
def add_spill(doubt: NDArray, pixels: NDArray, charges: NDArray) -> None:
    """Add the variance of what hits spill into their neighbours; `charges` are as amplitudes."""
    for n in range(len(pixels)):
        row, column = pixels[n] // doubt.shape[1], pixels[n] % doubt.shape[1]
        for j in range(-1, 2):
            for i in range(-1, 2):
                doubt[row + j, column + i] += (_SPILL * charges[n] / max(j * j + i * i, 1)) ** 2
