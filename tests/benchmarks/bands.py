"""Depth, false rows and speed of the search in several bands, and for extended sources.

Run with ``python -m tests.benchmarks.bands [PART ...]``. Two parts, wmap and m2, need
ASTROPEAKS_DATA.
"""

import sys
import time

import astropy.units as u
import numpy as np

from astropeaks import Band, BetaProfile, HealpixFinder, MultiBandFinder, NeymanPearsonFinder
from tests.bands import band_images, band_m2
from tests.bands import band_skies as skies
from tests.bands import band_trials as trials
from tests.benchmarks.sky_accuracy import data_folder, row
from tests.benchmarks.speed import field, seconds
from tests.healpix.skies import confirmed_beyond

NSIDES = [256, 256, 512]  # which give each of the LFI beams about two pixels


def show(label, figures):
    row(label, *(f"{name} {value:.4g}" for name, value in figures.items()))


def wmap():
    bands = trials.wmap_bands(data_folder().parent)
    alone = HealpixFinder(bands[0].fwhm, frequency=bands[0].frequency, workers=1)
    (one, own), (three, table) = (
        cpu_seconds(lambda: alone(bands[0].data)),
        cpu_seconds(lambda: MultiBandFinder(workers=1)(bands)),
    )
    for names, some in (("K", own), ("K, Q, W", table)):
        rows, confirmed = confirmed_beyond(some, data_folder(), 30)
        row(f"WMAP {names}, beyond 30°", f"{confirmed:.0f} of {rows} ({confirmed / rows:.1%})")
    lost = trials.lost_to_bands(own, table)
    row("Rows above S/N 10 in K, beyond 10°, that are lost", f"{lost.sum()} of {lost.size}")
    row("CPU time over K's", f"{three / one:.1f}")


def cpu_seconds(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def m2():
    show("Stars put into M2", band_m2.found_in_each(data_folder().parent, np.s_[30:-30, 30:-30]))


def exact():
    show("LFI, over the exact filter", trials.against_exact(skies.LFI, NSIDES, 400))


def false():
    cases = {
        "one spectrum": ({}, {}),
        "three spectra": ({"seds": [-2, 0, 2]}, {"seds": [(1, 1, 1), (1, 0.5, 0), (0, 0.5, 1)]}),
        "three sizes": [
            {"profile": [BetaProfile(core * unit, cut=5) for core in (0.5, 1.5, 3)]}
            for unit in (8 * u.arcmin, 1)
        ],
    }
    for name, (sphere, flat) in cases.items():
        in_maps = sum(trials.false_rows(skies.LFI, NSIDES, 100, 30, n, **sphere) for n in range(4))
        finder = MultiBandFinder(n_spurious=100, **flat)
        images = (band_images.noise(3, 1024, seed) for seed in range(4))
        in_images = sum(len(finder(list(map(Band, data, (2.5, 3, 4.5))))) for data in images)
        row(f"False rows ÷ asked, ± 0.05, {name}", in_maps / 400, in_images / 400)


def clusters():
    show("192 β-model holes", trials.holes(192))
    show("100 SZ clusters in HFI", trials.sz_clusters(skies.HFI, 2048, 100, 65, (3, 8)))


def speed():
    maps, several = skies.empty_maps(skies.LFI, 512, 0), MultiBandFinder(workers=1)
    bands = [channel.band(sky) for channel, sky in zip(skies.LFI, maps, strict=True)]
    one = HealpixFinder(bands[2].fwhm, pixel_window=False, workers=1)
    several(bands, galactic_cut=85 * u.deg)  # loads the compiled loops
    times = cpu_seconds(lambda: one(maps[2]))[0], cpu_seconds(lambda: several(bands))[0]
    row("Three maps over the sharpest alone, in CPU time", f"{times[1] / times[0]:.1f}")
    stars = field(2048, 1250, 3)
    images = [Band(stars + rest, 3.0) for rest in band_images.noise(3, 2048, 1)]
    single = NeymanPearsonFinder(fwhm=3, workers=1)
    times = seconds(lambda: single(images[0].data), lambda: several(images), repeats=2)
    row("Three images over one, on one core", f"{times[1] / times[0]:.1f}")


PARTS = {part.__name__: part for part in (wmap, m2, exact, false, clusters, speed)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
