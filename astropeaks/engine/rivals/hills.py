"""The fitted points that share one hill of light, and their measure as a single peak."""

import numpy as np
from numpy.typing import NDArray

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


@compiled
def join_groups(
    filtered: NDArray, response: Response, sources: NDArray, members: NDArray, starts: NDArray
) -> None:
    """Make one source of each group, whose points stay subtracted as they are."""
    patch = np.zeros((PATCH, PATCH), np.float32)
    for g in range(len(starts) - 1):
        group = members[starts[g] : starts[g + 1]]
        first, x, y, weight, total = sources[group[0]], 0.0, 0.0, 0.0, 0.0
        for n in group:
            square = sources[n].amplitude ** 2
            x, y, weight = x + square * sources[n].x, y + square * sources[n].y, weight + square
            total += abs(sources[n].amplitude)
        x, y = x / weight, y / weight
        left, top = read_group(filtered, response, sources, group, x, y, patch)
        _, x, y, shape = summit(patch, x - left, y - top, min(0.4 * response.fwhm, _LEASH))
        for n in group[1:]:
            sources[n].kind, sources[n].rival, sources[n].amplitude = LOST, BLEND, 0.0
        record(first, x + left, y + top, shape, response)
        first.kind, first.doubt = WIDE, first.doubt * total / abs(first.amplitude)
