"""How far the sky is off, read from what a fit leaves between its sources.

Sources take up an error of the sky under them, so those pixels have little weight. Counted in full
they would hide the error of a crowded field, which the fit then makes up for with false stars.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.mesh import CLIP, Mesh, collect, fill_gaps, without_outliers

# A cell with a smaller share of the usual weight takes its neighbour's value.
_LEAST_WEIGHT = 0.02


def sky_offsets(
    mesh: Mesh, residual: NDArray, light: NDArray, skip: NDArray, noise: NDArray
) -> NDArray:
    """Return the level of the residual in each cell; `noise` is that of a pixel in each.

    A pixel has half of its weight where the `light` of the sources equals its noise.
    """
    total, weight = cells = np.zeros((2, len(mesh.rows) - 1, len(mesh.columns) - 1))
    room = np.ones((3, residual.shape[1]), np.float32)
    room[:2] = 0
    _sums(
        residual,
        light,
        skip,
        noise.astype(float),
        mesh.rows,
        mesh.columns,
        room[2],
        room[:2],
        cells,
    )
    known = weight > _LEAST_WEIGHT * weight.sum() / weight.size
    return without_outliers(fill_gaps(total / np.maximum(weight, 1e-30), known))


@compiled
def _sums(
    residual: NDArray,
    light: NDArray,
    skip: NDArray,
    noise: NDArray,
    rows: NDArray,
    columns: NDArray,
    line: NDArray,
    sums: NDArray,
    out: NDArray,
) -> None:
    cap, zero, one = np.float32(CLIP), np.float32(0), np.float32(1)
    for i in range(len(rows) - 1):
        for j in range(len(columns) - 1):
            for x in range(columns[j], columns[j + 1]):
                line[np.uint64(x)] = noise[i, j]
        for y in range(rows[i], rows[i + 1]):
            for x in range(residual.shape[1]):
                lit, limit = light[y, x] / line[x], cap * line[x]
                weight = (zero if skip[y, x] else one) / (one + lit * lit)
                sums[0, x] += weight * min(max(residual[y, x], -limit), limit)
                sums[1, x] += weight
        collect(sums, columns, out, i)
