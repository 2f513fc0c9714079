"""Take the sources out of the filtered image, brightest first, and measure what is left."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.rivals.morphology import classify, find_pair, new_flood
from astropeaks.engine.rivals.surroundings import allow, claim, find_owner, stands_out
from astropeaks.engine.scene import (
    HOLE,
    POINT,
    Scene,
    Source,
    noise_at,
    record,
    redraw,
)
from astropeaks.numerics.interpolation import (
    RADIUS,
    bilinear,
    has_room,
    local_plane,
    local_shape,
    summit,
)
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.stamps import add_stamp, paint_disc

# Peaks closer than this many FWHM cannot be told from one source with an imperfect profile.
RESOLUTION = 0.9

# A hole this deep, in sigma, rings as a bright source does.
DEEP = 8.0

# A model is redrawn when it is off by this share of the noise, or of its own amplitude.
_STALE_NOISE, _STALE_SHARE = 0.2, 5e-4


@compiled
def take_out(
    scene: Scene,
    response: Response,
    seeds: NDArray,
    sources: NDArray,
    count: int,
    level: float,
    least: float,
) -> int:
    """Subtract the peaks above `level` sigma among `seeds`; return the new count of `sources`.

    A seed is passed over once its pixel has fallen below `least` times the noise.
    """
    residual, flood, patch = scene.residual, new_flood(response), _new_patch(response)
    for seed in seeds:
        row, column = seed // residual.shape[1], seed % residual.shape[1]
        source, noise = sources[count], scene.noise[row, column]
        if residual[row, column] < 0:
            count += _note_hole(scene, source, count, column, row, response)
            continue
        if residual[row, column] < least * noise or scene.taken[row, column]:
            continue
        leash = max(1.5, 0.7 * response.major)
        found, x, y, shape = summit(residual, float(column), float(row), leash)
        if not found and not _tops_neighbours(residual, column, row):
            continue
        record(source, x, y, shape, response)
        if scene.taken[int(y + 0.5), int(x + 0.5)]:
            continue
        if not stands_out(scene, source, sources, level, response):
            continue
        paired, x1, y1, x2, y2 = find_pair(scene, source, shape, response)
        if paired and _is_free(scene, x1, y1) and _is_free(scene, x2, y2):
            _split(scene, sources[count : count + 2], x1, y1, x2, y2, response, patch)
            for _ in range(2):
                _enter(scene, sources[count], count, response)
                count += 1
        elif classify(scene, source, response, flood):
            _subtract(scene, source, noise, response)
            _remember(residual, source)
            _enter(scene, source, count, response)
            count += 1
    return count


@subroutine
def _tops_neighbours(image: NDArray, column: int, row: int) -> bool:
    for j in range(row - 1, row + 2):
        for i in range(column - 1, column + 2):
            if image[j, i] > image[row, column]:
                return False
    return True


@subroutine
def _is_free(scene: Scene, x: float, y: float) -> bool:
    return has_room(scene.residual, x, y) and not scene.taken[int(y + 0.5), int(x + 0.5)]


@subroutine
def _note_hole(
    scene: Scene, source: Source, index: int, column: int, row: int, response: Response
) -> int:
    depth = -scene.residual[row, column]
    explained = scene.remoteness[row // scene.block, column // scene.block] ** -1.5
    if depth < max(DEEP * scene.noise[row, column] * response.height_noise, explained):
        return 0
    source.x, source.y, source.kind = column, row, HOLE
    source.amplitude, source.strength, source.size = 0.0, depth, response.major
    claim(scene, source, index)
    return 1


@subroutine
def _subtract(scene: Scene, source: Source, noise: float, response: Response) -> None:
    measured = source.amplitude
    if source.kind != POINT:
        # It may have moved to where the filtered image is lower.
        source.amplitude = min(max(bilinear(scene.residual, source.x, source.y), 0.0), measured)
    redraw(scene.residual, source, noise, response)
    source.amplitude = measured


@subroutine
def _enter(scene: Scene, source: Source, index: int, response: Response) -> None:
    paint_disc(scene.taken, source.x, source.y, max(RESOLUTION * response.fwhm, 1.0), 1)
    claim(scene, source, index)


@subroutine
def _split(
    scene: Scene,
    pair: NDArray,
    x1: float,
    y1: float,
    x2: float,
    y2: float,
    response: Response,
    patch: NDArray,
) -> None:
    """Fit two sources together, by measuring each in turn with the other taken out."""
    for source, x, y in ((pair[0], x1, y1), (pair[1], x2, y2)):
        record(source, x, y, local_shape(scene.residual, x, y), response)
        source.kind, source.size = POINT, response.major
        source.pedestal = source.model_error = 0.0
        source.left_height = np.inf
    for source in pair:
        redraw(scene.residual, source, noise_at(scene.noise, source), response)
    _settle(scene, response, pair, 8 * len(pair), patch)
    for source in pair:
        source.strength = source.amplitude


@compiled
def refit(scene: Scene, response: Response, sources: NDArray, most_passes: int) -> None:
    """Measure each source again with all the others taken out, until they stop changing."""
    _settle(scene, response, sources, most_passes, _new_patch(response))


@compiled
def _new_patch(response: Response) -> NDArray:
    """Return the working space of `_refit_one`."""
    half = RADIUS + int(max(1.0, 0.3 * response.major)) + 2
    return np.zeros((2 * half + 1, 2 * half + 1), np.float32)


@subroutine
def _settle(
    scene: Scene, response: Response, sources: NDArray, most_passes: int, patch: NDArray
) -> None:
    residual = scene.residual
    for _ in range(most_passes):
        changed = 0
        for source in sources:
            noise = noise_at(scene.noise, source)
            if source.kind == POINT and _is_disturbed(residual, source, noise, response):
                changed += _refit_one(residual, noise, response, source, patch)
                _remember(residual, source)
        if changed == 0:
            break


@subroutine
def _remember(residual: NDArray, source: Source) -> None:
    plane = local_plane(residual, source.x, source.y)
    source.left_height, source.left_x_slope, source.left_y_slope = plane


@subroutine
def _is_disturbed(residual: NDArray, source: Source, noise: float, response: Response) -> bool:
    """Say whether the residual has changed under a source; a slight rise is just entered."""
    height, x_slope, y_slope = local_plane(residual, source.x, source.y)
    rise = height - source.left_height
    tilt = abs(x_slope - source.left_x_slope) + abs(y_slope - source.left_y_slope)
    if abs(rise) + 0.5 * response.fwhm * tilt > _tolerance(source, noise):
        return True
    source.left_height = height
    source.height += rise
    source.amplitude += response.height_weight * rise / source.gain
    return False


@subroutine
def _tolerance(source: Source, noise: float) -> float:
    return max(_STALE_NOISE * noise, _STALE_SHARE * source.amplitude)


@subroutine
def _refit_one(
    residual: NDArray,
    noise: float,
    response: Response,
    source: Source,
    patch: NDArray,
) -> bool:
    half = len(patch) // 2
    left, top = int(source.x + 0.5) - half, int(source.y + 0.5) - half
    _copy_patch(residual, patch, left, top)
    x, y = source.drawn_x - left, source.drawn_y - top
    add_stamp(patch, response.stamps, x, y, source.drawn_amplitude, source.drawn_radius)
    leash = max(1.0, 0.3 * response.major)
    found, x, y, shape = summit(patch, source.x - left, source.y - top, leash)
    if not has_room(residual, x + left, y + top):
        return False
    was_x, was_y = source.x, source.y
    record(source, x + left, y + top, shape, response)
    if not found:
        source.x, source.y = was_x, was_y
    moved = np.sqrt((source.x - source.drawn_x) ** 2 + (source.y - source.drawn_y) ** 2)
    error = abs(source.amplitude - source.drawn_amplitude)
    error += abs(source.amplitude) * moved / response.fwhm
    if error <= _tolerance(source, noise):
        return False
    redraw(residual, source, noise, response)
    return True


@subroutine
def _copy_patch(image: NDArray, patch: NDArray, left: int, top: int) -> None:
    for j in range(patch.shape[0]):
        row = min(max(top + j, 0), image.shape[0] - 1)
        for i in range(patch.shape[1]):
            patch[j, i] = image[row, np.uint64(min(max(left + i, 0), image.shape[1] - 1))]


@compiled
def review(scene: Scene, response: Response, sources: NDArray) -> None:
    """Work out again what each source owes to its surroundings, now that all are taken out."""
    for n in range(len(sources)):
        # A wide one would take its own residual for a trail or a neighbour's ring.
        if sources[n].kind == POINT:
            owner = find_owner(scene, sources[n])
            allow(scene, sources[n], sources, owner if owner != n else -1, response)


@compiled
def measure_peaks(
    scene: Scene, response: Response, seeds: NDArray, sources: NDArray, out: NDArray, climb: bool
) -> None:
    """Measure the residual image at each seed, or at the maximum there, without changing it."""
    residual = scene.residual
    for n in range(len(seeds)):
        x, y = float(seeds[n] % residual.shape[1]), float(seeds[n] // residual.shape[1])
        if climb:
            _, x, y, shape = summit(residual, x, y, 1.5)
        else:
            shape = local_shape(residual, x, y)
        record(out[n], x, y, shape, response)
        allow(scene, out[n], sources, find_owner(scene, out[n]), response)
