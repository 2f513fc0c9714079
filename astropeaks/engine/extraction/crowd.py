"""Add the peaks that the fit needs, settle it, and drop the sources that it no longer needs."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.extraction.groups import SETTLED, Group, commit, needed_variance, solve
from astropeaks.engine.filtering.response import Response
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.rivals.hits import judge_pixels
from astropeaks.engine.rivals.names import HIT
from astropeaks.engine.rivals.owners import claim
from astropeaks.engine.rivals.pedestals import set_pedestal
from astropeaks.engine.scene import GONE, LOST, POINT, Scene, Source, enter_doubt, move, noise_at
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.neighbours import Cells, enter, nearest
from astropeaks.numerics.stamps import add_stamp, radius_above

# Sources closer than this many FWHM, or than one pixel, cannot be told from one.
RESOLUTION = 0.45

# A neighbour's fit has taken up much of a companion, whose peak then shows this share of its S/N.
HIDDEN_SHARE = 0.6

# A source is dropped below this share of the S/N at which it entered, so that none comes and goes.
_KEPT_SHARE = 0.8

# A change of this χ² unsettles the neighbours.
_DISTURBING = 2.0


@compiled
def add_peaks(
    scene: Scene,
    template: Template,
    response: Response,
    seeds: NDArray,
    sources: NDArray,
    count: int,
    levels: tuple[float, float, float],
    rivals: tuple[bool, float],
    work: tuple[Group, Cells, NDArray],
) -> int:
    """Enter the peaks at `seeds` that the fit needs, in turn; return the new count of `sources`.

    `levels` are the S/N that a peak and a hole must reach, and the share of that which its pixel
    has at least. `rivals` says whether there are any, and by what cost hits are rarer than stars.
    """
    group, cells, patches = work
    _index(cells, sources[:count])
    for seed in seeds:
        row, column = seed // scene.bad.shape[1], seed % scene.bad.shape[1]
        peak, height = sources[count], scene.filtered[row, column]
        peak.x, peak.y, peak.sign, peak.detector = column, row, np.sign(height), abs(height)
        level = levels[0] if height > 0 else levels[1]
        members = nearest(cells, sources, count, group.members, group.squares)
        least = level if members == 1 else HIDDEN_SHARE * level
        if abs(height) < levels[2] * least * scene.noise[row, column]:
            continue
        # First by itself, which is quick, and leaves the neighbours as they are for the rivals.
        error, share, size, gained = 1.0, 1.0, 1, 0.0
        for size in (1, members):
            if size > 1:  # it may have moved away from them
                size = members = nearest(cells, sources, count, group.members, group.squares)
            step = solve(scene, template, sources, group, size, 5)
            error, peak.detector = np.sqrt(needed_variance(group, 0)), abs(group.values[0, 0])
            peak.x, peak.y = group.values[0, 1], group.values[0, 2]
            gained += step if size > 1 else (peak.detector / error) ** 2
            if size > 1 or peak.detector < least * error:
                break
            if rivals[1] < np.inf and judge_pixels(scene, template, peak, rivals[1], patches):
                peak.kind, peak.rival = LOST, HIT
                break
            if rivals[0]:
                set_pedestal(scene, peak, sources, response)
                doubt = peak.model_error / response.height_noise / error
                share = (1 - peak.pedestal / peak.detector) / np.sqrt(1 + doubt**2)
            if members == 1 or share * peak.detector < least * error:
                break
        if peak.kind == LOST:
            count += 1
            continue
        # Where it has taken much of a neighbour's light, its error overstates what it gained.
        snr = min(peak.detector / error, np.sqrt(gained))
        is_needed = (size > 1 or members == 1) and share * snr >= level
        if is_needed and _is_resolved(template, group, members, 0):
            _accept(scene, template, response, sources, group, members, cells)
            count += 1
    return count


@subroutine
def _accept(
    scene: Scene,
    template: Template,
    response: Response,
    sources: NDArray,
    group: Group,
    members: int,
    cells: Cells,
) -> None:
    """Subtract a new source, from the filtered image too, whose rings would pass for peaks."""
    for m in range(members):
        source = sources[group.members[m]]
        _add_filtered(scene, response, source, 1.0)
        amplitude, x, y = group.values[m, 0], group.values[m, 1], group.values[m, 2]
        move(scene, template, source, x, y, amplitude)
        _add_filtered(scene, response, source, -1.0)
        source.unsettled = 1
    index = group.members[0]
    enter_doubt(scene, template, sources[index])
    claim(scene, sources[index], index)
    enter(cells, index, sources[index].x, sources[index].y)


@subroutine
def _add_filtered(scene: Scene, response: Response, source: Source, factor: float) -> None:
    if source.amplitude != 0:
        level = 0.2 * noise_at(scene.noise, source) / abs(source.amplitude)
        radius, amplitude = radius_above(response.envelope, level), factor * source.amplitude
        add_stamp(scene.filtered, response.stamps, source.x, source.y, amplitude, radius)


@subroutine
def _is_resolved(template: Template, group: Group, count: int, member: int) -> bool:
    least, values = max(RESOLUTION * template.fwhm, 1.0), group.values
    for m in range(count):
        square = (values[m, 1] - values[member, 1]) ** 2 + (values[m, 2] - values[member, 2]) ** 2
        if m != member and square < least**2:
            return False
    return True


@subroutine
def _index(cells: Cells, sources: NDArray) -> None:
    for j in range(cells.first.shape[0]):
        for i in range(cells.first.shape[1]):
            cells.first[j, i] = -1
    for n in range(len(sources)):
        if sources[n].kind == POINT:
            enter(cells, n, sources[n].x, sources[n].y)


@compiled
def index_points(cells: Cells, sources: NDArray) -> None:
    """Enter the point sources, and no others, in the cells."""
    _index(cells, sources)


@compiled
def settle(
    scene: Scene,
    template: Template,
    sources: NDArray,
    level: float,
    sweeps: int,
    group: Group,
    cells: Cells,
) -> None:
    """Fit the groups in turn until none changes; drop the sources well under `level`."""
    for _ in range(sweeps):
        _index(cells, sources)
        for n in range(len(sources)):
            if not sources[n].unsettled or sources[n].kind != POINT:
                continue
            count = nearest(cells, sources, n, group.members, group.squares)
            gained = solve(scene, template, sources, group, count, 3)
            weakest = _least_needed(template, group, count, _KEPT_SHARE * level)
            if weakest >= 0:
                group.values[weakest, 0], gained = 0.0, np.inf
                sources[group.members[weakest]].kind = GONE
            if gained > SETTLED:
                commit(scene, template, sources, group, count)
            for m in range(count):
                # A neighbour that is surrounded by others has its own group to be fitted with.
                sources[group.members[m]].unsettled = gained > _DISTURBING or (
                    m > 0 and count > 2 and sources[group.members[m]].unsettled
                )


@subroutine
def _least_needed(template: Template, group: Group, count: int, level: float) -> int:
    """Return the member that the fit can best do without, or -1 if it needs them all."""
    weakest, least = -1, np.inf
    for m in range(count):
        snr = abs(group.values[m, 0]) / np.sqrt(needed_variance(group, m))
        if snr < least and not (snr >= level and _is_resolved(template, group, count, m)):
            weakest, least = m, snr
    return weakest


@compiled
def drop_hits(
    scene: Scene, template: Template, sources: NDArray, odds: float, patches: NDArray
) -> None:
    """Test the sources that have moved for hits again."""
    for source in sources:
        if source.kind == POINT and source.moved:
            source.detector, source.moved = abs(source.amplitude), 0
            if judge_pixels(scene, template, source, odds, patches):
                source.kind, source.rival = LOST, HIT
                move(scene, template, source, source.x, source.y, 0.0)


@compiled
def enter_doubts(scene: Scene, sources: NDArray, template: Template) -> None:
    """Enter the doubts and the reaches of the sources that are subtracted."""
    for n in range(len(sources)):
        if sources[n].kind < LOST:
            enter_doubt(scene, template, sources[n])
            claim(scene, sources[n], n)
