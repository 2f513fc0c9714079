"""Search a flat image of any size, in overlapping tiles."""

from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import (
    Box,
    Calibration,
    Findings,
    Floor,
    Image,
    Maps,
    Survey,
    margin,
    peak_dtype,
    search,
)
from astropeaks.numerics.parallel import Spread
from astropeaks.survey.seams import Reported, join_seams

# Cores of about this size keep the margins' cost near a fifth, and a worker under 100 MiB.
_CORE_PIXELS, _CORE_MARGINS = 1024, 5


@dataclass(frozen=True)
class Region:
    """A part of an image that has one model and one filter.

    Attributes
    ----------
    image : Image
        Its pixels, with a margin.
    core, box : tuple of slice
        Where it lies in the whole image, without and with the margin.
    """

    image: Image
    core: Box
    box: Box
    calibration: Calibration

    def holds(self, places: NDArray) -> NDArray:
        """Say which rows of x and y in the whole image are in its core."""
        pixels = np.floor(places + 0.5)
        return self.depth(pixels[:, 0], pixels[:, 1]) > 0

    def depth(self, x: NDArray, y: NDArray) -> NDArray:
        """Return how far inside its core positions in the whole image lie."""
        return _depth(x, y, self.core)


@dataclass(frozen=True)
class Search:
    """Everything found in a whole image, before any decision.

    Each of `regions` is a part of `survey`, and `calibration` is that of a typical one.
    """

    peaks: NDArray
    forced: NDArray
    troughs: NDArray
    beaten: NDArray
    survey: Survey
    calibration: Calibration
    maps: Maps | None
    regions: list[Region]
    confused_area: int = 0

    def parts(self, peaks: NDArray) -> NDArray:
        """Return the index of the region that holds each peak."""
        if len(self.regions) == 1:
            return np.zeros(len(peaks), int)
        return np.argmax([_depth(peaks["x"], peaks["y"], r.core) for r in self.regions], axis=0)


@dataclass(frozen=True)
class _Task:
    image: Image
    floor: Floor
    calibration: Calibration
    forced: NDArray | None
    maps: bool


def _run(task: _Task) -> Findings:
    return search(
        task.image,
        task.calibration.model,
        task.floor,
        calibration=task.calibration,
        forced=task.forced,
        maps=task.maps,
    )


def search_image(
    image: Image,
    calibration: Calibration,
    floor: Floor,
    spread: Spread,
    forced: NDArray | None = None,
    maps: bool = False,
) -> Search:
    """Search an image that has one background throughout."""
    whole = slice(0, image.data.shape[0]), slice(0, image.data.shape[1])
    return search_regions([Region(image, whole, whole, calibration)], floor, spread, forced, maps)


def search_regions(
    regions: list[Region],
    floor: Floor,
    spread: Spread,
    forced: NDArray | None = None,
    maps: bool = False,
) -> Search:
    """Search an image. Its tiles depend on its regions alone, and so does the result."""
    shape = tuple(max(region.core[axis].stop for region in regions) for axis in range(2))
    tiles = [(n, tile) for n, region in enumerate(regions) for tile in tiles_of(region)]
    pixels = np.zeros((0, 2), np.int64) if forced is None else forced
    tasks = (_task(tile, floor, pixels[tile.holds(pixels)], maps) for _, tile in tiles)
    parts, whole, areas = [], None, [0] * len(regions)
    measured = np.zeros(len(pixels), peak_dtype(regions[0].calibration.model))
    for (n, tile), found in zip(tiles, spread.map(_run, tasks, len(tiles), "tile"), strict=True):
        for peaks in (found.peaks, found.forced, found.troughs, found.beaten):
            peaks["x"] += tile.box[1].start
            peaks["y"] += tile.box[0].start
        measured[tile.holds(pixels)] = found.forced
        if found.maps is not None:
            whole = _paste(whole, found.maps, tile.core, shape)
        areas[n] += found.area
        parts.append(replace(found, maps=None, calibration=tile.calibration))
    regions = [replace(region, calibration=region.calibration.for_parts()) for region in regions]
    typical = regions[_typical(regions, areas)].calibration
    statistics = [region.calibration.filter.statistics for region in regions]
    n_sources = sum(part.n_sources for part in parts)
    reported = [_reported(part.peaks, tile) for part, (_, tile) in zip(parts, tiles, strict=True)]
    peaks = join_seams(reported, typical.model.profile.fwhm)
    return Search(
        peaks.take(in_pixel_order(peaks["x"], peaks["y"])),
        measured,
        np.concatenate([part.troughs for part in parts]),
        np.concatenate([part.beaten for part in parts]),
        Survey(statistics, areas, n_sources, typical.skewness, typical.model.both_signs),
        typical,
        whole,
        regions,
        sum(part.confused_area for part in parts),
    )


def tiles_of(region: Region) -> list[Region]:
    """Divide a region. One filter gives a source the same measure on either side of a seam."""
    image, width, tiles = region.image, margin(region.calibration.model), []
    cores = _cores(region.core, max(_CORE_PIXELS, _CORE_MARGINS * width))
    calibration = region.calibration if len(cores) == 1 else region.calibration.for_parts()
    for core in cores:
        inner = within(core, region.box)
        box = widened(inner, width, image.data.shape)
        part = image.cut(box, within(inner, box))
        tiles.append(Region(part, core, _moved(box, region.box, 1), calibration))
    return tiles


def _task(tile: Region, floor: Floor, pixels: NDArray, maps: bool) -> _Task:
    forced = pixels - [tile.box[1].start, tile.box[0].start] if len(pixels) else None
    return _Task(tile.image, floor, tile.calibration, forced, maps)


def _typical(regions: list[Region], areas: list[int]) -> int:
    """Return the index of the region that has the median width of all the searched pixels."""
    order = np.argsort([region.calibration.model.profile.fwhm for region in regions], kind="stable")
    total = np.cumsum(np.take(areas, order))
    return int(order[np.searchsorted(total, total[-1] / 2)])


def _cores(box: Box, size: int) -> list[Box]:
    counts = (max(1, round((side.stop - side.start) / size)) for side in box)
    edges = (
        np.linspace(s.start, s.stop, n + 1).astype(int) for s, n in zip(box, counts, strict=True)
    )
    rows, columns = ([slice(int(a), int(b)) for a, b in pairwise(edge)] for edge in edges)
    return list(product(rows, columns))


def widened(core: Box, width: int, shape: tuple[int, ...]) -> Box:
    """Return a box with a margin, as far as an image of this shape has room."""
    rows, columns = (
        slice(max(side.start - width, 0), min(side.stop + width, size))
        for side, size in zip(core, shape, strict=True)
    )
    return rows, columns


def within(core: Box, box: Box) -> Box:
    """Return where a core lies in the pixels of a box about it."""
    return _moved(core, box, -1)


def _moved(core: Box, box: Box, sign: int) -> Box:
    rows, columns = (
        slice(c.start + sign * b.start, c.stop + sign * b.start)
        for c, b in zip(core, box, strict=True)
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
    """Put a tile's maps into those of the whole image, which the first tile makes."""
    images = whole or [np.empty(shape, image.dtype) for image in maps]
    images = [w.astype(np.result_type(w, m), copy=False) for w, m in zip(images, maps, strict=True)]
    for image, part in zip(images, maps, strict=True):
        image[core] = part
    return Maps(*images)


def _reported(peaks: NDArray, tile: Region) -> Reported:
    x, y = peaks["x"], peaks["y"]
    return Reported(peaks, np.column_stack([x, y]), tile.depth(x, y))


def in_pixel_order(x: NDArray, y: NDArray) -> NDArray:
    """Return the order that sorts positions by their pixel's row, then its column."""
    columns, rows = (np.floor(axis + 0.5).astype(np.int64) for axis in (x, y))
    return np.argsort((rows << 32) + columns, kind="stable")
