"""What a pickled finder holds, and how the pickles of earlier releases are read.

A finder's state is its public arguments, so the classes behind it are free to change.
"""

import pickle
import warnings
from typing import Any

from astropy.utils.exceptions import AstropyUserWarning

from astropeaks._version import __version__
from astropeaks.detection.settings import ARGUMENTS, Settings
from astropeaks.engine import Reference

# The entries of a flat finder's state. Any others are attributes that the user or a subclass set.
_ARGUMENTS, _CALIBRATION, _OLD_SETTINGS = "_arguments", "_calibration", "_settings"


def flat_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a flat finder that has these attributes."""
    state = dict(attributes)
    settings = state.pop(_OLD_SETTINGS)
    state[_ARGUMENTS] = {name: getattr(settings, name) for name in ARGUMENTS} | {"executor": None}
    if settings.calibration is not None:
        # As bytes, so that a release whose engine has other classes can still read the rest.
        state[_CALIBRATION] = __version__, pickle.dumps(settings.calibration)
    elif settings.calibration_lost:
        state[_CALIBRATION] = None, None
    return state


def read_flat_state(state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return a state's arguments, the settings that hold its calibration, and other attributes."""
    others = dict(state)
    if _OLD_SETTINGS in others:
        arguments, kept, was_calibrated = _from_settings(vars(others.pop(_OLD_SETTINGS)))
    else:
        arguments, was_calibrated = others.pop(_ARGUMENTS), _CALIBRATION in others
        version, packed = others.pop(_CALIBRATION, (None, None))
        kept = pickle.loads(packed) if version == __version__ else None
    kept = kept if isinstance(kept, Reference) else None
    lost = was_calibrated and kept is None
    return arguments, {"calibration": kept, "calibration_lost": lost}, others


def _from_settings(stored: dict[str, Any]) -> tuple[dict[str, Any], Any, bool]:
    """Read the settings that releases 0.1 and 0.2 pickled whole."""
    arguments = {name: stored[name] for name in ARGUMENTS if name in stored}
    if "rivals" not in stored:  # in 0.1, `profile` was no argument but the drawn `psf`
        arguments.pop("profile", None)
    kept = stored.get("calibration")
    return arguments, kept, kept is not None


def warn_if_calibration_lost(settings: Settings) -> None:
    """Say that a finder has come out of its pickle without its calibration."""
    if settings.calibration_lost:
        message = (
            "This finder was calibrated by another release of astropeaks, and must be calibrated "
            "again: use finder.calibrated(image). Until then it learns the PSF and the spectrum "
            "from each image."
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=5)
