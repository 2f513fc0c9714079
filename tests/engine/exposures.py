"""Unchanged real frames, each with the peaks that other exposures of its field show."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft, ndimage
from scipy.spatial import cKDTree

from tests.engine.observed import rms, without_sky


@dataclass
class Exposure:
    image: np.ndarray
    fwhm: float
    witness: np.ndarray  # the other exposures on its grid, without sky; NaN where there are none
    mask: np.ndarray | None = None
    crowded: bool = False

    def __post_init__(self):
        known = np.isfinite(self.witness)
        self.covered = ndimage.minimum_filter(known, 9, mode="constant")
        smooth = ndimage.gaussian_filter(np.nan_to_num(self.witness), 0.25 * self.fwhm)
        # The lower side of the distribution is the freer of stars.
        low, middle = np.percentile(smooth[known], [16, 50])
        top = (smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > middle + 3 * (middle - low))
        self.peaks = cKDTree(np.argwhere(top)[:, ::-1])

    def judge(self, rows):
        """Each row's weight, which is 0 outside the others' cover, and its share of being false.

        A false row escapes as often as a place beside it has a peak, so those that are caught count
        for more.
        """
        radius = max(0.75 * self.fwhm, 1.5)
        x, y = np.clip(np.rint(rows), 0, np.array(self.image.shape[::-1]) - 1).astype(int).T
        distance, peak = self.peaks.query(rows)
        order = np.argsort(distance)
        first = np.zeros(len(rows), bool)
        first[order[np.unique(peak[order], return_index=True)[1]]] = True
        turns = 4 * radius * np.exp(2j * np.pi * np.arange(24) / 24)
        beside = rows[:, None] + np.column_stack([turns.real, turns.imag])
        chance = np.minimum(np.mean(self.peaks.query(beside)[0] < radius, axis=1), 0.8)
        false = np.where(distance < radius, ~first, 1 / (1 - chance))
        return self.covered[y, x] * 1.0, self.covered[y, x] * false


def _read(paths):
    with warnings.catch_warnings(action="ignore"):
        return [(fits.getdata(p).astype(float), fits.getheader(p)) for p in sorted(paths)]


def _shifted_on_to(target, other):
    """Move a frame so that its stars fall on another's. The medians keep hot pixels out of it."""
    one, two = (ndimage.median_filter(without_sky(image), 3) for image in (target, other))
    match = fft.fftshift(fft.irfft2(fft.rfft2(one) * fft.rfft2(two).conj(), one.shape))
    top = np.unravel_index(match.argmax(), match.shape)
    shift = np.subtract(top, np.array(one.shape) // 2).astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, here, after = (match[*(top + k * step)] for k in (-1, 0, 1))
        shift[axis] += (after - before) / (4 * here - 2 * before - 2 * after)
    return ndimage.shift(without_sky(other), shift, cval=np.nan)


def exotic(folder):
    images = [image for image, _ in _read(folder.glob("HATP*"))]
    target = images.pop(len(images) // 2)
    moved = np.array([_shifted_on_to(target, image) for image in images])
    enough = np.isfinite(moved).sum(axis=0) >= 5
    return [Exposure(target, 2.0, np.where(enough, np.nanmedian(moved, 0), np.nan))]


def decam(folder):
    frames = _read(folder.glob("DEC-*"))
    levelled = np.array([without_sky(image) / rms(image) for image, _ in frames])
    return [
        Exposure(image, header["FWHM"], np.median(np.delete(levelled, n, 0), axis=0))
        for n, (image, header) in enumerate(frames)
    ]


def m2(folder):
    (g, g_header), (r, r_header) = _read(folder.glob("frame-[gr]-*"))
    with warnings.catch_warnings(action="ignore"):
        sky = WCS(g_header).wcs_pix2world(*np.indices(g.shape)[::-1], 0)
        x, y = WCS(r_header).wcs_world2pix(*sky, 0)
    witness = ndimage.map_coordinates(without_sky(r), [y, x], cval=np.nan)
    return [Exposure(g, 2.8, witness, crowded=True)]


def wfpc2(folder):
    (blue, _), (green, _) = _read(folder.glob("ubai*"))
    y, x = np.indices(green.shape)
    dark = (x < 50) | (y < 60)  # these pixels see no sky
    return [Exposure(green, 1.8, np.where(dark, np.nan, _shifted_on_to(green, blue)), dark)]


SETS = {load.__name__: load for load in (exotic, decam, m2, wfpc2)}


def load(folder, name):
    with warnings.catch_warnings(action="ignore"):
        return SETS[name](folder / "exposures" / name)


def _companions(rows, flux, distance):
    """The fainter of each close pair, which makes no peak of its own that could confirm it."""
    pairs = cKDTree(rows).query_pairs(distance, output_type="ndarray")
    return pairs[np.arange(len(pairs)), flux[pairs].argmin(axis=1)]


def tally(exposures, find):
    """The strength, weight and falseness of all rows; `find` gives places, strengths and fluxes."""
    parts = []
    for exposure in exposures:
        rows, strength, flux = find(exposure)
        skipped = _companions(rows, flux, 1.5 * exposure.fwhm) if exposure.crowded else []
        parts.append([np.delete(strength, skipped), *exposure.judge(np.delete(rows, skipped, 0))])
    return np.concatenate(parts, axis=1)


def real_and_share(strength, weight, false, least=-np.inf):
    rows, wrong = (part[strength >= least].sum() for part in (weight, false))
    return rows - wrong, 1 - wrong / max(rows, 1)


def most_at(purity, strength, weight, false):
    """The most real rows that a cut on the strength can give at a purity."""
    order = np.argsort(-strength)
    rows, wrong = np.cumsum(weight[order]), np.cumsum(false[order])
    return np.max(rows - wrong, where=wrong <= (1 - purity) * rows, initial=0)
