"""Checks of the angles, frequencies and criteria that users pass."""

from typing import Any

import astropy.units as u
import numpy as np

from astropeaks.engine import Criterion
from astropeaks.io.limits import MAX_NSIDE

CRITERIA = ("snr", "n_spurious", "spurious_density", "fdr")


def radians(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """A positive angle in radians. A bare number is refused: it could be in any unit."""
    if not isinstance(value, u.Quantity) or not value.unit.is_equivalent(u.rad):
        raise TypeError(f"{name} must be an angle, such as 7.3 * u.arcmin, not {value!r}")
    if not (value.isscalar and np.isfinite(value) and (value >= 0 if allow_zero else value > 0)):
        raise ValueError(f"{name} must be one positive, finite angle, not {value}")
    return float(value.to_value(u.rad))


def latitude_cut(value: Any) -> float:
    """The argument ``galactic_cut`` in radians; 0 if there is none."""
    cut = 0.0 if value is None else radians(value, "galactic_cut", allow_zero=True)
    if cut >= np.pi / 2:
        raise ValueError(f"galactic_cut must be under 90 deg, not {value}")
    return cut


def checked_nside(nside: Any, nest: bool = False) -> int:
    """The resolution of a map that is to be made."""
    if not (isinstance(nside, int | np.integer) and 1 <= nside <= MAX_NSIDE):
        raise ValueError(f"nside must be a whole number from 1 to {MAX_NSIDE}, not {nside!r}")
    if nest and nside & (nside - 1):
        raise ValueError(f"nside must be a power of two for NESTED ordering, not {nside}")
    return int(nside)


def choose_criterion(**keywords: Any) -> Criterion:
    """The criterion of the one keyword that is given, with a density per steradian."""
    if "threshold" in keywords:
        raise TypeError(f"threshold is for NeymanPearsonFinder; give one of {', '.join(CRITERIA)}")
    given = dict.fromkeys(CRITERIA) | keywords
    if (density := given["spurious_density"]) is not None:
        if not (isinstance(density, u.Quantity) and density.unit.is_equivalent(u.sr**-1)):
            raise TypeError(
                f"spurious_density must be per solid angle, like 0.01 / u.deg**2, not {density!r}"
            )
        if not (density.isscalar and 0 < density.value < np.inf):
            raise ValueError(f"spurious_density must be one positive, finite value, not {density}")
        given["spurious_density"] = float(density.to_value(u.sr**-1))
    return Criterion.choose(**given)


def with_criterion(settings: dict[str, Any], criterion: Criterion) -> dict[str, Any]:
    """A finder's settings with another criterion, whose density is per steradian."""
    is_density = criterion.name == "spurious_density"
    value = (criterion.value / u.sr).to(u.deg**-2) if is_density else criterion.value
    return settings | dict.fromkeys(CRITERIA) | {criterion.name: value}
