"""Accuracy of the selection function, the subtracted map and the search of coarse pixels.

Run with ``python -m tests.benchmarks.selection [PART ...]``. The part wmap needs ASTROPEAKS_DATA.
"""

import sys

import astropy.units as u
import numpy as np

from astropeaks import HealpixFinder
from astropeaks.simulation import add_sources_to_map, measure_completeness, simulate_sky
from tests.benchmarks.sky_accuracy import data_folder, row
from tests.healpix import skies
from tests.survey import trials


def listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


def simulated(seeds=(1, 2, 3)):
    for seed in seeds:
        finder, sky, _, truth = trials.euclidean_sky(seed)
        inspection = finder.inspect(sky)
        figures = trials.boosting(inspection.catalog(deboost=True), truth, 16 * u.arcmin)
        row(f"Sky {seed}, S/N 5 to 7", *(f"{name} {value:.4g}" for name, value in figures.items()))
        ratios, _ = trials.counts_over_truth(inspection, truth[1], np.geomspace(0.3, 3, 6) * u.Jy)
        row("Counts over the truth, 0.3 to 3 Jy", listed(ratios))
    flux = [0.2, 0.3, 0.35, 0.4, 0.6] * u.Jy
    found = measure_completeness(finder, sky, flux, rng=1, n_per_flux=400).table["completeness"]
    stated = [np.nanmean(inspection.completeness(one, nside=64)) for one in flux]
    row(f"Completeness at {flux}: stated; injected, ± 0.025", listed(stated), listed(found))


def subtracted():
    for channel in (30, 70):
        left = trials.coarse_sources(channel, 35, 58)
        row(
            f"20 Jy at {channel} GHz, nside 256: left",
            f"{np.median(left):.1%}",
            f"{left.max():.1%}",
        )


def wmap():
    folder, finder = data_folder().parent, HealpixFinder(**trials.K_BAND)
    sky = trials.wmap_k(folder)
    inspection = finder.inspect(sky)
    for name, place in trials.BRIGHT_SOURCES.items():
        left, beside = trials.left_on_wmap(inspection, place)
        spread = listed(np.percentile(beside, [0, 50, 100]))
        row(f"Left of {name}", f"{left:.3f}", f"the sky alone, least, median and most: {spread}")
    found = trials.found_beside_plane(sky, 3)
    row("Found at three times the limit, 3° to 5° from the plane", f"{found.sum()} of {found.size}")
    for cut in (15, 30):
        ratios = trials.counts_over_wmap(finder.inspect(sky, galactic_cut=cut * u.deg), folder, cut)
        label = f"Counts over WMAP's, 1.1 to 2.5 Jy, beyond {cut}°; with its errors; those in Jy"
        row(label, listed(ratios))


def coarse():
    asked = np.array([1000, 100])
    for knee in (0.01, 1.0, 1.7):
        background, fwhm = trials.coarse_sky(128, 1.2, knee, 3)
        table = HealpixFinder(fwhm, n_spurious=asked[0], sign=0)(background)
        ratios = [np.sum(table["n_spurious"] <= count) / count for count in asked]
        row(f"1.2 pixels to a beam, knee {knee}: false rows ÷ {asked}", listed(ratios))
    empty, places = simulate_sky(70, nside=256, n_sources=0, rng=1), skies.spiral(3000)[:170]
    told = {"beam": empty.beam, "frequency": empty.frequency}
    sky = add_sources_to_map(empty.map, places, 10 * u.Jy, **told)
    rows = HealpixFinder(**told, snr=20)(sky, galactic_cut=60 * u.deg)
    figures = np.std(rows["psf_flux"].value) / 10, np.mean(rows["psf_flux_err"].value) / 10
    row("70 GHz at nside 256: scatter of fluxes, and their error", listed(figures))


PARTS = {part.__name__: part for part in (simulated, subtracted, wmap, coarse)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
