"""The crowded ring of M2 against Hubble's catalogue, and the colours of its close pairs.

Run with ``python -m tests.benchmarks.hubble``.
"""

import os
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.engine import hubble
from tests.engine.experiments import positions


def pair_colours(folder):
    """How much redder g - r is in pairs under 2.2 pixels apart than in lone stars as bright."""
    (red, _), (green, _) = (hubble.about(hubble.frame(folder, band), 512) for band in "rg")
    table, in_green = NeymanPearsonFinder(fwhm=2.2)(red), NeymanPearsonFinder(fwhm=2.8)
    places = positions(table)
    ours, theirs = (
        positions(t[np.argsort(-t["psf_flux"])[:300]]) for t in (table, in_green(green))
    )
    offsets = (theirs[:, None] - ours).reshape(-1, 2)
    shift = offsets[cKDTree(offsets).query_ball_point(offsets, 0.5, return_length=True).argmax()]
    distance, row = cKDTree(theirs).query(ours + shift)
    terms = np.column_stack([places, np.ones(len(places))])
    near = np.column_stack([ours, np.ones(len(ours))])[distance < 0.7]
    moved = terms @ np.linalg.lstsq(near, theirs[row[distance < 0.7]])[0]
    ratio = np.array(in_green.measure(green, moved)["psf_flux"] / table["psf_flux"])
    gap, magnitude = cKDTree(places).query(places, 2)[0][:, 1], -2.5 * np.log10(table["psf_flux"])
    lone, pairs = (np.isfinite(ratio) & (magnitude < -1) & kind for kind in (gap > 4, gap < 2.2))
    like = cKDTree(magnitude[lone, None]).query(magnitude[pairs, None], 25)[1]
    return -2.5 * np.log10(
        np.median(ratio[pairs] / np.median(ratio[lone][like], axis=1))
    ), pairs.sum()


def main(folder):
    for side in (100, 300, 512, 0):
        image, corner = hubble.about(hubble.frame(folder), side)
        table = NeymanPearsonFinder(fwhm=2.5)(image)
        figures = hubble.score(folder, positions(table) + corner, np.array(table["psf_flux"]))
        print(f"| {side or 'whole'} | " + " | ".join(f"{k} {v:.2f}" for k, v in figures.items()))
    print("Close pairs are redder by {:.3f} mag ({} stars)".format(*pair_colours(folder)))


if __name__ == "__main__":
    main(Path(os.environ["ASTROPEAKS_DATA"]))
