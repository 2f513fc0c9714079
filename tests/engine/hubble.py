"""SDSS's frame of M2 where Hubble has resolved it, scored as Liu, McAuliffe and Regier score it.

A row and a star match within half a pixel on each axis and half a magnitude. Stars count from
1,000 electrons. A row is real if any star is within 0.75 pixels and half a magnitude.
"""

from functools import cache

import numpy as np
from astropy.io import fits
from scipy.spatial import cKDTree

LOW, HIGH, FAINTEST = np.array([315, 635]), np.array([405, 725]), 22.32


@cache
def frame(folder, band="r"):
    return fits.getdata(folder / "exposures" / "m2" / f"frame-{band}-002583-2-0136.fits.bz2")


def about(image, side):
    """A square about the scored area, or the whole frame, and its corner."""
    corner = np.array([360, 680]) - side // 2 if side else np.zeros(2, int)
    return image[corner[1] :, corner[0] :][: side or None, : side or None], corner


def score(folder, places, flux):
    stars = np.loadtxt(folder / "exposures" / "m2" / "hubble.csv", delimiter=",", skiprows=1)
    is_scored, kept = (np.all((xy > LOW) & (xy < HIGH), axis=1) for xy in (stars[:, :2], places))
    kept &= flux > 0
    rows, truth = (
        np.column_stack([xy, 22.5 - 2.5 * np.log10(f)])
        for xy, f in ((places[kept], flux[kept]), (stars[:, :2], stars[:, 2]))
    )
    # The bright stars give the offsets between the two catalogues.
    bright = truth[is_scored & (truth[:, 2] < 19.5)]
    distance, nearest = cKDTree(rows[:, :2]).query(bright[:, :2])
    off = np.abs(rows[:, None] - np.median((rows[nearest] - bright)[distance < 1], axis=0) - truth)
    matches = (off.max(axis=2) < 0.5)[:, is_scored & (truth[:, 2] < FAINTEST)]
    recall, precision = matches.any(axis=0).mean(), matches.any(axis=1).mean()
    real = ((np.hypot(off[..., 0], off[..., 1]) < 0.75) & (off[..., 2] < 0.5)).any(axis=1).mean()
    return {
        "recall": recall,
        "precision": precision,
        "F1": 2 / (1 / recall + 1 / precision),
        "real": real,
    }
