"""A plane of noise as an uncertainty, in the unit of its image."""

import astropy.units as u
import numpy as np
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty
from numpy.typing import NDArray

from astropeaks.io.fitsfile import keyword, warn
from astropeaks.io.pixels import row_blocks
from astropeaks.io.planes.conventions import (
    ERROR,
    INVERSE_VARIANCE,
    NOISE,
    POWERS,
    VARIANCE,
    WEIGHT,
)
from astropeaks.io.planes.roles import Plane
from astropeaks.io.units import parse_unit


class RelativeWeight(InverseVariance):
    """Weights of any scale, such as exposure times: the pattern of the noise, but not its level."""

    relative = True


_CLASSES = {
    ERROR: StdDevUncertainty,
    VARIANCE: VarianceUncertainty,
    INVERSE_VARIANCE: InverseVariance,
    WEIGHT: RelativeWeight,
}
# The power of the image's unit in each role.
UNIT_POWERS = {ERROR: 1, VARIANCE: 2, INVERSE_VARIANCE: -2}


def read_uncertainty(
    companions: list[Plane], unit: u.UnitBase | None
) -> tuple[NDUncertainty | None, list[Plane], list[str]]:
    """The best noise extension, the planes that were read for it, and notes on it."""
    read = []
    for role in NOISE:
        for plane in (plane for plane in companions if plane.role == role):
            read.append(plane)
            if has_positive(values := plane.pixels()):
                label = f"{plane.path}: {plane}"
                uncertainty, notes = as_uncertainty(plane, values, role, unit, label)
                return uncertainty, read, [f"The {role} map is {plane}.", *notes]
            warn(f"{plane.path}: {plane} has no positive value, and is left out")
    return None, read, []


def has_positive(values: NDArray) -> bool:
    """Whether a plane says anything of the noise."""
    return any((values[rows] > 0).any() for rows in row_blocks(values.shape))


def unit_of(plane: Plane) -> u.UnitBase | None:
    """The unit that a plane states for itself."""
    return parse_unit(keyword(plane.header, "BUNIT"))[0]


def as_uncertainty(
    plane: Plane, values: NDArray, role: str, unit: u.UnitBase | None, label: str
) -> tuple[NDUncertainty, list[str]]:
    """The values of a plane in a role, and notes on them. An error names it by `label`."""
    notes = []
    if any((values[rows] < 0).any() for rows in row_blocks(values.shape)):
        values = np.where(values < 0, np.nan, values)  # such as -1 or -999 for "unknown"
        notes.append(f"Left out the pixels where {plane} is negative.")
    stated = (power for (card, value), power in POWERS.items() if plane.text(card) == value)
    power = next(stated, 1) if role == plane.role else 1
    values = values if power == 1 else values.astype(float) ** power
    own_unit = unit_of(plane)
    # Pipelines copy the image's BUNIT to every extension, and weights are often in seconds.
    if role != WEIGHT and unit is not None and own_unit not in (None, unit, u.one):
        try:
            factor = (own_unit**power).to(unit ** UNIT_POWERS[role])
        except u.UnitsError:
            raise ValueError(f"{label} is in {own_unit}, and the image in {unit}") from None
        values = values if factor == 1 else values * factor
    return _CLASSES[role](values, copy=False), notes
