"""How far the catalogue of a real frame moves when nothing that matters has changed.

Run with ``python -m tests.benchmarks.steadiness``.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.engine import exposures, observed
from tests.engine.experiments import positions

SIDE, RIM = 512, 16


def frames(folder):
    for name, fwhm in (observed.FWHM | {"M51": 3.0}).items():
        yield name, observed.load(folder, name), fwhm
    for name in exposures.SETS:
        first = exposures.load(folder, name)[0]
        yield name, first.image, first.fwhm


def middle(image):
    y, x = np.maximum(np.array(image.shape) - SIDE, 0) // 2
    return image[y : y + SIDE, x : x + SIDE].copy()


def catalogues(image, fwhm):
    """Of the image and of each change, with a column of positions in the unchanged one."""
    dither = np.random.default_rng(0).normal(0, 0.01 * observed.rms(image), image.shape)
    grid = np.indices(image.shape)[::-1]
    for view, noise, width in (
        (lambda a: a, 0, fwhm),
        (lambda a: a[..., ::-1], 0, fwhm),
        (lambda a: a.swapaxes(-1, -2), 0, fwhm),
        (lambda a: a[..., 3:, 3:], 0, fwhm),
        (lambda a: a, dither, fwhm),
        (lambda a: a, 0, 1.15 * fwhm),
    ):
        table = NeymanPearsonFinder(fwhm=width, snr=5)(view(image + noise).copy())
        corner, across, up = view(grid)[:, [0, 0, 1], [0, 1, 0]].T
        table["at"] = at = corner + positions(table) @ [across - corner, up - corner]
        table["inside"] = np.all((at > RIM) & (at < np.array(image.shape[::-1]) - 1 - RIM), axis=1)
        yield table


def difference(one, other):
    """In the number of rows, in which ones are above S/N 10, and in the scale of the fluxes."""
    gaps = [
        cKDTree(b["at"]).query(a["at"][a["inside"] & (a["snr"] > 10)])[0]
        for a, b in ((one, other), (other, one))
    ]
    bright = one[one["inside"] & (one["snr"] > 20)]
    gap, row = cKDTree(other["at"]).query(bright["at"])
    scale = np.median((other["psf_flux"][row] / bright["psf_flux"])[gap < 1])
    count = other["inside"].sum() / one["inside"].sum()
    return abs(count - 1), np.mean(np.concatenate(gaps) > 1), abs(scale - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Frame | Rows | Their number | Those above S/N 10 | Flux scale |")
    for name, image, fwhm in frames(Path(os.environ["ASTROPEAKS_DATA"])):
        plain, *changed = catalogues(middle(image), fwhm)
        worst = np.max([difference(plain, table) for table in changed], axis=0)
        print(f"| {name} | {len(plain)} | " + " | ".join(f"{v:.1%}" for v in worst) + " |")
