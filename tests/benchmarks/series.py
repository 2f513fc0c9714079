"""Bright stars through a night of raw frames: those without a row, and their light curves.

Run with ``python -m tests.benchmarks.series``.
"""

import os
from pathlib import Path

import numpy as np

from astropeaks import NeymanPearsonFinder
from tests.engine import series
from tests.engine.experiments import distances, positions


def main(folder):
    frames, finder = series.frames(folder), NeymanPearsonFinder(fwhm=2)
    stars = [series.bright_stars(image) for image in frames.values()]
    for name, one in {"plain": finder, "calibrated": finder.calibrated(frames["050312"])}.items():
        rows = (positions(one(image)) for image in frames.values())
        missed = sum(np.sum(distances(*pair) > 2.5) for pair in zip(stars, rows, strict=True))
        print(f"{name}: {missed} of {sum(map(len, stars))} bright stars have no row")
    scatter, error, apertures = series.light_curves(finder, list(frames.values()))
    print(f"scatter {scatter:.2%}, stated errors {error:.2%}, best aperture {apertures.min():.2%}")


if __name__ == "__main__":
    main(Path(os.environ["ASTROPEAKS_DATA"]))
