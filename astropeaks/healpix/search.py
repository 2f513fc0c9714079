"""Search every patch of a map, and join their peaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from astropeaks.engine import SOURCE_LEVEL, Criterion, Floor, Survey
from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.pixels import pixel_at, pixel_vectors
from astropeaks.healpix.geometry.tiling import Tiling
from astropeaks.healpix.layout import Layout
from astropeaks.healpix.maps.sky import Sky
from astropeaks.healpix.measures import elongation
from astropeaks.healpix.measures.records import SKY_PEAK, unmeasured
from astropeaks.healpix.patches import NEIGHBOURS, Patch, search_patch
from astropeaks.healpix.projection import Plan, make_task
from astropeaks.numerics.parallel import Spread
from astropeaks.survey.candidates import Candidates
from astropeaks.survey.seams import Reported, floor_for, join_seams
from astropeaks.survey.templates import Overlap, join_templates

# So many patches give the typical filter.
_SAMPLE_PATCHES = 12


@dataclass(frozen=True, eq=False)
class SkySearch(Candidates):
    """Everything found in one or more `skies`, and the patches on which it was found."""

    skies: Sequence[Sky]
    layout: Layout
    tiling: Tiling
    galactic_cut: float
    patches: list[Patch]
    beam_ratio: float = 1.0  # major over minor axis

    def has_data(self, pixels: NDArray) -> NDArray:
        """Say at which of the first map's pixels any of the maps has a value."""
        first, *others = self.skies
        seen = ~np.isnan(first.take(pixels)[0])
        if others and not seen.all():
            vectors = pixel_vectors(first.nside, pixels[~seen], first.nest)
            seen[~seen] = have_data(others, vectors @ rotation("galactic", first.frame))
        return seen


def sky_floor(criterion: Criterion, sky: Sky, layout: Layout, galactic_cut: float) -> Floor:
    """How faint a peak the patches must report; a density is per steradian."""
    if criterion.name == "spurious_density":
        criterion = replace(criterion, value=criterion.value * layout.step**2)
    # An area that is too small only lowers the floor.
    sample = np.arange(0, sky.values.size, 1 + sky.values.size // 50_000 | 1)
    share = np.mean(~np.isnan(sky.take(sample)[0])) - math.sin(galactic_cut)
    return floor_for(criterion, max(share, 1e-4) * 4 * np.pi / layout.step**2)


def search_sky(sky: Sky, plan: Plan, tiling: Tiling, spread: Spread) -> SkySearch:
    """Search a map. With the floor `EVERYTHING`, the patches keep their images too."""
    cells = tiling.beyond(plan.galactic_cut)
    tasks = (make_task(sky, cell, plan) for cell in cells)
    found = [patch for patch in spread.map(search_patch, tasks, len(cells), "patch") if patch]
    peaks = _joined([patch.peaks for patch in found], sky, plan.layout.fwhm)
    troughs = _joined([patch.troughs for patch in found], sky, 0.0)
    return _gathered(sky, plan, tiling, found, peaks, troughs)


def measure_sky(
    sky: Sky, plan: Plan, tiling: Tiling, spread: Spread, vectors: NDArray
) -> SkySearch:
    """Measure a map at Galactic vectors. The peaks are in their order, and NaN where masked."""
    groups = tiling.share_out(vectors, NEIGHBOURS * plan.layout.fwhm)
    tasks = (make_task(sky, cell, plan, vectors[rows]) for cell, rows, _ in groups)
    peaks, found = unmeasured(len(vectors)), list[Patch]()
    measured = spread.map(search_patch, tasks, len(groups), "patch")
    for (_, rows, own), patch in zip(groups, measured, strict=True):
        if patch:
            patch.peaks["part"] = len(found)
            peaks[rows[own]] = patch.peaks[own]
            found.append(patch)
    masked = ~have_data([sky], vectors) | (abs(vectors[:, 2]) < math.sin(plan.galactic_cut))
    peaks[masked | np.isnan(peaks["amplitude"])] = unmeasured(1)
    peaks["vector"] = vectors
    return _gathered(sky, plan, tiling, found, peaks, peaks[:0])


def best_sizes(searches: list[SkySearch]) -> SkySearch:
    """Join the searches of one map for each of some profiles."""

    def overlap() -> Overlap:
        samples = (s.patches[:: 1 + len(s.patches) // _SAMPLE_PATCHES] for s in searches)
        filters = ([patch.calibration for patch in sample] for sample in samples)
        return Overlap.of_filters(
            list(zip(filters, (s.layout.step for s in searches), strict=True))
        )

    # A wide profile may find no room between the masks where a narrow one does.
    if not all(search.patches for search in searches):
        return searches[0]
    found, surveys = [s.peaks for s in searches], [s.survey for s in searches]
    peaks, survey = join_templates(found, [one["vector"] for one in found], surveys, overlap)
    return replace(searches[0], peaks=peaks, survey=survey)


def have_data(skies: Sequence[Sky], vectors: NDArray) -> NDArray:
    """Say at which Galactic vectors any of some maps has a value."""
    return np.any([~np.isnan(sky.take(_pixels(sky, vectors))[0]) for sky in skies], axis=0)


def are_unmasked(skies: Sequence[Sky], vectors: NDArray) -> NDArray:
    """Say which Galactic vectors lie outside the user's mask in any of some maps."""
    masked = np.ones(len(vectors), bool)
    for sky in skies:
        masked &= sky.excluded is not None and sky.excluded[_pixels(sky, vectors)]
    return ~masked


def _pixels(sky: Sky, vectors: NDArray) -> NDArray:
    return pixel_at(sky.nside, vectors @ rotation("galactic", sky.frame).T, sky.nest)


def _joined(parts: list[NDArray], sky: Sky, fwhm: float) -> NDArray:
    parts = [peaks.compress(are_unmasked([sky], peaks["vector"])) for peaks in parts]
    reported = [Reported(peaks, peaks["vector"], peaks["depth"]) for peaks in parts]
    return join_seams(reported, fwhm) if parts else np.zeros(0, SKY_PEAK)


def _gathered(
    sky: Sky, plan: Plan, tiling: Tiling, found: list[Patch], peaks: NDArray, troughs: NDArray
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
    nothing, area = np.zeros(0, SKY_PEAK), sum(patch.solid_angle for patch in found) * u.sr
    patches = [replace(patch, peaks=nothing, troughs=nothing) for patch in found]
    geometry = layout, tiling, plan.galactic_cut, patches
    return SkySearch(peaks, troughs, survey, area, [sky], *geometry, ratio)
