"""What a peak owes to its surroundings: rings, wings and spikes of bright sources, and trails.

No model of a real PSF is exact. Its error is read from the residual image, on the circle about
the bright source that passes through the peak: a ring raises the circle's median, a ragged
halo its scatter, and a spike or an elongated galaxy the point opposite.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.response import Response
from astropeaks.engine.scene import FLAT_TOP, HOLE, POINT, WIDE, Scene, Source, noise_at
from astropeaks.numerics.interpolation import COS, SIN, bilinear
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.mesh import ranked
from astropeaks.numerics.stamps import paint_disc

# Below this S/N the error of a source's model is lost in the noise.
_BRIGHT = 8.0

# Diffraction spikes, at a few thousandths of the peak, show from about this S/N.
_SPIKY = 1000.0

# The wings of a flat top may be this many times brighter than its height suggests.
_SATURATION = 10.0

# A lopsided PSF leaves a residual that the circle cannot see. It is allowed for as this share
# of the peak, times (1 + r²/FWHM²) ** -2.5: 1.3% at 1.3 FWHM and 0.05% at 3 FWHM.
_LOPSIDED = 0.15
# Beyond this many FWHM it is at most this many times the scatter on the circle.
_FAR, _FAR_LOPSIDED = 5.0, 1.5

# The spikes of a point source reach at most this share of `_bound`. What is brighter, and lies
# opposite a peak, is another source.
_SPIKE_SHARE = 0.2

# Opposite spikes, and neighbouring stretches of one trail, differ by about these shares.
_SPIKE_ERROR, _TRAIL_ERROR = 0.3, 0.15

# A trail is looked for this many FWHM to either side, where a point source has ended.
_TRAIL_DISTANCE = 2.5

# A slope is followed for this many steps of 0.4 FWHM. Beyond the first few, only a dip of this
# share of the peak's height ends it.
_SLOPE_STEPS, _DEEP_DIP = 16, 0.4

_POINTS = len(COS)


@subroutine
def _bound(source: Source, distance: float) -> float:
    """Return the most that a source can add at a distance: wings falling as its cube."""
    spread = 1 + (distance / (1.5 * source.size)) ** 2
    return source.strength / (spread * np.sqrt(spread))


@subroutine
def _reach(source: Source, level: float) -> float:
    """Return the distance at which `_bound` has fallen to a level."""
    return 1.5 * source.size * np.sqrt(max((source.strength / level) ** (2 / 3) - 1, 0.0))


@subroutine
def claim(scene: Scene, source: Source, index: int) -> None:
    """Enter a bright source as the owner of the blocks that it disturbs most."""
    noise = noise_at(scene.noise, source)
    if source.strength < _BRIGHT * noise:
        return
    owner, remoteness, block = scene.owner, scene.remoteness, scene.block
    # Without noise the bound never ends, but a real PSF does.
    reach = min(_reach(source, noise), 40 * source.size)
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
def allow(scene: Scene, source: Source, sources: NDArray, index: int, response: Response) -> None:
    """Set a peak's pedestal and model error; `index` is that of its owner, or -1."""
    noise = noise_at(scene.noise, source) * response.height_noise
    source.pedestal, variance = _trail(scene.residual, source, noise, response)
    if index >= 0 and sources[index].strength > source.amplitude:
        pedestal, more = _ring(scene, source, sources[index], noise, response)
        source.pedestal = pedestal if source.pedestal == 0 else max(source.pedestal, pedestal)
        variance += more
        if _is_large(sources[index]) and _on_slope(scene.data, source, sources[index], response):
            source.pedestal = max(source.pedestal, source.height)
    source.model_error = np.sqrt(variance)


@subroutine
def _is_large(source: Source) -> bool:
    return source.kind in (WIDE, FLAT_TOP)


@subroutine
def _on_slope(data: NDArray, source: Source, owner: Source, response: Response) -> bool:
    """Say whether the image rises from a peak towards its owner without a dip, as a spike does."""
    dx, dy, distance = owner.x - source.x, owner.y - source.y, _distance(source, owner)
    if source.height > _SATURATION * _bound(owner, distance):
        return False
    step = 0.4 * response.major / max(distance, 1e-9)
    top = 0.0
    for k in range(max(5, min(int(1 / step), _SLOPE_STEPS))):
        x, y = source.x + k * step * dx, source.y + k * step * dy
        value = 2 * bilinear(data, x, y)
        value += bilinear(data, x + step * dy, y - step * dx)
        value += bilinear(data, x - step * dy, y + step * dx)
        # From the far rim of a saturated star the way leads over its top before it dips.
        if k > 1 and value < top - (0.0 if k < 5 else _DEEP_DIP * 4 * source.height):
            return False
        top = value if k == 0 else top
    return True


@subroutine
def stands_out(
    scene: Scene, source: Source, sources: NDArray, level: float, response: Response
) -> bool:
    """Say whether a peak reaches an S/N, with what it owes to its surroundings allowed for."""
    noise, height = noise_at(scene.noise, source), source.amplitude * source.gain
    index = find_owner(scene, source)
    if index >= 0 and not _is_large(sources[index]):
        # The circle is slow to read, and cannot change the verdict on a peak so far above it.
        most = _bound(sources[index], _distance(source, sources[index]))
        index = -1 if height - most > level * (noise + most) else index
    allow(scene, source, sources, index, response)
    error = np.sqrt(noise**2 + (source.model_error / response.height_noise) ** 2)
    return height - source.pedestal >= level * error


@subroutine
def _distance(one: Source, other: Source) -> float:
    return np.sqrt((one.x - other.x) ** 2 + (one.y - other.y) ** 2)


@subroutine
def _ring(
    scene: Scene, source: Source, owner: Source, noise: float, response: Response
) -> tuple[float, float]:
    """Return the light that a bright source leaves under a peak, and its variance."""
    distance, values = _distance(source, owner), scene.work
    bound = _bound(owner, distance)
    spread = 1 + (distance / owner.size) ** 2
    lopsided = _LOPSIDED * owner.strength / (spread**2 * np.sqrt(spread)) * (owner.kind != HOLE)
    count, opposite = _sample_circle(scene, source, owner, response.major)
    if count < 4:
        return 0.0, lopsided**2
    samples = min(float(count), max(count / _POINTS * 4 * distance / response.fwhm, 1.0))
    middle = ranked(values, count, count // 2)
    for k in range(count):
        values[k] = abs(values[k] - middle)
    # The upper quartile of the deviations sees a halo that is ragged on one side only.
    scatter = ranked(values, count, (3 * count) // 4) / 1.15
    if distance > _FAR * response.major:
        # Out here nearly all of the circle is seen, and it would show what is much above that.
        lopsided = min(lopsided, _FAR_LOPSIDED * max(scatter, noise))
    variance = min(max(scatter**2 - noise**2 * (1 + 6 / np.sqrt(samples)), 0.0), bound**2)
    pedestal = middle if abs(middle) > 3 * noise / np.sqrt(samples) else 0.0
    spike = opposite if opposite - pedestal > 2.5 * noise else -np.inf
    if owner.kind == POINT:
        spike = min(spike, _SPIKE_SHARE * bound)
    if owner.kind == FLAT_TOP or owner.strength > _SPIKY * noise:
        along = _along_ray(scene, source, owner, response.major)
        spike = max(spike, pedestal + along) if along > 1.2 * noise else spike
    if spike > pedestal:
        variance += (_SPIKE_ERROR * min(spike - pedestal, bound)) ** 2 + min(
            noise, spike - pedestal
        ) ** 2
        pedestal = spike
    # A hollow is made good only as far as it is certain.
    pedestal = min(pedestal + np.sqrt(variance), 0.0) if pedestal < 0 else pedestal
    return min(max(pedestal, -bound), bound), variance + lopsided**2


@subroutine
def _sample_circle(scene: Scene, source: Source, owner: Source, fwhm: float) -> tuple[int, float]:
    """Read the circle through a peak into `scene.work`; return the count and the value opposite."""
    residual, bad, values = scene.residual, scene.bad, scene.work
    dx, dy = source.x - owner.x, source.y - owner.y
    count, opposite = 0, -np.inf
    for k in range(1, _POINTS):
        x = owner.x + dx * COS[k] - dy * SIN[k]
        y = owner.y + dx * SIN[k] + dy * COS[k]
        own_light = COS[k] > 0.01 and 2 * (dx**2 + dy**2) * (1 - COS[k]) < (2 * fwhm) ** 2
        inside = 0 <= x < bad.shape[1] - 1 and 0 <= y < bad.shape[0] - 1
        if inside and not own_light and not bad[int(y + 0.5), int(x + 0.5)]:
            values[count] = bilinear(residual, x, y)
            opposite = values[count] if 2 * k == _POINTS else opposite
            count += 1
    return count, opposite


@subroutine
def _along_ray(scene: Scene, source: Source, owner: Source, fwhm: float) -> float:
    """Return how far a peak's ray, and the opposite one, stand above those 30° to either side."""
    residual, distance = scene.residual, max(_distance(source, owner), 1e-9)
    count = 0
    for offset in (-3.5, -2.0, 2.0, 3.5):
        for side in (-1, 1):
            share = side * max(1 + offset * fwhm / distance, 0.5)
            dx, dy = share * (source.x - owner.x), share * (source.y - owner.y)
            rise = bilinear(residual, owner.x + dx, owner.y + dy)
            for k in (2, -2):
                x, y = dx * COS[k] - dy * SIN[k], dx * SIN[k] + dy * COS[k]
                rise -= bilinear(residual, owner.x + x, owner.y + y) / 2
            scene.work[count] = rise
            count += 1
    return (ranked(scene.work, count, 3) + ranked(scene.work, count, 4)) / 2


@subroutine
def _trail(
    residual: NDArray, source: Source, noise: float, response: Response
) -> tuple[float, float]:
    """Return the height of a ridge that runs on through a peak both ways, and its variance."""
    distance = _TRAIL_DISTANCE * response.major
    ridge, direction = -np.inf, 0
    for k in range(_POINTS // 2):
        dx, dy = distance * COS[k], distance * SIN[k]
        ahead = bilinear(residual, source.x + dx, source.y + dy)
        if ahead > 3 * noise:
            lower = min(ahead, bilinear(residual, source.x - dx, source.y - dy))
            if lower > ridge:
                ridge, direction = lower, k
    if ridge < 3 * noise:
        return 0.0, 0.0
    dx, dy = -distance * SIN[direction], distance * COS[direction]
    one_side = bilinear(residual, source.x + dx, source.y + dy)
    beside = min(one_side, bilinear(residual, source.x - dx, source.y - dy))
    if ridge - beside < 3 * noise or ridge < 0.3 * source.height:
        return 0.0, 0.0
    return ridge, noise**2 + (_TRAIL_ERROR * ridge) ** 2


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
    residual = scene.residual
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
