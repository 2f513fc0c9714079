"""False detections, depth and precision on simulated images.

Run with ``python -m tests.benchmarks.accuracy``.
"""

import numpy as np
from astropy.table import Table
from photutils.detection import DAOStarFinder
from scipy.stats import norm

from astropeaks import MexicanHat2DKernel, NeymanPearsonFinder
from tests.engine import experiments
from tests.engine.observed import sep_rows

WIDTHS = (2, 2.5, 4, 8)


def false_detections(rng, size=2048, n_spurious=100, images=16):
    asked = n_spurious * images
    print(f"\nFalse rows ÷ n_spurious={n_spurious}, {images} images of {size}², ±{asked**-0.5:.2f}")
    print("| Background | " + " | ".join(f"FWHM {fwhm}" for fwhm in WIDTHS) + " |")
    for name in experiments.BACKGROUNDS | experiments.PHOTONS:
        counts = (experiments.false_count(name, w, size, n_spurious, images, rng) for w in WIDTHS)
        print(f"| {name} | " + " | ".join(f"{n / asked:.2f}" for n in counts) + " |", flush=True)


def false_discovery_rate(rng):
    false, rows = np.sum([experiments.false_share(2048, 3, 0.1, rng) for _ in range(12)], axis=0)
    print(f"\nfdr=0.1: {false} of {rows} rows are false, {false / rows:.3f}")


def half_found(finder, fwhm, strengths, rng):
    shares = [experiments.found_share(finder, 3072, fwhm, snr, rng)[0] for snr in strengths]
    slope, offset = np.polyfit(strengths, norm.ppf(np.clip(shares, 1e-3, 1 - 1e-3)), 1)
    return -offset / slope


def with_sep(fwhm):
    def find(image):
        return Table(sep_rows(image, fwhm), names=["x_centroid", "y_centroid"])

    return find


def depth(rng):
    print("\nIdeal S/N at which half are found, at 5σ in white noise")
    no_cuts = {"sharpness_range": None, "roundness_range": None}
    for fwhm, guess in ((2, 8.0), (3, 15.0), (5, 14.5)):
        finders = {
            "astropeaks": (NeymanPearsonFinder(5.0, fwhm), 5.0),
            "DAOStarFinder": (DAOStarFinder(5.0, fwhm), guess),
            "tuned": (DAOStarFinder(5.0, fwhm, sigma_radius=4, **no_cuts), 5.8),
            "sep, matched": (with_sep(fwhm), 5.1),
        }
        cells = (
            f"{name} {half_found(finder, fwhm, middle * np.array([0.9, 1, 1.1]), rng):.2f}"
            for name, (finder, middle) in finders.items()
        )
        print(f"| FWHM {fwhm} | " + " | ".join(cells) + " |", flush=True)


def precision(rng):
    print("\nAt S/N 25")
    for fwhm in (2, 3, 5):
        figures = experiments.precision(2048, fwhm, 25, rng)
        print(f"| FWHM {fwhm} | " + " | ".join(f"{k} {v:.4g}" for k, v in figures.items()) + " |")


def mexican_hat(rng):
    finder = NeymanPearsonFinder(fwhm=4, n_spurious=20, kernel=MexicanHat2DKernel(4))
    share, stars = experiments.found_share(finder, 2048, 4, 5.5, rng)
    print(f"\nMexican hat, FWHM 4, S/N 5.5, n_spurious=20: {share:.1%} of {stars} found")


if __name__ == "__main__":
    for seed, run in enumerate(
        (false_detections, false_discovery_rate, depth, precision, mexican_hat)
    ):
        run(np.random.default_rng(seed))
