"""Linear polarisation: its conventions, and the columns that follow from Q and U."""

from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from astropeaks.detection.columns import with_unit

# U has this sign in each convention, over that in the IAU's.
_U_SIGNS = {"IAU": 1.0, "COSMO": -1.0}

# Noise alone gives Q and U this χ² once in a thousand times.
_SIGNIFICANT = -2 * np.log(1e-3)

# An upper limit is this many standard errors above the estimate, which makes it one of 99%.
_LIMIT_SIGMA = 2.33

# The rms of an angle that is spread evenly over 180 degrees.
_UNKNOWN_ANGLE = np.pi / np.sqrt(12)


def check_polarization(polarization: Any) -> None:
    """Refuse what is neither a switch nor the name of a convention."""
    named = isinstance(polarization, str) and polarization.upper() in _U_SIGNS
    if not (named or isinstance(polarization, bool | np.bool_)):
        raise ValueError(
            f"polarization must be True, False, 'iau' or 'cosmo', not {polarization!r}"
        )


def u_sign(polarization: bool | str, header: Any, usual: str) -> tuple[float, str]:
    """Return the factor that takes U to the IAU's convention, and a note on how it is known.

    The user's word counts first, then the header's POLCCONV, and then what is `usual`.
    """
    stated = str((header or {}).get("POLCCONV") or (header or {}).get("POLCONV") or "").strip()
    if isinstance(polarization, str):
        name, reason = polarization.upper(), "as was asked"
    elif not stated:
        name, reason = usual, "which was assumed since there is no POLCCONV"
    elif stated.upper() in _U_SIGNS:
        name, reason = stated.upper(), "as POLCCONV says"
    else:
        raise ValueError(
            f"POLCCONV is {stated!r}, and only IAU and COSMO are known; "
            "say which holds with polarization='iau' or 'cosmo'"
        )
    note = f"Q and U were read in the {name} convention, {reason}; the catalogue has the IAU's."
    return _U_SIGNS[name], note


def polarization_columns(
    stokes: NDArray, errors: NDArray, unit: u.UnitBase | None, turn: NDArray | float = 0.0
) -> dict[str, Any]:
    """Return the columns from ``q_flux`` on.

    `stokes` holds the fluxes in Q and U as two rows, in the IAU's convention, and `errors` their
    independent errors. They refer to an axis that lies `turn` radians east of north.
    """
    total, phase = np.hypot(*stokes), np.arctan2(stokes[1], stokes[0])
    along, across = _turned_errors(errors, -phase)
    q_err, u_err = _turned_errors(errors, 2 * np.asarray(turn))
    with np.errstate(divide="ignore", invalid="ignore"):
        # The modified asymptotic estimator of Plaszczynski et al. (2014, MNRAS 439, 4048).
        bias = -np.expm1(-((total / across) ** 2)) * across * (across / total) / 2
        p_flux = np.where(total == 0, 0.0, total - bias)
        angle_err = np.minimum(across / p_flux / 2, _UNKNOWN_ANGLE)
        significant = np.sum((stokes / errors) ** 2, axis=0) > _SIGNIFICANT
    phase = phase + 2 * turn
    fluxes = {
        "q_flux": total * np.cos(phase),
        "q_flux_err": q_err,
        "u_flux": total * np.sin(phase),
        "u_flux_err": u_err,
        "p_flux": p_flux,
        "p_flux_err": along,
        "p_upper_limit": np.where(significant, np.nan, p_flux + _LIMIT_SIGMA * errors.max(axis=0)),
    }
    return {
        **{name: with_unit(values, unit) for name, values in fluxes.items()},
        "p_angle": np.degrees(phase / 2) % 180 * u.deg,
        "p_angle_err": np.degrees(angle_err) * u.deg,
    }


def _turned_errors(errors: NDArray, angle: NDArray) -> tuple[NDArray, NDArray]:
    cos, sin = np.cos(angle), np.sin(angle)
    return np.hypot(cos * errors[0], sin * errors[1]), np.hypot(sin * errors[0], cos * errors[1])
