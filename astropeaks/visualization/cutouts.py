"""A sheet of small images of the sources."""

import math
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import extract_array
from astropy.table import QTable
from matplotlib.axes import Axes
from numpy.typing import NDArray

from astropeaks.healpix.cutout import cut_patch
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.inspection import SkyInspection
from astropeaks.simulation.reliability import checked_inspection
from astropeaks.visualization.style import GREYS, axes_or_new, say

# A cut-out reaches this many FWHM from its source: enough to show rings and neighbours.
_REACH = 3.5
# A map's cut-out has at most this many pixels to a FWHM.
_MOST_SAMPLES = 8
# The gap between cut-outs and the room for a caption, as shares of a cut-out's side.
_GAP, _CAPTION = 0.08, 0.26


def plot_cutouts(
    inspection: Any, *, catalog: QTable | None = None, n: int = 24, ax: Axes | None = None
) -> Axes:
    """Draw a sheet of cut-outs, each on its own grey scale, with the source's id and S/N.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.
    catalog : `~astropy.table.QTable`, optional
        Rows of the inspection's catalogue, such as the flagged ones. By default all of it.
    n : int, optional
        The most to show. They are spread evenly over the ranks, from the highest S/N to the lowest.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw the whole sheet. By default, in a new figure.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    if not (isinstance(n, int | np.integer) and n > 0):
        raise ValueError(f"n must be a positive integer, not {n!r}")
    checked_inspection(inspection)
    catalog = inspection.catalog() if catalog is None else catalog
    ranks = np.linspace(0, len(catalog) - 1, min(n, len(catalog))).round().astype(int)
    rows = catalog[np.argsort(-np.asarray(catalog["snr"]), kind="stable")[ranks]]
    ax = axes_or_new(ax, (8, 5))
    ax.set(xticks=[], yticks=[], frame_on=False)
    if len(rows) == 0:
        say(ax, "no sources")
        return ax
    columns = _columns(ax, len(rows))
    cut = _from_map if isinstance(inspection, SkyInspection) else _from_image
    for index, row in enumerate(rows):
        left, top = index % columns * (1 + _GAP), -(index // columns) * (1 + _CAPTION)
        image, side = cut(inspection, row)
        _draw(ax, image, left, top)
        caption = f"#{row['id']}: {row['snr']:.{0 if row['snr'] >= 100 else 1}f}σ"
        ax.text(left + 0.5, top + 0.02, caption, ha="center", va="bottom", fontsize="x-small")
    ax.set(xlim=(0, columns * (1 + _GAP) - _GAP), ylim=(top - 1, _CAPTION))
    ax.set_xlabel(f"each {side} across")
    return ax


def _columns(ax: Axes, count: int) -> int:
    """Return the number of columns that makes the cut-outs largest."""
    aspect = ax.bbox.width / ax.bbox.height * (1 + _CAPTION) / (1 + _GAP)
    return max(range(1, count + 1), key=lambda n: min(aspect / n, 1 / math.ceil(count / n)))


def _from_image(inspection: Any, row: Any) -> tuple[NDArray, str]:
    """Return the data about a source, NaN where none were searched, and the side in words."""
    size = 2 * max(math.ceil(_REACH * inspection.fwhm), 4) + 1
    centre = row["y_centroid"], row["x_centroid"]
    noise = extract_array(inspection.noise, (size, size), centre)
    data = extract_array(inspection.data, (size, size), centre, fill_value=0)
    return np.where(np.isfinite(noise), data, np.nan).astype(float), f"{size} pixels"


def _from_map(inspection: SkyInspection, row: Any) -> tuple[NDArray, str]:
    """Return the same for a HEALPix map, with north up and east left."""
    pixel = (pixel_size(inspection.nside) * u.rad).to(u.arcmin)
    step = max(pixel, inspection.fwhm / _MOST_SAMPLES)
    size = 2 * max(math.ceil(_REACH * inspection.fwhm / step), 4) + 1
    layout = {"pixel_size": step, "nest": inspection.nest, "frame": inspection.frame}
    patch = cut_patch(inspection.data, row["sky_centroid"], size, **layout)
    side = size * step
    return patch.data, f"{side.to_value(u.deg):.2g}°"


def _draw(ax: Axes, image: NDArray, left: float, top: float) -> None:
    # The scale is the source's own, so that a bright neighbour does not wash it out.
    middle, half = len(image) // 2, max(len(image) // 10, 1)
    core = image[middle - half : middle + half + 1, middle - half : middle + half + 1]
    limits: dict[str, Any] = {}
    if np.isfinite(core).any():
        limits = {"vmin": np.nanpercentile(image, 2), "vmax": np.nanmax(core)}
        limits = limits if limits["vmin"] < limits["vmax"] else {}
    extent = left, left + 1, top - 1, top
    ax.imshow(image, GREYS, origin="lower", extent=extent, interpolation="nearest", **limits)
