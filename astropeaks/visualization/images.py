"""A flat image with its detections."""

from typing import Any

import numpy as np
from astropy.table import QTable
from astropy.visualization import AsinhStretch, ImageNormalize
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from numpy.typing import NDArray

from astropeaks.detection.inspection import Inspection
from astropeaks.visualization.style import (
    BLUE,
    GREEN,
    GREYS,
    ORANGE,
    SKY_BLUE,
    UNSEARCHED,
    VERMILION,
    axes_or_new,
    legend_above,
    with_unit,
)

_LAYERS = {
    "data": "image",
    "subtracted": "image without sky and sources",
    "filtered": "filtered image",
    "residual": "filtered image without sources",
    "noise": "noise of an amplitude",
    "snr": "filtered image over its rms",
}
_RIVALS = {
    "hit": ("x", GREEN),
    "trail": ("+", GREEN),
    "halo": ("x", ORANGE),
    "spike": ("+", ORANGE),
    "galaxy": ("1", SKY_BLUE),
    "blend": ("2", SKY_BLUE),
}
# No screen or page shows more pixels than this along a side.
_MOST_PIXELS = 2048


def plot_detections(
    inspection: Inspection,
    *,
    catalog: QTable | None = None,
    layer: str = "data",
    ax: Axes | None = None,
) -> Axes:
    """Draw the detections over the image.

    Parameters
    ----------
    inspection : Inspection
        From `astropeaks.NeymanPearsonFinder.inspect`.
    catalog : `~astropy.table.QTable`, optional
        Any table with ``x_centroid`` and ``y_centroid``, such as another finder's. By default
        the inspection's catalogue, and the peaks that it lost to rivals.
    layer : {"data", "subtracted", "filtered", "residual", "noise", "snr"}, optional
        Which of the inspection's images to show.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw. For sky coordinates make it with ``projection=inspection.wcs``, as the
        default is. Either way its data coordinates are pixels.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    if not isinstance(inspection, Inspection):
        raise TypeError(
            "plot_detections needs the result of NeymanPearsonFinder.inspect, "
            f"not {type(inspection).__name__}; plot_sky draws an all-sky map"
        )
    if layer not in _LAYERS:
        raise ValueError(f"layer must be one of {', '.join(_LAYERS)}, not {layer!r}")
    ax = axes_or_new(ax, (7.5, 6), projection=projection_of(inspection))
    _mark(ax, inspection.catalog() if catalog is None else catalog)
    if catalog is None:
        _mark_lost(ax, inspection.lost)
    _show_layer(ax, inspection, layer)
    legend_above(ax)
    if hasattr(ax, "coords"):
        _label_sky_axes(ax)
    else:
        ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
    return ax


def projection_of(inspection: Inspection) -> Any:
    """Return the WCS if matplotlib can use it as a projection, else None."""
    return inspection.wcs if hasattr(inspection.wcs, "_as_mpl_axes") else None


def _show_layer(ax: Axes, inspection: Inspection, layer: str) -> None:
    height, width = inspection.data.shape
    step = -(-max(height, width) // _MOST_PIXELS)
    searched = np.isfinite(inspection.noise[::step, ::step])
    image = np.where(searched, getattr(inspection, layer)[::step, ::step], np.nan).astype(float)
    rows, columns = step * np.array(image.shape)
    shown = ax.imshow(
        image,
        cmap=GREYS,
        norm=_stretch(image[np.isfinite(image)], linear=layer == "noise"),
        origin="lower",
        extent=(-step / 2, columns - step / 2, -step / 2, rows - step / 2),
    )
    ax.set(xlim=(-0.5, width - 0.5), ylim=(-0.5, height - 0.5))
    if not searched.all():
        ax.fill([], [], color=UNSEARCHED, label="not searched")
    name = _LAYERS[layer]
    label = name if layer == "snr" else with_unit(name, inspection.unit)
    ax.figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label)


def _stretch(values: NDArray, linear: bool) -> Normalize:
    """Return a scale that shows the noise and leaves room for the sources."""
    if values.size == 0:
        return Normalize(0, 1)
    low, middle, high = np.percentile(values, [0.5, 50, 99.7])
    if linear or not low < middle:
        return Normalize(values.min(), values.max())
    return ImageNormalize(
        vmin=low, vmax=max(high, middle + 6 * (middle - low)), stretch=AsinhStretch(0.25)
    )


def _mark(ax: Axes, catalog: QTable) -> None:
    gap = "" if "xcentroid" in catalog.colnames else "_"  # photutils 2 has none
    x, y = (np.asarray(catalog[f"{axis}{gap}centroid"]) for axis in "xy")
    flagged = np.asarray(catalog["flags"] != 0) if "flags" in catalog.colnames else x < -np.inf
    # Markers shrink in a crowd, so that they never hide the image.
    size = float(np.clip(12000 / max(len(x), 1), 4, 90))
    style: dict[str, Any] = {"s": size, "facecolors": "none", "linewidths": 0.25 + size**0.5 / 12}
    for rows, marker, colour, name in (
        (~flagged, "o", BLUE, "unflagged" if flagged.any() else "sources"),
        (flagged, "s", VERMILION, "flagged"),
    ):
        if rows.any() or marker == "o":
            label = f"{rows.sum():,} {name}"
            ax.scatter(x[rows], y[rows], marker=marker, edgecolors=colour, label=label, **style)


def _mark_lost(ax: Axes, lost: QTable) -> None:
    size = float(np.clip(6000 / max(len(lost), 1), 3, 40))
    for name, (marker, colour) in _RIVALS.items():
        if len(rows := lost[lost["rival"] == name]):
            style: dict[str, Any] = {"s": size, "linewidths": 0.25 + size**0.5 / 10}
            label = f"{len(rows):,} lost: {name}"
            x, y = rows["x_centroid"], rows["y_centroid"]
            ax.scatter(x, y, marker=marker, color=colour, label=label, **style)


def _label_sky_axes(ax: Any) -> None:
    names = {"RA": "right ascension", "DEC": "declination"}
    names |= {"GLON": "Galactic longitude", "GLAT": "Galactic latitude"}
    kinds = ax.wcs.wcs.ctype if isinstance(ax.wcs, WCS) else ()
    for coordinate, kind in zip(ax.coords, kinds, strict=False):
        coordinate.set_ticklabel(exclude_overlapping=True)
        if name := names.get(kind.split("-")[0]):
            coordinate.set_axislabel(name)
