"""How near a place is to a masked pixel or to the edge of the image."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.stamps import cut_stamps

# Beyond this many FWHM a missing pixel takes under 0.2% of a source's peak with it.
FOOTPRINT = 1.5


def footprint_radius(profile: Profile) -> int:
    """Return the radius, in pixels, within which a missing pixel matters to a source."""
    return max(2, int(FOOTPRINT * profile.widths[0] + 0.5))


def touch_gap(bad: NDArray, x: NDArray, y: NDArray, radius: int) -> NDArray:
    """Say which positions have a bad pixel within `radius` of their own."""
    offsets = np.arange(-radius, radius + 1)
    disc = offsets[:, None] ** 2 + offsets**2 <= (radius + 0.3) ** 2
    return (cut_stamps(bad, x, y, radius) & disc).any(axis=(1, 2))
