"""The sources and the detection limit of an all-sky map."""

from typing import Any

import numpy as np
from astropy.table import QTable
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke

from astropeaks.healpix.geometry.frames import ECLIPTIC, to_vectors
from astropeaks.healpix.geometry.pixels import pixel_at
from astropeaks.healpix.geometry.plane import lon_lat, unit_vectors
from astropeaks.healpix.inspection import SkyInspection
from astropeaks.visualization.style import (
    ORANGE,
    UNSEARCHED,
    axes_or_new,
    legend_above,
    plain_log_ticks,
    with_unit,
)

# The limit is smooth, so a degree shows all of it.
_NSIDE, _GRID = 64, (180, 360)
_FRAMES = {"galactic": "Galactic", "icrs": "equatorial", ECLIPTIC: "ecliptic"}


def plot_sky(
    inspection: SkyInspection, *, catalog: QTable | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the sources over a map of the detection limit, with longitude rising to the left.

    The markers grow with the S/N. The limit is the flux at the threshold of the inspection's
    own catalogue.

    Parameters
    ----------
    inspection : `~astropeaks.healpix.inspection.SkyInspection`
        From `astropeaks.HealpixFinder.inspect`.
    catalog : `~astropy.table.QTable`, optional
        Any table with ``sky_centroid`` and ``snr``. By default the inspection's catalogue.
    ax : `~matplotlib.axes.Axes`, optional
        Where to draw: by default in the Mollweide projection, but plain axes serve too. The
        data coordinates are minus the longitude and the latitude, in radians.

    Returns
    -------
    `~matplotlib.axes.Axes`
    """
    if not isinstance(inspection, SkyInspection):
        raise TypeError(
            f"plot_sky needs the result of HealpixFinder.inspect, not {type(inspection).__name__}; "
            "plot_detections draws a flat image"
        )
    catalog = inspection.catalog() if catalog is None else catalog
    ax = axes_or_new(ax, (9, 5.5), projection="mollweide")
    lon, lat = lon_lat(to_vectors(catalog["sky_centroid"], inspection.frame))
    size = (
        np.clip(6000 / max(len(catalog), 1), 2, 14) * np.log10(np.maximum(catalog["snr"], 3)) ** 2
    )
    style: dict[str, Any] = {"c": ORANGE, "edgecolors": "k", "linewidths": 0.4, "zorder": 2}
    x = (np.pi - lon) % (2 * np.pi) - np.pi
    ax.scatter(x, lat, size, label=f"{len(catalog):,} sources", **style)
    _show_limit(ax, inspection)
    _label(ax, _FRAMES[inspection.frame])
    legend_above(ax)
    return ax


def _show_limit(ax: Axes, inspection: SkyInspection) -> None:
    nside = min(inspection.nside, _NSIDE)
    limit = inspection.detection_limit(nside=nside)
    y, x = (
        np.linspace(-np.pi / 2, np.pi / 2, _GRID[0] + 1),
        np.linspace(-np.pi, np.pi, _GRID[1] + 1),
    )
    lon, lat = np.meshgrid(-(x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    image = limit.value[pixel_at(nside, unit_vectors(lon, lat), inspection.nest)]
    searched = image[image > 0]
    low, high = np.percentile(searched, [1, 98]) if searched.size else (1, 1)
    # A scale of at least a factor of two keeps an even sky from looking mottled.
    widening = max(2 * low / high, 1) ** 0.5
    norm = LogNorm(low / widening, high * widening)
    colours = colormaps["Blues"].with_extremes(bad=UNSEARCHED)
    mesh = ax.pcolormesh(x, y, image, cmap=colours, norm=norm, rasterized=True)
    if searched.size < image.size:
        ax.fill([], [], color=UNSEARCHED, label="not searched")
    if searched.size:
        label = with_unit("detection limit", limit.unit)
        cax = ax.inset_axes((1.03, 0.05, 0.022, 0.9))
        bar = ax.figure.colorbar(mesh, cax=cax, label=label, extend="max")
        plain_log_ticks(bar.ax.yaxis, high / low)


def _label(ax: Axes, frame: str) -> None:
    longitudes, latitudes = np.arange(-120, 121, 60), np.arange(-60, 61, 30)
    halo = [withStroke(linewidth=2, foreground="w")]
    labels = [f"{-degrees % 360}°" for degrees in longitudes]
    ax.set_xticks(np.radians(longitudes), labels, fontsize="small", path_effects=halo)
    ax.set_yticks(np.radians(latitudes), [f"{degrees}°".replace("-", "−") for degrees in latitudes])
    ax.set(xlabel=f"{frame} longitude", ylabel="latitude")
    ax.set_axisbelow(False)
    ax.grid(color="0.5", lw=0.4, alpha=0.6)
