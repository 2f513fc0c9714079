"""Stand-ins for the classes that a calibrated finder from release 0.2 names in its pickle.

They let the pickle load. The finder then keeps its arguments, and asks to be calibrated again.
"""

import sys
from types import ModuleType

from astropeaks.engine.filtering import response

_MODULES = {
    "learning.keeping": "Calibration",
    "learning.calibration": "Background",
    "learning.psf": "Psf",
    "prepare.grain": "Grain",
}


class Retired:
    """An object of an earlier release, whose state is of no further use."""

    def __init__(self, *fields: object) -> None:
        """Take the fields of what was a named tuple."""


def register() -> None:
    """Make the earlier names importable."""
    for name, member in _MODULES.items():
        module = ModuleType(f"astropeaks.engine.{name}")
        setattr(module, member, Retired)
        sys.modules[module.__name__] = module
    vars(response)["Response"] = Retired
