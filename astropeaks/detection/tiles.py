"""Search a flat image of any size, in overlapping tiles."""

from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import (
    PEAK,
    SEAM_TOLERANCE,
    Background,
    Box,
    Findings,
    Floor,
    Image,
    Maps,
    Model,
    Survey,
    margin,
    merge_seams,
    search,
)
from astropeaks.numerics.parallel import Spread

# Cores of about this size keep the margins' cost near a fifth, and a worker under 100 MiB.
_CORE_PIXELS, _CORE_MARGINS = 1024, 5


@dataclass(frozen=True)
class Search:
    """Everything found in a whole image, before any decision."""

    peaks: NDArray
    forced: NDArray
    troughs: NDArray
    beaten: NDArray
    survey: Survey
    background: Background
    maps: Maps | None


@dataclass(frozen=True)
class _Task:
    image: Image
    floor: Floor
    background: Background
    forced: NDArray | None
    maps: bool


def _run(task: _Task) -> Findings:
    return search(
        task.image,
        task.background.model,
        task.floor,
        background=task.background,
        forced=task.forced,
        maps=task.maps,
    )


def search_image(
    image: Image,
    background: Background,
    floor: Floor,
    spread: Spread,
    forced: NDArray | None = None,
    maps: bool = False,
) -> Search:
    """Search an image. Its tiles depend on its shape alone, and so does the result."""
    # One model and filter for all tiles give a source the same measure on either side of a seam.
    model, shared = background.model, background.for_parts()
    shape, width = image.data.shape, margin(model)
    cores = _cores(shape, max(_CORE_PIXELS, _CORE_MARGINS * width))
    boxes = [_widened(core, width, shape) for core in cores]
    pixels = np.zeros((0, 2), np.int64) if forced is None else forced
    owned = [_depth(pixels[:, 0], pixels[:, 1], core) > 0 for core in cores]
    tasks = (
        _Task(
            image.cut(box, _within(core, box)),
            floor,
            background if len(cores) == 1 else shared,
            pixels[own] - [box[1].start, box[0].start] if own.any() else None,
            maps,
        )
        for core, box, own in zip(cores, boxes, owned, strict=True)
    )
    parts, whole = [], None
    measured = np.zeros(len(pixels), PEAK)
    for n, found in enumerate(spread.map(_run, tasks, len(cores), "tile")):
        for peaks in (found.peaks, found.forced, found.troughs, found.beaten):
            peaks["x"] += boxes[n][1].start
            peaks["y"] += boxes[n][0].start
        measured[owned[n]] = found.forced
        if found.maps is not None:
            whole = _paste(whole, found.maps, cores[n], shape)
        parts.append(replace(found, maps=None, background=shared))
    area, n_sources = sum(p.area for p in parts), sum(p.n_sources for p in parts)
    return Search(
        _merged([part.peaks for part in parts], cores, model),
        measured,
        np.concatenate([part.troughs for part in parts]),
        np.concatenate([part.beaten for part in parts]),
        Survey([shared.filter.statistics], [area], n_sources, shared.skewness, model.both_signs),
        shared,
        whole,
    )


def _cores(shape: tuple[int, ...], size: int) -> list[Box]:
    edges = (np.linspace(0, side, max(1, round(side / size)) + 1).astype(int) for side in shape)
    rows, columns = ([slice(int(a), int(b)) for a, b in pairwise(edge)] for edge in edges)
    return list(product(rows, columns))


def _widened(core: Box, width: int, shape: tuple[int, ...]) -> Box:
    rows, columns = (
        slice(max(side.start - width, 0), min(side.stop + width, size))
        for side, size in zip(core, shape, strict=True)
    )
    return rows, columns


def _within(core: Box, box: Box) -> Box:
    rows, columns = (
        slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box, strict=True)
    )
    return rows, columns


def _depth(x: NDArray, y: NDArray, core: Box) -> NDArray:
    rows, columns = core
    sides = [
        x + 0.5 - columns.start,
        columns.stop - x - 0.5,
        y + 0.5 - rows.start,
        rows.stop - y - 0.5,
    ]
    return np.minimum.reduce(sides)


def _paste(whole: Maps | None, maps: Maps, core: Box, shape: tuple[int, ...]) -> Maps:
    images = whole or [np.empty(shape, image.dtype) for image in maps]
    images = [w.astype(np.result_type(w, m), copy=False) for w, m in zip(images, maps, strict=True)]
    for image, part in zip(images, maps, strict=True):
        image[core] = part
    return Maps(*images)


def _merged(parts: list[NDArray], cores: list[Box], model: Model) -> NDArray:
    """Join the tiles' peaks, each once, in the order of their pixels."""
    peaks = np.concatenate(parts)
    if len(parts) > 1:
        depth = np.concatenate(
            [_depth(p["x"], p["y"], c) for p, c in zip(parts, cores, strict=True)]
        )
        tile = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        points = np.column_stack([peaks["x"], peaks["y"]])
        distance = 2.5 * SEAM_TOLERANCE * model.profile.fwhm
        peaks = peaks.compress(merge_seams(points, tile, depth, distance))
    return peaks.take(in_pixel_order(peaks["x"], peaks["y"]))


def in_pixel_order(x: NDArray, y: NDArray) -> NDArray:
    """Return the order that sorts positions by their pixel's row, then its column."""
    columns, rows = (np.floor(axis + 0.5).astype(np.int64) for axis in (x, y))
    return np.argsort((rows << 32) + columns, kind="stable")
