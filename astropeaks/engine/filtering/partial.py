"""How near a place is to a masked pixel or to the edge of the image."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.jit import compiled

# Beyond this many FWHM a missing pixel takes under 0.2% of a source's peak with it.
FOOTPRINT = 1.5


def footprint_radius(profile: Profile) -> int:
    """Return the radius, in pixels, within which a missing pixel matters to a source."""
    return max(2, int(FOOTPRINT * profile.widths[0] + 0.5))


def widen(mask: NDArray, distance: int) -> NDArray:
    """Widen a mask along both axes, by doubling shifts."""
    mask = mask.copy()
    for lines in (mask, mask.T):
        done = 0
        while done < distance:
            shift = min(done + 1, distance - done)
            lines[shift:] |= lines[:-shift]
            lines[:-shift] |= lines[shift:]
            done += shift
    return mask


@compiled
def touch_gap(bad: NDArray, rows: NDArray, columns: NDArray, radius: int) -> NDArray:
    """Say which pixels have a bad one within `radius`."""
    touches = np.zeros(len(rows), np.bool_)
    chords = [int(np.sqrt((radius + 0.3) ** 2 - dy**2)) for dy in range(radius + 1)]
    for n in range(len(rows)):
        row, column, found = rows[n], columns[n], False
        for y in range(max(row - radius, 0), min(row + radius + 1, bad.shape[0])):
            chord = chords[abs(y - row)]
            for x in range(max(column - chord, 0), min(column + chord + 1, bad.shape[1])):
                found |= bad[np.uint64(y), np.uint64(x)]
        touches[n] = found
    return touches
