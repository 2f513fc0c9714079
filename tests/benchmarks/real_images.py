"""Depth and purity on real images, beside DAOStarFinder and sep.

Run with ``ASTROPEAKS_DATA=folder python -m tests.benchmarks.real_images``.
"""

import os
from pathlib import Path

import numpy as np

from tests.engine import observed

SEEDS = range(3)


def compare(folder, name, fwhm):
    image = observed.load(folder, name)
    runs = [observed.real_rows(image, fwhm, seed) for seed in SEEDS]
    counts = {finder: np.mean([run[finder] for run in runs], axis=0) for finder in runs[0]}
    cells = [f"{real:.0f} ({real / rows:.1%})" for real, rows in counts.values()]
    gain = counts["astropeaks"][0] / max(counts["DAOStarFinder"][0], counts["sep"][0])
    shared = observed.shared_rows(image, fwhm)
    cells += [f"{gain:.2f}", str(shared["ours"]), str(shared["theirs"])]
    cells += [f"{shared[match] / shared['theirs']:.1%}" for match in ("same place", "same star")]
    print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    print("Real rows (and their share of all rows) with noise added; rows shared without it")
    print("| Image | astropeaks | DAOStarFinder | sep | Gain", end=" ")
    print("| Ours | Theirs | Same place | Same star |")
    for name, fwhm in observed.FWHM.items():
        compare(Path(os.environ["ASTROPEAKS_DATA"]), name, fwhm)
