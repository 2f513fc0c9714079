"""Plots of a search and of the checks on it. Each draws on axes that the caller may pass."""

from astropeaks.visualization.completeness import plot_bias, plot_completeness
from astropeaks.visualization.cutouts import plot_cutouts
from astropeaks.visualization.images import plot_detections
from astropeaks.visualization.overview import plot_overview
from astropeaks.visualization.peaks import plot_peak_counts, plot_peak_plane
from astropeaks.visualization.psf import plot_psf
from astropeaks.visualization.sky import plot_sky
from astropeaks.visualization.spectrum import plot_spectrum

__all__ = [
    "plot_bias",
    "plot_completeness",
    "plot_cutouts",
    "plot_detections",
    "plot_overview",
    "plot_peak_counts",
    "plot_peak_plane",
    "plot_psf",
    "plot_sky",
    "plot_spectrum",
]
