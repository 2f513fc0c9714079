"""How far the sky is off, read from what a fit leaves between its sources.

Sources take up an error of the sky under them, so those pixels have little say. Counted in full
they would hide the error of a crowded field, which the fit then makes up for with false stars.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.numerics.jit import compiled
from astropeaks.numerics.mesh import CLIP, Mesh, collect, fill_gaps, without_outliers

# A pixel has half of its say where the sources' light is this many times its noise.
_LIT = 1.0

# A cell with a smaller share of the usual say takes its neighbour's value.
_LEAST_SAY = 0.02


def sky_offsets(
    mesh: Mesh, residual: NDArray, data: NDArray, votes: NDArray, noise: NDArray
) -> NDArray:
    """Return the level of the residual in each cell; `noise` is that of a pixel.

    Only pixels with exactly one of `votes` count. `data` is the residual with the sources.
    """
    total, weight = _sums(residual, data, votes, noise, mesh.rows, mesh.columns)
    known = weight > _LEAST_SAY * np.median(weight[weight > 0]) if weight.any() else weight > 0
    return without_outliers(fill_gaps(total / np.maximum(weight, 1e-30), known))


@compiled
def _sums(
    residual: NDArray,
    data: NDArray,
    votes: NDArray,
    noise: NDArray,
    rows: NDArray,
    columns: NDArray,
) -> NDArray:
    out = np.zeros((2, len(rows) - 1, len(columns) - 1))
    sums = np.zeros((2, data.shape[1]), np.float32)
    total, count, cap, lit = sums[0], sums[1], np.float32(CLIP), np.float32(_LIT)
    for i in range(len(rows) - 1):
        for y in range(rows[i], rows[i + 1]):
            line, whole, vote, rms = residual[y], data[y], votes[y], noise[y]
            for x in range(len(line)):
                light = (whole[x] - line[x]) / (lit * rms[x])
                weight = np.float32(vote[x] == 1) / (np.float32(1) + light * light)
                total[x] += weight * min(max(line[x], -cap * rms[x]), cap * rms[x])
                count[x] += weight
        collect(sums, columns, out, i)
    return out
