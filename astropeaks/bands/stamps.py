"""Draw sources on a part, and allow for the projection's stretch."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.stamps import add_stamps, source_stamps

# A filter's response is a power of a source's width, which is measured over this stretch.
_STRETCH = 1.02


def draw(image: NDArray, profile: Profile, places: NDArray, totals: NDArray) -> None:
    """Add sources whose pixels sum to `totals`."""
    x, y = np.array(places.T, float, order="C")
    add_stamps(image, source_stamps(profile), x, y, np.asarray(totals, float) / profile.area)


def stretch_power(kernel: NDArray, profile: Profile) -> float:
    """Return the power of a source's width, at a fixed peak, to which a filter responds."""
    y, x = (np.arange(side) - side // 2.0 for side in kernel.shape)
    usual, wider = (np.sum(kernel * profile.on_grid(-x / s, -y / s)) for s in (1.0, _STRETCH))
    return float(np.log(wider / usual) / np.log(_STRETCH))
