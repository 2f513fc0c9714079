"""Purity and depth on unchanged real frames, beside DAOStarFinder and sep.

Run with ``ASTROPEAKS_DATA=folder python -m tests.benchmarks.exposures [SET ...]``. The peers are
tuned with the answer in hand, over their settings and threshold; astropeaks over its S/N alone.
"""

import os
import sys
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import sep
from astropy.convolution import Gaussian2DKernel
from photutils.detection import DAOStarFinder

from astropeaks import NeymanPearsonFinder
from tests.engine import exposures
from tests.engine.experiments import positions
from tests.engine.observed import rms, without_sky

PURITIES = (0.95, 0.98)


def ours(exposure, snr):
    table = NeymanPearsonFinder(fwhm=exposure.fwhm, snr=snr)(exposure.image, exposure.mask)
    return positions(table), np.array(table["snr"]), np.array(table["psf_flux"])


def daofind(exposure, sigmas, **options):
    finder = DAOStarFinder(sigmas * rms(exposure.image), exposure.fwhm, **options)
    table = finder(without_sky(exposure.image), mask=exposure.mask)
    strength = -np.array([] if table is None else table["daofind_mag"])
    return positions(table), strength, strength


def extractor(exposure, sigmas, minarea=1, cell=64, clean=True):
    background = sep.Background(exposure.image, mask=exposure.mask, bw=cell, bh=cell)
    kernel = Gaussian2DKernel(exposure.fwhm / 2.3548).array
    sep.set_extract_pixstack(exposure.image.size)
    sep.set_sub_object_limit(10**5)
    options = {"filter_kernel": kernel, "minarea": minarea, "clean": clean, "mask": exposure.mask}
    error = background.rms()
    found = sep.extract(exposure.image - background, sigmas, error, deblend_cont=1e-4, **options)
    local = error[found["ycpeak"], found["xcpeak"]]
    return np.column_stack([found["x"], found["y"]]), found["cpeak"] / local, found["flux"]


def tuned_daofind():
    for radius, sharpest, oval in product((1.5, 2.5, 4), (0.7, 0.8, 0.9, 1.0), (0.5, 1.0)):
        ranges = {"sharpness_range": (0.2, sharpest), "roundness_range": (-oval, oval)}
        yield partial(daofind, sigmas=2.5, sigma_radius=radius, min_separation=1, **ranges)


def tuned_extractor():
    for minarea, cell, clean in product((1, 5, 9), (16, 64), (True, False)):
        yield partial(extractor, sigmas=3.5, minarea=minarea, cell=cell, clean=clean)


def compare(folder, name):
    frames = exposures.load(folder, name)
    plain = partial(ours, snr=5), partial(daofind, sigmas=5), partial(extractor, sigmas=5)
    counts = (exposures.real_and_share(*exposures.tally(frames, find)) for find in plain)
    cells = [f"{real:.0f} ({share:.1%})" for real, share in counts]
    for finds in ([partial(ours, snr=3.5)], tuned_daofind(), tuned_extractor()):
        tallies = [exposures.tally(frames, find) for find in finds]
        most = (max(exposures.most_at(purity, *one) for one in tallies) for purity in PURITIES)
        cells.append(", ".join(f"{count:.0f}" for count in most))
    print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"Real rows (and their share) at 5σ; then the most at purities {PURITIES}, tuned")
    print("| Set" + " | astropeaks | DAOStarFinder | sep" * 2 + " |")
    for name in sys.argv[1:] or exposures.SETS:
        compare(Path(os.environ["ASTROPEAKS_DATA"]), name)
