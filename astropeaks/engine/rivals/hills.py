"""The fitted points that share one hill of light, and their measure as a single peak."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.rivals.names import BLEND
from astropeaks.engine.scene import LOST, WIDE, record
from astropeaks.numerics.convolution import smoothed
from astropeaks.numerics.interpolation import COS, RADIUS, SIN, summit
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.stamps import add_stamp

# A joint peak is sought within this many pixels of its first place, in a patch of this side.
_LEASH = 2
PATCH = 2 * (RADIUS + _LEASH + 1) + 1


def group_by_hill(
    light: NDArray, stars: NDArray, blur: float, stride: float
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Return the stars that share a hill, where each group starts, all the summits, and the shared.

    Groups are brightest first. A smoothing of FWHM `blur`, and steps of `stride` pixels, pass over
    the bumps that noise makes.
    """
    line = np.exp2(
        -4 * (np.arange(-int(1.2 * blur) - 1, int(1.2 * blur) + 2) / blur) ** 2, dtype="f4"
    )
    climbed = _summits(smoothed(light, line), stars, stride)
    tops, hill, sizes = np.unique(climbed, return_inverse=True, return_counts=True)
    order = np.lexsort([-np.abs(stars["amplitude"]), hill])
    return order[sizes[hill[order]] > 1], np.r_[0, np.cumsum(sizes[sizes > 1])], tops, sizes > 1


def unresolved_pairs(stars: NDArray, distance: float) -> NDArray:
    """Return rows of two stars, the brighter first, that are each other's close neighbours."""
    places = np.column_stack([stars["x"], stars["y"]])
    pairs = cKDTree(places, balanced_tree=False).query_pairs(distance, output_type="ndarray")
    is_alone = np.bincount(pairs.ravel(), minlength=len(stars))[pairs].max(axis=1) == 1
    pairs = pairs[is_alone & (stars["sign"][pairs[:, 0]] == stars["sign"][pairs[:, 1]])]
    return np.take_along_axis(pairs, np.argsort(-np.abs(stars["amplitude"][pairs])), axis=1)


@compiled
def _summits(hills: NDArray, sources: NDArray, stride: float) -> NDArray:
    """Return the flat index of the summit that each source's hill rises to."""
    out = np.zeros(len(sources), np.int64)
    height, width = hills.shape
    for n in range(len(sources)):
        row, column, moved = int(sources[n].y + 0.5), int(sources[n].x + 0.5), True
        sign = sources[n].sign
        while moved:
            y, x, moved = row, column, False
            for step in (1.45, stride):
                for k in range(0, len(COS), 3):
                    j, i = int(y + step * SIN[k] + 0.5), int(x + step * COS[k] + 0.5)
                    inside = 0 <= j < height and 0 <= i < width
                    if inside and sign * (hills[j, i] - hills[row, column]) > 0:
                        row, column, moved = j, i, True
        out[n] = row * width + column
    return out


@subroutine
def read_group(
    filtered: NDArray,
    response: Response,
    sources: NDArray,
    group: NDArray,
    x: float,
    y: float,
    patch: NDArray,
) -> tuple[int, int]:
    """Fill a patch about a place with the filtered residual and a group; return its corner."""
    left, top, sign = int(x + 0.5) - PATCH // 2, int(y + 0.5) - PATCH // 2, sources[group[0]].sign
    for j in range(PATCH):
        row = min(max(top + j, 0), filtered.shape[0] - 1)
        for i in range(PATCH):
            patch[j, i] = sign * filtered[row, min(max(left + i, 0), filtered.shape[1] - 1)]
    for n in group:
        part = sources[n]
        add_stamp(patch, response.stamps, part.x - left, part.y - top, sign * part.amplitude, 10**6)
        part.detector = abs(part.amplitude)
    return left, top


@subroutine
def _highest(
    filtered: NDArray, response: Response, sources: NDArray, group: NDArray
) -> tuple[float, float]:
    """Return the pixel, among a group's members, at which its filtered light is highest."""
    star = response.stamps[len(response.stamps) // 2, len(response.stamps) // 2]
    left, top, right, bottom, half = 2**30, 2**30, 0, 0, len(star) // 2
    for n in group:
        column, row = int(sources[n].x + 0.5), int(sources[n].y + 0.5)
        left, right = min(left, column), max(right, column)
        top, bottom = min(top, row), max(bottom, row)
    best, x, y = -np.inf, left, top
    for row in range(top, bottom + 1):
        for column in range(left, right + 1):
            value = np.float64(filtered[row, column])
            for n in group:
                j, i = row - int(sources[n].y + 0.5), column - int(sources[n].x + 0.5)
                if max(abs(j), abs(i)) <= half:
                    value += sources[n].amplitude * star[half + j, half + i]
            if sources[group[0]].sign * value > best:
                best, x, y = sources[group[0]].sign * value, column, row
    return float(x), float(y)


@compiled
def join_groups(
    filtered: NDArray, response: Response, sources: NDArray, members: NDArray, starts: NDArray
) -> None:
    """Make one source of each group, whose points stay subtracted as they are."""
    patch = np.zeros((PATCH, PATCH), np.float32)
    for g in range(len(starts) - 1):
        group = members[starts[g] : starts[g + 1]]
        first, total = sources[group[0]], 0.0
        for n in group:
            total += abs(sources[n].amplitude)
        x, y = _highest(filtered, response, sources, group)
        left, top = read_group(filtered, response, sources, group, x, y, patch)
        _, x, y, shape = summit(patch, x - left, y - top, 1.4)
        for n in group[1:]:
            sources[n].kind, sources[n].rival, sources[n].amplitude = LOST, BLEND, 0.0
        record(first, x + left, y + top, shape, response)
        first.kind, first.doubt = WIDE, first.doubt * total / abs(first.amplitude)
