"""One figure that shows a whole search."""

from io import BytesIO
from typing import Any

from matplotlib.figure import Figure

from astropeaks.healpix.inspection import SkyInspection
from astropeaks.simulation.reliability import checked_inspection
from astropeaks.visualization.cutouts import plot_cutouts
from astropeaks.visualization.images import plot_detections, projection_of
from astropeaks.visualization.peaks import plot_peak_counts, plot_peak_plane
from astropeaks.visualization.sky import plot_sky
from astropeaks.visualization.spectrum import plot_spectrum


class _NotebookFigure(Figure):
    """A figure that a notebook can show although pyplot has never been used."""

    def _repr_png_(self) -> bytes:
        stream = BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


def plot_overview(inspection: Any, *, figure: Figure | None = None) -> Figure:
    """Draw the sources, their cut-outs, the spectrum and the statistics of the peaks.

    Parameters
    ----------
    inspection : Inspection or SkyInspection
        From any finder's ``inspect``.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure(figsize=(13, 9))`` for a window.
        The default is made without pyplot, so it needs no display and no closing.

    Returns
    -------
    `~matplotlib.figure.Figure`
        Save it with ``savefig``, or end a notebook's cell with it.
    """
    catalog = checked_inspection(inspection).catalog()
    figure = _NotebookFigure(figsize=(13, 9.5)) if figure is None else figure
    figure.set_layout_engine("constrained")
    rows = figure.add_gridspec(2, height_ratios=(1.6, 1))
    upper, lower = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    columns = upper.add_gridspec(1, 2, width_ratios=(2.2, 1))
    if isinstance(inspection, SkyInspection):
        plot_sky(
            inspection, catalog=catalog, ax=upper.add_subplot(columns[0], projection="mollweide")
        )
    else:
        ax = upper.add_subplot(columns[0], projection=projection_of(inspection))
        plot_detections(inspection, ax=ax)
    plot_cutouts(inspection, catalog=catalog, n=20, ax=upper.add_subplot(columns[1]))
    plots = plot_spectrum, plot_peak_plane, plot_peak_counts
    for plot, ax in zip(plots, lower.subplots(1, 3), strict=True):
        plot(inspection, ax=ax)
    figure.suptitle(
        f"{len(catalog):,} source{'' if len(catalog) == 1 else 's'} "
        f"at S/N ≥ {catalog.meta['snr_threshold']:.3g}, with "
        f"{catalog.meta['n_spurious_expected']:.3g} false expected of a Gaussian background"
    )
    return figure
