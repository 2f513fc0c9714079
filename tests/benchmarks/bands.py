"""Depth, false rows and speed of the search in several bands, and for extended sources.

Run with ``python -m tests.benchmarks.bands [PART ...]``. Two parts, wmap and m2, need
ASTROPEAKS_DATA.
"""

import sys

import astropy.units as u
import numpy as np

from astropeaks import Band, BetaProfile, HealpixFinder, MultiBandFinder, NeymanPearsonFinder
from tests.bands import band_images, band_m2
from tests.bands import band_skies as skies
from tests.bands import band_trials as trials
from tests.benchmarks.sky_accuracy import data_folder, row
from tests.benchmarks.speed import field, mebibytes, seconds
from tests.healpix.skies import confirmed_beyond

NSIDES = [256, 256, 512]  # which give each of the LFI beams about two pixels


def show(label, figures):
    row(label, *(f"{name} {value:.4g}" for name, value in figures.items()))


def wmap():
    bands = trials.wmap_bands(data_folder().parent)
    for some in (bands[:1], bands):
        table = MultiBandFinder()(some, galactic_cut=8 * u.deg)
        rows, confirmed = confirmed_beyond(table, data_folder(), 30)
        names = ", ".join(band.name for band in some)
        row(f"WMAP {names}, beyond 30°", f"{confirmed:.0f} of {rows} ({confirmed / rows:.1%})")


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
    maps = skies.empty_maps(skies.LFI, 512, 0)
    bands = [channel.band(sky) for channel, sky in zip(skies.LFI, maps, strict=True)]
    one = HealpixFinder(bands[2].fwhm, pixel_window=False)
    times = seconds(lambda: one(maps[2]), lambda: MultiBandFinder()(bands), repeats=1)
    memory = mebibytes(lambda: MultiBandFinder()(bands))
    row("Three maps over the sharpest alone", f"{times[1] / times[0]:.1f}", f"{memory:.0f} MiB")
    stars = field(2048, 1250, 3)
    images = [Band(stars + rest, 3.0) for rest in band_images.noise(3, 2048, 1)]
    single = NeymanPearsonFinder(fwhm=3)
    times = seconds(lambda: single(images[0].data), lambda: MultiBandFinder()(images), repeats=3)
    row("Three images over one", f"{times[1] / times[0]:.1f}")


PARTS = {part.__name__: part for part in (wmap, m2, exact, false, clusters, speed)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
