"""Which bright source may disturb each place most, and by how much."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.scene import Scene, Source, noise_at
from astropeaks.numerics.interpolation import COS, SIN
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.stamps import paint_disc

# Below this S/N, what a source leaves is lost in the noise.
_BRIGHT = 8.0

_POINTS = len(COS)


@subroutine
def bound(source: Source, distance: float) -> float:
    """Return the most that a source can add at a distance: wings falling as its cube."""
    spread = 1 + (distance / (1.5 * source.size)) ** 2
    return source.strength / (spread * np.sqrt(spread))


@subroutine
def _reach(source: Source, level: float) -> float:
    """Return the distance at which `bound` has fallen to a level."""
    return 1.5 * source.size * np.sqrt(max((source.strength / level) ** (2 / 3) - 1, 0.0))


@subroutine
def claim(scene: Scene, source: Source, index: int) -> None:
    """Enter a bright source as the owner of the blocks that it disturbs most."""
    noise = noise_at(scene.noise, source)
    if source.strength < _BRIGHT * noise:
        return
    owner, remoteness, block = scene.owner, scene.remoteness, scene.block
    # Without noise the bound never ends, but a real PSF does.
    reach = min(_reach(source, 1.5 * noise), 40 * source.size)
    top, left = max(int((source.y - reach) / block), 0), max(int((source.x - reach) / block), 0)
    width = min(int((source.x + reach) / block) + 1, owner.shape[1]) - left
    # Single precision, and no branch, so that the rows vectorise.
    scale = block / (1.5 * source.size)
    step, start = np.float32(scale), np.float32((left + 0.5 - (source.x + 0.5) / block) * scale)
    weakness = np.float32(source.strength ** (-2 / 3))
    own, one = np.float32(0.5 * scale**2), np.float32(1)
    for j in range(top, min(int((source.y + reach) / block) + 1, owner.shape[0])):
        dy2 = np.float32(((j + 0.5 - (source.y + 0.5) / block) * scale) ** 2)
        for n in range(width):
            i = np.uint64(left) + np.uint64(n)
            squared = (start + np.float32(n) * step) ** 2 + dy2
            remote = weakness * (one + squared)
            # A source keeps the owner that it was found under.
            wins = (remote < remoteness[j, i]) & (squared > own)
            remoteness[j, i] = remote if wins else remoteness[j, i]
            owner[j, i] = np.int32(index) if wins else owner[j, i]


@subroutine
def find_owner(scene: Scene, source: Source) -> int:
    """Return the index of the source that disturbs this one most, or -1."""
    return scene.owner[int(source.y + 0.5) // scene.block, int(source.x + 0.5) // scene.block]


@subroutine
def _count_high(
    residual: NDArray, source: Source, radius: float, level: float, first: int, stop: int
) -> int:
    """Count, at every second direction of an arc about a source, the pixels beyond ±`level`."""
    high, x, y = 0, source.x + 0.5, source.y + 0.5
    for k in range(first, stop, 2):
        column = min(max(int(x + radius * COS[k]), 0), residual.shape[1] - 1)
        row = min(max(int(y + radius * SIN[k]), 0), residual.shape[0] - 1)
        high += abs(residual[np.uint64(row), np.uint64(column)]) > level
    return high


@compiled
def mark_misfits(scene: Scene, sources: NDArray, response: Response, votes: NDArray) -> None:
    """Take the vote from where bright sources leave residuals, which are not noise."""
    residual = scene.filtered
    for source in sources:
        noise = noise_at(scene.noise, source) * response.height_noise
        if source.strength < _BRIGHT * noise:
            continue
        step = max(0.6 * response.fwhm, 1.0)
        reach = min(_reach(source, 3 * noise), 40 * source.size)
        radius, edge = step, 0.0
        while radius < min(reach, edge + 2.5 * step + source.size):
            # Five of twelve points must be high, which is most often ruled out after eight.
            high = _count_high(residual, source, radius, 2 * noise, 0, 16)
            if high and high + _count_high(residual, source, radius, 2 * noise, 16, _POINTS) >= 5:
                edge = radius + step
            radius += step
        if edge > 0:
            paint_disc(votes, source.x, source.y, edge + step, 0)
