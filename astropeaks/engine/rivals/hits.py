"""A peak as a hot pixel or a cosmic ray: a few pixels that are free to have any value.

Both accounts of the pixels around a peak are given a cost, which is -2 ln of their probability.
A pixel costs its χ², or a price if it is freed. A star may have freed pixels on it too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.parallel import over_rows

# The price of a pixel by itself, and of one beside a higher or masked one, as along a track.
_LONE, _JOINED = 12.0, 7.0

# A star costs as much as a lone pixel, and the χ² that fitting its position gains.
_STAR = _LONE + 2.0

# A cosmic ray spills about this share of its charge into a neighbouring pixel.
SPILL = 0.12

# The further price of one on a star's peak.
_COINCIDENCE = 5.0

# No star follows its model more closely than these shares of its light and of its peak.
_LIGHT_ERROR, PEAK_ERROR = 0.1, 0.02

# A pixel on a star is freed if it is off by this many sigma, in a way that no star can be.
OUTLIER = 5.0

# At most this share of its squares is masked in that way.
_MOST_STRUCK = 0.5

# Stars give the neighbours of a pixel at least what the profile does. This allows for its error.
_SLACK = 0.6

# Stars that give a neighbour less than this share are single pixels themselves.
_LEAST_SHOULDER = 0.01

# A peak is tested if a pixel of this many sigma has neighbours under this share of a star's.
_LEAST_SIGMA, _SHARP = 2.5, 0.8

# A cosmic ray on a star, or the light of a galaxy, makes its amplitude too high by these factors.
_LOWERED = 0.8 ** np.arange(6)

_AXES = ((0, 1), (1, 0), (1, 1), (1, -1))


class Cutouts(NamedTuple):
    """Stamps about some peaks, each times the peak's sign."""

    own: NDArray  # the pixels without the neighbours and the local sky
    error: NDArray  # their rms, infinite where they are bad
    star: NDArray  # a star of unit amplitude at the peak's place
    whole: NDArray  # the pixels with all the sources, and one more on each side; NaN in gaps
    amplitude: NDArray
    offset: NDArray  # of the peak from the middle pixel, as x + iy

    def take(self, index: NDArray) -> "Cutouts":
        """Return some of them."""
        return Cutouts(*(part.take(index, axis=0) for part in self))


def shoulders_of(star: NDArray) -> NDArray:
    """Return the share of a centred star's peak that its next pixels have, along four axes."""
    c = len(star) // 2
    sums = np.array([star[c + j, c + i] + star[c - j, c - i] for j, i in _AXES])
    return sums / (2 * max(star[c, c], 0.5))


def sharpness(whole: NDArray, shoulders: NDArray, least: NDArray | None = None) -> NDArray:
    """Return by how much each inner pixel's neighbours fall short of what any stars give them.

    A pixel that is not above its stamp's `least` gets -∞.
    """
    out = np.empty((len(whole), whole.shape[1] - 2, whole.shape[2] - 2), np.float32)
    _shortfalls(whole, shoulders, np.full(len(whole), -np.inf) if least is None else least, out)
    return out


@compiled
def _shortfalls(whole: NDArray, shoulders: NDArray, least: NDArray, out: NDArray) -> None:
    for n in range(len(out)):
        for y in range(1, whole.shape[1] - 1):
            for x in range(1, whole.shape[2] - 1):
                most = -np.inf
                for k in range(len(_AXES) * (whole[n, y, x] > least[n])):
                    j, i = _AXES[k]
                    beside = (whole[n, y + j, x + i] + whole[n, y - j, x - i]) / 2
                    short = shoulders[k] * whole[n, y, x] - beside
                    most = short if short > most and shoulders[k] >= _LEAST_SHOULDER else most
                out[n, y - 1, x - 1] = most


def are_sharp(whole: NDArray, amplitude: NDArray, noise: NDArray, shoulders: NDArray) -> NDArray:
    """Say which stamps have a high pixel sharper than stars are, as no blend or galaxy is."""
    least = np.maximum(_LEAST_SIGMA * noise, 0.3 * amplitude)
    return sharpness(whole, _SHARP * shoulders, least).max(axis=(1, 2)) > 0


def hit_evidence(cutouts: Cutouts, width_error: float, odds: float) -> NDArray:
    """Return the cost of each peak as a star, less that as a cosmic ray and `odds`, or else 0."""
    some = np.flatnonzero((cutouts.own**2 > _LONE * cutouts.error**2).any(axis=(1, 2)))
    own, error, star, _, amplitude, _ = cutouts.take(some)
    evidence, excess = np.zeros(len(cutouts.own)), np.empty(len(some))
    each = own, error, star, _relative_variance(star, width_error), amplitude, excess
    over_rows(_excess_costs, 30 * own.shape[1] ** 2, (float(_STAR - odds),), *each)
    evidence[some] = np.maximum(excess, 0)
    return evidence


def _relative_variance(star: NDArray, width_error: float) -> NDArray:
    # An error in the width changes the light of a Gaussian by twice that times its logarithm.
    depth = np.log(np.clip(star, 0.02, 1))
    return np.float32(_LIGHT_ERROR**2) + (np.float32(2 * width_error) * depth) ** 2


def pixels_of_hits(cutouts: Cutouts, shoulders: NDArray) -> NDArray:
    """Return the pixels to mask, if each peak is a cosmic ray."""
    own, error = cutouts.own, cutouts.error
    steps = np.arange(own.shape[1]) - own.shape[1] // 2
    near = np.abs(steps + 1j * steps[:, None] - cutouts.offset[:, None, None]) < 1.52
    is_high = own > 2 * error
    struck = is_high & (near | (sharpness(cutouts.whole, _SLACK * shoulders) > 1.5 * error))
    charge = np.zeros_like(cutouts.whole)
    charge[:, 1:-1, 1:-1] = own * struck
    beside = np.maximum(charge[:, :-2, 1:-1], charge[:, 2:, 1:-1])
    beside = np.maximum(beside, np.maximum(charge[:, 1:-1, :-2], charge[:, 1:-1, 2:]))
    return struck | (is_high & (own < 2 * SPILL * beside))


def pixels_on_stars(
    cutouts: Cutouts, shoulders: NDArray, fwhm: float, width_error: float
) -> NDArray:
    """Return the pixels that stand out, up or down, as no companion or wing of a star can."""
    model = cutouts.amplitude[:, None, None].astype(np.float32) * cutouts.star
    off = cutouts.own - model
    unsure = _relative_variance(cutouts.star, width_error)
    least = np.float32(OUTLIER) * np.sqrt(cutouts.error**2 + unsure * model**2)
    masked = np.abs(off) > least
    if not (some := np.flatnonzero(masked.any(axis=(1, 2)))).size:
        return masked
    off, least = off[some], least[some]
    is_odd = (off > 0) & (sharpness(cutouts.whole[some], _SLACK * shoulders) > 0.3 * least)
    if fwhm > 2.5:
        # The residual of an unresolved pair is sharp too, but has troughs beside it.
        size = np.where(np.isfinite(least), np.abs(off), np.inf)
        is_odd[:, 1:-1] |= np.maximum(size[:, :-2], size[:, 2:]) < 0.2 * size[:, 1:-1]
        is_odd[..., 1:-1] |= np.maximum(size[..., :-2], size[..., 2:]) < 0.2 * size[..., 1:-1]
    struck, squares = masked[some] & is_odd, cutouts.star[some] ** 2
    # So much of a star is never struck by chance. Its model is wrong, and its pixels are right.
    is_slight = (struck * squares).sum(axis=(1, 2)) < _MOST_STRUCK * squares.sum(axis=(1, 2))
    masked[some] = struck & is_slight[:, None, None]
    return masked


@compiled
def _excess_costs(
    price: float,
    own: NDArray,
    error: NDArray,
    star: NDArray,
    unsure: NDArray,
    amplitudes: NDArray,
    out: NDArray,
) -> None:
    """Write the cost with the best star and its `price`, less that without, where it is positive.

    Each is that of the pixels with the cheapest set freed.
    """
    side = own.shape[1]
    for n in range(len(own)):
        without, best = 0.0, np.inf
        for trial in range(-1, len(_LOWERED)):
            amplitude, total = amplitudes[n] * _LOWERED[trial] * (trial >= 0), 0.0
            for j in range(side):
                if total > best:
                    break
                for i in range(side):
                    model = amplitude * star[n, j, i]
                    off, variance = own[n, j, i] - model, error[n, j, i] * error[n, j, i]
                    cost = off * off / (variance + unsure[n, j, i] * model * model)
                    if off > 0 and cost > 2:
                        joined, highest = False, 0.0
                        for row in range(max(j - 1, 0), min(j + 2, side)):
                            for column in range(max(i - 1, 0), min(i + 2, side)):
                                rms = error[n, row, column]
                                beside = own[n, row, column] - amplitude * star[n, row, column]
                                joined |= (beside > off * 1.0001) | (rms == np.inf)
                                if (beside > off * 1.0001) & (beside * beside > _LONE * rms * rms):
                                    highest = max(highest, SPILL * beside)
                        spilled = off * off / (variance + highest * highest) + 2
                        # A cosmic ray seldom falls on the very middle of a star.
                        rarity = _COINCIDENCE * star[n, j, i] * (amplitude > 0)
                        cost = min(cost, rarity + min(spilled, _JOINED if joined else _LONE))
                    total += cost
            without, best = (total, best) if trial < 0 else (without, min(best, total))
            if best + price <= without:
                break
        out[n] = best + price - without
