"""Measure the Q and U of a flat image at the sources of its intensity."""

from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from astropeaks.detection.measuring import measure_regions
from astropeaks.detection.observation import Observation
from astropeaks.detection.stokes import polarization_columns
from astropeaks.detection.tiles import Region
from astropeaks.engine import Flag, Image, learn
from astropeaks.numerics.parallel import Spread
from astropeaks.survey.positions import places_of


def stokes_columns(
    observation: Observation,
    regions: list[Region],
    peaks: NDArray,
    flux: tuple[Any, u.UnitBase | None],
    spread: Spread,
) -> dict[str, Any]:
    """Return the columns from ``q_flux`` on; `flux` is that of each peak's unit amplitude."""
    sums = np.array([_sums(p.image, regions, places_of(peaks), spread) for p in observation.stokes])
    factors = np.array([plane.factor for plane in observation.stokes])[:, None]
    scale = flux[0] / peaks["area"] * factors
    return polarization_columns(sums[:, 0] * scale, sums[:, 1] * abs(scale), flux[1])


def _sums(plane: Image, regions: list[Region], places: NDArray, spread: Spread) -> NDArray:
    """Return the sums over the pixels of sources at `places`, and their errors."""
    known = places[np.isfinite(places).all(axis=1)]
    if not (own := [_on_plane(one, plane) for one in regions if one.holds(known).any()]):
        return np.full((2, len(places)), np.nan)
    held = measure_regions(own, places, spread)
    sums = np.array([held["amplitude"], held["amplitude_err"]]) * held["area"]
    return np.where(held["flags"] & Flag.SATURATED, np.nan, sums)


def _on_plane(region: Region, plane: Image) -> Region:
    image = replace(plane.cut(region.box), origin=(0, 0), core=region.image.core)
    # Q and U have sources of either sign, and the noise of I only as a pattern.
    model = replace(region.calibration.model, learning="nothing", sign=0, rivals=False)
    model = replace(model, relative_error=True, photon_variance=0.0, gain=None, spectrum=None)
    calibration = learn(image, replace(model, photometry=False))
    return replace(region, image=image, calibration=calibration.for_parts())
