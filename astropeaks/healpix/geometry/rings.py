"""The rings of a HEALPix map, and the runs of pixels along them that cover a flat patch.

The formulae are those of Górski et al. (2005, ApJ 622, 759). They are compiled here because a
patch needs a million pixels at a time, and walking along a ring costs far less than converting
each pixel on its own.
"""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled, subroutine

Runs = NDArray[np.int32]
"""One row a run: its ring (1 at the north pole), its first pixel in that ring, and its length."""


def pixel_size(nside: int) -> float:
    """The square root of a pixel's solid angle, in radians."""
    return math.sqrt(math.pi / 3) / nside


@subroutine
def ring_geometry(nside: int, ring: int) -> tuple[int, int, float, float, float]:
    """A ring's first RING index, its length, cos and sin of its colatitude, and first longitude."""
    from_pole = min(ring, 4 * nside - ring)
    if from_pole >= nside:
        length = 4 * nside
        start = 2 * nside * (nside - 1) + (ring - nside) * length
        z = (2 * nside - ring) * 2 / (3 * nside)
        offset = 0.0 if (ring - nside) % 2 else math.pi / length
        return start, length, z, math.sqrt(1 - z * z), offset
    length = max(4 * from_pole, 1)  # a pole counts as a ring of one pixel
    drop = from_pole**2 / (3 * nside**2)
    radius = math.sqrt(drop * (2 - drop))
    if ring < nside:
        return 2 * ring * (ring - 1), length, 1 - drop, radius, math.pi / length
    start = 12 * nside**2 - 2 * from_pole * (from_pole + 1)
    return start, length, drop - 1, radius, math.pi / length


@compiled
def whole_rings(nside: int, first: int, stop: int) -> Runs:
    """The rings from ``first`` up to ``stop``, each as one run."""
    runs = np.zeros((stop - first, 3), np.int32)
    for ring in range(first, stop):
        runs[ring - first, 0] = ring
        runs[ring - first, 2] = ring_geometry(nside, ring)[1]
    return runs


@compiled
def covering_runs(nside: int, axes: NDArray[np.float64], half_x: float, half_y: float) -> Runs:
    """Runs that hold every pixel centre inside a rectangle of a tangent plane, and a few more.

    ``axes`` has the plane's x, y and outward unit vectors as rows; the half sides are tangents.
    """
    block = 8  # pixels tested as one
    cos_corner = 1 / math.sqrt(1 + half_x**2 + half_y**2)
    norm_x, norm_y = math.sqrt(1 + half_x**2), math.sqrt(1 + half_y**2)
    centre_lon = math.atan2(axes[2, 1], axes[2, 0])
    centre_radius = math.hypot(axes[2, 0], axes[2, 1])
    runs = []
    for ring in range(1, 4 * nside):
        _, length, z, radius, offset = ring_geometry(nside, ring)
        cos_reach = (cos_corner - z * axes[2, 2]) / max(radius * centre_radius, 1e-300)
        if cos_reach > 1:
            continue
        spacing = 2 * math.pi / length
        reach = math.acos(max(cos_reach, -1.0))
        begin = math.floor((centre_lon - reach - offset) / spacing)
        end = begin + min(int(2 * reach / spacing) + 3, length)
        slack = radius * spacing * block / 2
        lon = offset + (begin + (block - 1) / 2) * spacing
        a, b = radius * math.cos(lon), radius * math.sin(lon)
        cos, sin = math.cos(block * spacing), math.sin(block * spacing)
        opened = end
        for place in range(begin, end + block, block):
            x = axes[0, 0] * a + axes[0, 1] * b + axes[0, 2] * z
            y = axes[1, 0] * a + axes[1, 1] * b + axes[1, 2] * z
            out = axes[2, 0] * a + axes[2, 1] * b + axes[2, 2] * z
            a, b = a * cos - b * sin, a * sin + b * cos
            beyond = max((abs(x) - half_x * out) / norm_x, (abs(y) - half_y * out) / norm_y)
            if beyond <= slack and place < end:
                opened = min(opened, place)
            elif opened < end:
                first, count = opened % length, min(place, end) - opened
                runs.append((ring, first, min(count, length - first)))
                if first + count > length:
                    runs.append((ring, 0, first + count - length))
                opened = end
    table = np.empty((len(runs), 3), np.int32)
    for row in range(len(runs)):
        table[row, 0], table[row, 1], table[row, 2] = runs[row]
    return table


@compiled
def run_indices(nside: int, runs: Runs, nest: bool) -> NDArray[np.int64]:
    """The RING or NESTED index of every pixel of the runs, in their order."""
    indices = np.empty(runs[:, 2].sum(), np.int64)
    order = round(math.log2(nside))
    done = 0
    for row in range(len(runs)):
        ring, first, count = int(runs[row, 0]), int(runs[row, 1]), int(runs[row, 2])
        part = indices[done : done + count]
        done += count
        if not nest:
            start = ring_geometry(nside, ring)[0] + first
            for i in range(count):
                part[i] = start + i
        elif nside <= ring <= 3 * nside:
            for i in range(count):
                part[i] = _nested_in_belt(order, ring, first + i)
        else:
            for i in range(count):
                part[i] = _nested_in_cap(order, ring, first + i)
    return indices


@subroutine
def _nested_in_belt(order: int, ring: int, place: int) -> int:
    nside = 1 << order
    # Count the lines of pixel edges that rise and that fall eastwards, up to this pixel.
    rising = place + ((ring - nside) >> 1)
    falling = place + ((3 * nside - ring) >> 1)
    up, down = rising >> order, falling >> order
    face = (up | 4) if up == down else (up if up < down else down + 8)
    return _nested(order, face, falling & (nside - 1), nside - 1 - (rising & (nside - 1)))


@subroutine
def _nested_in_cap(order: int, ring: int, place: int) -> int:
    nside = 1 << order
    side = min(ring, 4 * nside - ring)
    quarter = (place >= side) + (place >= 2 * side) + (place >= 3 * side)
    along = place - quarter * side
    if ring < nside:
        return _nested(order, quarter, nside - side + along, nside - 1 - along)
    return _nested(order, quarter + 8, along, side - 1 - along)


@subroutine
def _nested(order: int, face: int, x: int, y: int) -> int:
    return (face << (2 * order)) | _spread_bits(x) | (_spread_bits(y) << 1)


@subroutine
def _spread_bits(value: int) -> int:
    value = (value | (value << 16)) & 0x0000FFFF0000FFFF
    value = (value | (value << 8)) & 0x00FF00FF00FF00FF
    value = (value | (value << 4)) & 0x0F0F0F0F0F0F0F0F
    value = (value | (value << 2)) & 0x3333333333333333
    return (value | (value << 1)) & 0x5555555555555555


@compiled
def run_vectors(nside: int, runs: Runs, places: NDArray[np.int64]) -> NDArray[np.float64]:
    """Unit vectors of some pixels of the runs, given by their rising places among all of them."""
    vectors, row, before = np.empty((len(places), 3)), 0, 0
    for n, place in enumerate(places):
        while place >= before + runs[row, 2]:
            before += runs[row, 2]
            row += 1
        _, length, z, radius, offset = ring_geometry(nside, runs[row, 0])
        lon = offset + (runs[row, 1] + place - before) * 2 * math.pi / length
        vectors[n] = radius * math.cos(lon), radius * math.sin(lon), z
    return vectors
