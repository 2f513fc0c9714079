"""Search every patch of a map, and join their peaks."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import (
    SEAM_TOLERANCE,
    SOURCE_LEVEL,
    Criterion,
    Floor,
    Survey,
    merge_seams,
)
from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.pixels import pixel_at
from astropeaks.healpix.geometry.tiling import Tiling
from astropeaks.healpix.layout import Layout
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.measures import elongation
from astropeaks.healpix.measures.records import SKY_PEAK, unmeasured
from astropeaks.healpix.patches import Patch, search_patch
from astropeaks.healpix.projection import Plan, make_task
from astropeaks.numerics.parallel import Spread

# Neighbouring patches differ in noise. A peak on their seam must be reported by both, or the
# one that rates it higher would always win.
_SEAM_SLACK = 0.8


@dataclass(frozen=True, eq=False)
class SkySearch:
    """Everything found on the sphere, before any decision. Peaks are of dtype SKY_PEAK."""

    layout: Layout
    tiling: Tiling
    galactic_cut: float
    patches: list[Patch]
    peaks: NDArray
    troughs: NDArray
    survey: Survey
    beam_ratio: float  # major over minor axis

    @property
    def solid_angle(self) -> float:
        """The area searched, in steradians."""
        return sum(patch.solid_angle for patch in self.patches)


def floor_for(criterion: Criterion, sky: Sky, layout: Layout, galactic_cut: float) -> Floor:
    """How faint a peak the patches must report; a density is per steradian."""
    if criterion.name == "snr":
        return Floor(snr=_SEAM_SLACK * criterion.value)
    if criterion.name == "spurious_density":
        criterion = replace(criterion, value=criterion.value * layout.step**2)
    # An area that is too small only lowers the floor.
    sample = np.arange(0, sky.values.size, 1 + sky.values.size // 50_000 | 1)
    share = np.mean(~np.isnan(sky.take(sample)[0])) - math.sin(galactic_cut)
    return criterion.floor(max(share, 1e-4) * 4 * np.pi / layout.step**2)


def search_sky(sky: Sky, plan: Plan, tiling: Tiling, spread: Spread) -> SkySearch:
    """Search a map. With the floor `EVERYTHING`, the patches keep their images too."""
    cells = [cell for cell in tiling.cells if max(-cell.south, cell.north) > plan.galactic_cut]
    tasks = (make_task(sky, cell, plan) for cell in cells)
    found = [patch for patch in spread.map(search_patch, tasks, len(cells), "patch") if patch]
    peaks = _unmasked(_joined([patch.peaks for patch in found]), sky)
    troughs = _unmasked(_joined([patch.troughs for patch in found]), sky)
    distance = 2.5 * SEAM_TOLERANCE * plan.layout.fwhm
    peaks = peaks.compress(merge_seams(peaks["vector"], peaks["part"], peaks["depth"], distance))
    return _gathered(plan, tiling, found, peaks, troughs)


def measure_sky(
    sky: Sky, plan: Plan, tiling: Tiling, spread: Spread, vectors: NDArray
) -> SkySearch:
    """Measure a map at Galactic vectors. The peaks are in their order, and NaN where masked."""
    owners = tiling.owner(vectors)
    lists = [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
    tasks = (make_task(sky, tiling.cells[owners[rows[0]]], plan, vectors[rows]) for rows in lists)
    peaks, found = unmeasured(len(vectors)), list[Patch]()
    for rows, patch in zip(
        lists, spread.map(search_patch, tasks, len(lists), "patch"), strict=True
    ):
        if patch:
            patch.peaks["part"] = len(found)
            peaks[rows] = patch.peaks
            found.append(patch)
    pixels = pixel_at(sky.nside, vectors @ rotation("galactic", sky.frame).T, sky.nest)
    masked = np.isnan(sky.take(pixels)[0]) | (abs(vectors[:, 2]) < math.sin(plan.galactic_cut))
    peaks[masked | np.isnan(peaks["amplitude"])] = unmeasured(1)
    peaks["vector"] = vectors
    return _gathered(plan, tiling, found, peaks, peaks[:0])


def _gathered(
    plan: Plan, tiling: Tiling, found: list[Patch], peaks: NDArray, troughs: NDArray
) -> SkySearch:
    layout = plan.layout
    survey = Survey(
        [patch.calibration.filter.statistics for patch in found],
        [patch.area for patch in found],
        int(np.count_nonzero(peaks["snr"] >= SOURCE_LEVEL)),
        both_signs=layout.model.both_signs,
    )
    ratio = elongation.beam_ratio(peaks, layout.beam_fwhm)
    if ratio > 1:
        kernels = [patch.calibration.filter.kernel for patch in found]
        peaks = elongation.for_beam(peaks, ratio, kernels, layout.model.profile)
    nothing = np.zeros(0, SKY_PEAK)
    patches = [replace(patch, peaks=nothing, troughs=nothing) for patch in found]
    return SkySearch(layout, tiling, plan.galactic_cut, patches, peaks, troughs, survey, ratio)


def _joined(parts: list[NDArray]) -> NDArray:
    peaks = np.concatenate([np.zeros(0, SKY_PEAK), *parts])
    peaks["part"] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return peaks


def _unmasked(peaks: NDArray, sky: Sky) -> NDArray:
    """The peaks that are not centred under the user's mask."""
    if sky.excluded is None:
        return peaks
    vectors = peaks["vector"] @ rotation("galactic", sky.frame).T
    return peaks[~sky.excluded[pixel_at(sky.nside, vectors, sky.nest)]]
