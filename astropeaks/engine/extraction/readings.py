"""The last measurement of each peak: the filter's statistics, and the errors of the joint fit."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.extraction.crowd import index_points
from astropeaks.engine.extraction.fit import Fit
from astropeaks.engine.extraction.groups import (
    Group,
    needed_variance,
    open_group,
    render,
    set_covariance,
)
from astropeaks.engine.filtering.response import Response
from astropeaks.engine.filtering.template import Template
from astropeaks.engine.rivals.hits import judge_pixels, new_patches
from astropeaks.engine.rivals.names import HIT, NONE
from astropeaks.engine.rivals.pedestals import set_pedestal
from astropeaks.engine.scene import (
    LOST,
    POINT,
    SOURCE,
    Scene,
    Source,
    add_source,
    noise_at,
    record,
    variance_at,
)
from astropeaks.numerics.interpolation import RADIUS, find_extrema, local_shape, summit
from astropeaks.numerics.jit import compiled, subroutine
from astropeaks.numerics.neighbours import Cells, nearest
from astropeaks.numerics.stamps import add_stamp, paint_discs

# Variances, over those of a lone source on good pixels in the same noise.
COSTS = np.dtype(
    [
        ("seen", "f8"),  # the share of the squared source that is on good pixels
        ("detection", "f8"),  # of the amplitude where it stands, with the neighbours free
        ("amplitude", "f8"),  # with everything free
        ("x", "f8"),
        ("y", "f8"),
    ]
)

# A peak of the residual within this many FWHM of a fitted source is a part of that.
_OWN_GROUND = 0.9

# Below this S/N no rival can be told from the noise.
_LEAST_JUDGED = 3.0


def read_sources(fit: Fit, responses: NDArray) -> tuple[NDArray, NDArray]:
    """Measure each of `fit.entries`; `responses` are their filtered peaks at unit amplitude."""
    peaks, cells = fit.entries.copy(), fit.cells(len(fit.entries))
    costs = _no_costs(len(peaks))
    index_points(cells, fit.entries)
    if len(peaks):
        fit.whiten()
    read_fitted(
        fit.scene,
        fit.template,
        fit.filter.response,
        fit.entries,
        responses,
        peaks,
        costs,
        fit.group,
        cells,
    )
    _judge(fit, peaks, np.inf)
    return peaks, costs


def read_residual(fit: Fit, floor: float, sign: float) -> tuple[NDArray, NDArray]:
    """Measure the residual's maxima, or with `sign` -1 its minima, that may reach `floor`."""
    scene, sources = fit.scene, fit.sources
    filtered = scene.filtered if sign > 0 else -scene.filtered
    seeds = find_extrema(filtered, scene.noise, fit.filter.seed_level(floor), -np.inf)
    if len(seeds) and len(sources):
        taken = np.zeros(filtered.shape, bool)
        wide = 0.6 * sources["size"] * (sources["kind"] != POINT)
        radii = np.maximum(wide, max(_OWN_GROUND * fit.template.fwhm, 1.0))
        paint_discs(taken, sources["x"].copy(), sources["y"].copy(), radii)
        seeds = seeds[~taken.flat[seeds]]
    peaks, costs = _read_seeds(fit, filtered, seeds, sign, climb=True)
    # Two pixels on a ridge may lead to one summit.
    pixels = np.rint(peaks["y"]) * filtered.shape[1] + np.rint(peaks["x"])
    once = np.unique(pixels, return_index=True)[1]
    peaks, costs = peaks.take(once), costs.take(once)
    _judge(fit, peaks, fit.odds)
    return peaks, costs


def read_pixels(fit: Fit, columns: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
    """Measure the residual at pixels of the padded arrays, peaks or not."""
    filtered = fit.scene.filtered
    peaks, costs = _read_seeds(fit, filtered, rows * filtered.shape[1] + columns, 1.0, climb=False)
    _judge(fit, peaks, np.inf)
    return peaks, costs


def _no_costs(count: int) -> NDArray:
    return np.ones((count, len(COSTS.names or ()))).view(COSTS)[:, 0]


def _read_seeds(
    fit: Fit, filtered: NDArray, seeds: NDArray, sign: float, climb: bool
) -> tuple[NDArray, NDArray]:
    peaks, costs = np.zeros(len(seeds), SOURCE), _no_costs(len(seeds))
    peaks["sign"] = sign
    read_unfitted(
        fit.scene,
        fit.template,
        fit.filter.response,
        filtered,
        seeds,
        climb,
        peaks,
        costs,
        fit.group,
    )
    return peaks, costs


def _judge(fit: Fit, peaks: NDArray, odds: float) -> None:
    if fit.model.rivals and len(peaks):
        # The pixels of a hit are masked as it is judged, which is too late for this fit.
        scene = fit.scene._replace(bad=fit.scene.bad.copy()) if odds < np.inf else fit.scene
        owners = fit.entries if len(fit.entries) else peaks
        meet_rivals(
            scene, fit.template, fit.filter.response, peaks, owners, odds, new_patches(fit.template)
        )


@compiled
def meet_rivals(
    scene: Scene,
    template: Template,
    response: Response,
    peaks: NDArray,
    owners: NDArray,
    odds: float,
    patches: NDArray,
) -> None:
    """Test peaks for hits, if `odds` are finite, and set their pedestals."""
    for peak in peaks:
        if peak.kind != LOST:
            peak.pedestal, peak.model_error, peak.rival = 0.0, 0.0, NONE
        if peak.kind == POINT and peak.detector > _LEAST_JUDGED * noise_at(scene.noise, peak):
            if odds < np.inf and judge_pixels(scene, template, peak, odds, patches):
                peak.kind, peak.rival = LOST, HIT
            else:
                set_pedestal(scene, peak, owners, response)


@compiled
def read_unfitted(
    scene: Scene,
    template: Template,
    response: Response,
    filtered: NDArray,
    seeds: NDArray,
    climb: bool,
    peaks: NDArray,
    costs: NDArray,
    group: Group,
) -> None:
    """Measure a filtered image at seeds, or at the summits that they `climb` to."""
    for n in range(len(seeds)):
        x, y = float(seeds[n] % filtered.shape[1]), float(seeds[n] // filtered.shape[1])
        if climb:
            _, x, y, shape = summit(filtered, x, y, 1.5)
        else:
            shape = local_shape(filtered, x, y)
        record(peaks[n], x, y, shape, response)
        group.members[0] = n
        _weigh(scene, template, peaks, group, 1, costs[n])


@compiled
def read_fitted(
    scene: Scene,
    template: Template,
    response: Response,
    sources: NDArray,
    responses: NDArray,
    peaks: NDArray,
    costs: NDArray,
    group: Group,
    cells: Cells,
) -> None:
    """Measure each point source in the filtered residual, with itself put back."""
    leash = max(1.0, 0.3 * response.major)
    half = RADIUS + int(leash) + 2
    patch = np.zeros((2 * half + 1, 2 * half + 1), np.float32)
    for n in range(len(sources)):
        source, peak = sources[n], peaks[n]
        if source.kind != POINT:
            peak.gain = peak.gain or 1.0
            continue
        count = nearest(cells, sources, n, group.members, group.squares)
        share = _weigh(scene, template, sources, group, count, costs[n])
        left, top = int(source.x + 0.5) - half, int(source.y + 0.5) - half
        for j in range(len(patch)):
            row = min(max(top + j, 0), len(scene.bad) - 1)
            for i in range(len(patch)):
                column = min(max(left + i, 0), scene.bad.shape[1] - 1)
                patch[j, i] = source.sign * scene.filtered[row, column]
        fitted = abs(source.amplitude) * responses[n]
        add_stamp(patch, response.stamps, source.x - left, source.y - top, fitted, half)
        _, x, y, shape = summit(patch, source.x - left, source.y - top, leash)
        record(peak, x + left, y + top, shape, response)
        # The filter is exact for the background, and the fit for neighbours and gaps. Each has the
        # say in the share of the variance that it knows best.
        peak.x, peak.y = (
            source.x + share * (peak.x - source.x),
            source.y + share * (peak.y - source.y),
        )
        change = (1 - share) * (fitted - peak.detector)
        peak.detector, peak.height = peak.detector + change, peak.height + change * peak.gain


@subroutine
def _weigh(
    scene: Scene, template: Template, sources: NDArray, group: Group, count: int, costs: Source
) -> float:
    """Work out the first member's costs; return the background's share of its variance."""
    source = sources[group.members[0]]
    window = open_group(scene, template, sources, group, count)
    (left, top, width, height), rows, root = window, group.rows, group.root
    pixels = width * height
    for k in range(pixels):
        root[k] = 1.0
    render(template, group, 0, window)
    own_light = group.patch
    for j in range(height):
        for i in range(width):
            own_light[j, i] = 0.0
    if template.photons > 0 and source.amplitude > 0:
        add_source(group.patch, template, source, 1.0, left, top)
    whole, seen, alone, actual = 1e-300, 0.0, 1e-300, 1e-300
    alone_x = alone_y = 1e-300
    for j in range(height):
        for i in range(width):
            k, row, column = j * width + i, top + j, left + i
            # Its own light and the doubt of its own model do not make a source less sure.
            spread = 1 + ((column - source.x) ** 2 + (row - source.y) ** 2) / template.major**2
            own = (source.doubt / spread**2) ** 2 + template.photons * max(own_light[j, i], 0.0)
            plain, total = (
                np.float64(scene.noise[row, column]) ** 2,
                variance_at(scene, template, row, column),
            )
            # What is left after taking them out has the rounding of the total.
            variance = plain + max(total - own - plain - 1e-5 * total, 0.0)
            good, square = not scene.bad[row, column], np.float64(rows[0, k]) ** 2
            root[k] = good * np.sqrt(template.unit / variance)
            whole, seen = whole + square, seen + good * square
            alone, actual = alone + square / plain, actual + good * square / variance
            alone_x, alone_y = alone_x + rows[1, k] ** 2 / plain, alone_y + rows[2, k] ** 2 / plain
    costs.seen = seen / whole
    if source.amplitude == 0:
        costs.detection = costs.amplitude = costs.x = costs.y = alone / actual
        return 1.0
    for m in range(count):
        render(template, group, m, window)
    set_covariance(template, group, count, pixels)
    c, scale = group.covariance, template.unit * source.amplitude**2
    costs.detection = max(needed_variance(group, 0) * template.unit * alone, 1.0)
    costs.amplitude = max(c[0, 0] * template.unit * alone, 1.0)
    costs.x, costs.y = max(c[1, 1] * scale * alone_x, 1.0), max(c[2, 2] * scale * alone_y, 1.0)
    return min(actual / alone, 1.0) if count == 1 else 1 / costs.amplitude
