"""Search an image for extended sources: each profile stands in for the PSF, and the best wins."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.detection.beam import Beam
from astropeaks.detection.observation import Observation
from astropeaks.detection.settings import Settings
from astropeaks.detection.stretch import pixel_side, warn_if_stretched
from astropeaks.detection.tiles import Search, in_pixel_order, search_image
from astropeaks.engine import PEAK, Floor, learn
from astropeaks.filters.extended import ExtendedProfile, convolved, sizes_of
from astropeaks.survey.templates import Overlap, join_templates

SIZED_PEAK = np.dtype([*PEAK.descr, ("template", "i4")])


def search_sizes(
    settings: Settings,
    observation: Observation,
    beam: Beam,
    floor: Floor,
    forced: NDArray | None,
    maps: bool,
) -> Search:
    """Search for each of the settings' profiles. Peaks are of dtype SIZED_PEAK."""
    image, kept, profiles = observation.image, settings.calibration, settings.profiles
    if len(profiles) > 1 and (maps or forced is not None):
        raise ValueError(f"inspect and xycoords take one profile, not {len(profiles)}")
    warn_if_stretched(beam.on_sky, image.data.shape, "a search with profile")
    side = pixel_side(observation.wcs, image.data.shape)
    psf = (kept.calibration.model if kept else beam.model).profile
    # The PSF is not learned here, where extended sources would pass for its stars.
    point = replace(beam.model, variation=None, learning="nothing")
    models = [replace(point, profile=convolved(psf, one, one.pixels(side))) for one in profiles]
    spread = settings.spread()
    return _best(
        [search_image(image, learn(image, m), floor, spread, forced, maps) for m in models]
    )


def size_column(peaks: NDArray, profiles: tuple[ExtendedProfile, ...]) -> dict[str, Any]:
    """Return the column of each peak's size, if there are profiles."""
    return {"size": sizes_of(profiles)[peaks["template"]]} if profiles else {}


def _best(searches: list[Search]) -> Search:
    found = [_sized(search.peaks) for search in searches]
    peaks, survey = join_templates(
        found,
        [np.column_stack([one["x"], one["y"]]) for one in found],
        [search.survey for search in searches],
        lambda: Overlap.of_filters([([search.calibration], 1.0) for search in searches]),
    )
    peaks = peaks.take(in_pixel_order(peaks["x"], peaks["y"]))
    return replace(searches[0], peaks=peaks, forced=_sized(searches[0].forced), survey=survey)


def _sized(peaks: NDArray) -> NDArray:
    sized = np.zeros(len(peaks), [*peaks.dtype.descr, ("template", "i4")])
    sized[list(peaks.dtype.names or ())] = peaks
    return sized
