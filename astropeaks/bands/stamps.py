"""Draw sources on a part, and read it between its pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.filters.profiles import Profile
from astropeaks.numerics.stamps import add_stamps, source_stamps

# A filter's response is a power of a source's width, which is measured over this stretch.
_STRETCH = 1.02


def draw(image: NDArray, profile: Profile, places: NDArray, totals: NDArray) -> None:
    """Add sources whose pixels sum to `totals`."""
    x, y = np.array(places.T, float, order="C")
    add_stamps(image, source_stamps(profile), x, y, np.asarray(totals, float) / profile.area)


def read(image: NDArray, places: NDArray) -> NDArray:
    """Interpolate a filtered image at places (x, y), by a quintic through the pixels about each."""
    corner = np.floor(places).astype(int)
    t = (places - corner).T[..., None]
    nodes = np.arange(-2, 4)
    weights = np.ones((2, len(places), len(nodes)))
    for node in nodes:
        weights *= np.where(
            nodes == node, 1.0, (t - node) / np.where(nodes == node, 1, nodes - node)
        )
    columns, rows = (
        np.clip(corner[:, axis, None] + nodes, 0, image.shape[1 - axis] - 1) for axis in (0, 1)
    )
    return np.einsum(
        "nj,nji,ni->n", weights[1], image[rows[:, :, None], columns[:, None]], weights[0]
    )


def at_pixels(image: NDArray, places: NDArray) -> NDArray:
    """Return the values of the pixels that hold places (x, y), or of the nearest."""
    return ndimage.map_coordinates(image, places.T[::-1], order=0, mode="nearest")


def stretch_power(kernel: NDArray, profile: Profile) -> float:
    """Return the power of a source's width, at a fixed peak, to which a filter responds."""
    y, x = (np.arange(side) - side // 2.0 for side in kernel.shape)
    usual, wider = (np.sum(kernel * profile.on_grid(-x / s, -y / s)) for s in (1.0, _STRETCH))
    return float(np.log(wider / usual) / np.log(_STRETCH))


def places_of(peaks: NDArray) -> NDArray:
    """Return the x and y of peaks."""
    return np.column_stack([peaks["x"], peaks["y"]])
