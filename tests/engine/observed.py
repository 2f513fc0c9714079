"""Real images, and how a catalogue of one is judged without a list of true sources."""

import warnings

import numpy as np
import sep
from astropy.convolution import Gaussian2DKernel
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from photutils.detection import DAOStarFinder
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from tests.engine.experiments import distances, positions

FWHM = {"spitzer_example_image": 1.8, "M6707HH": 2.1, "galaxies": 2.7}


def load(folder, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        image = fits.getdata(folder / "images" / f"{name}.fits").astype(float)
    # The peers and the judging need finite pixels.
    return np.where(np.isfinite(image), image, np.nanmedian(image))


def without_sky(image):
    return image - sep.Background(image, bw=32, bh=32).back()


def rms(image):
    return sigma_clipped_stats(without_sky(image)[::3, ::3])[2]


def maxima(image):
    """The 3σ maxima of an image that is lightly smoothed and has no sky."""
    smooth = ndimage.gaussian_filter(without_sky(image), 0.7)
    high = smooth > 3 * sigma_clipped_stats(smooth[::3, ::3])[2]
    return np.argwhere(high & (smooth == ndimage.maximum_filter(smooth, 3)))[:, ::-1]


def are_real(rows, truth, fwhm):
    """Which rows lie on a maximum, with one row to each."""
    distance, nearest = cKDTree(truth).query(rows)
    near = np.flatnonzero(distance <= max(0.75 * fwhm, 1.5))
    real = np.zeros(len(rows), bool)
    real[near[np.unique(nearest[near], return_index=True)[1]]] = True
    return real


def sep_rows(image, fwhm, sigmas=5):
    """Positions from sep with a Gaussian filter, cut at `sigmas` times the filtered noise."""
    background = sep.Background(image)
    kernel = Gaussian2DKernel(fwhm / 2.3548).array
    sep.set_extract_pixstack(image.size // 4)
    # With an array of errors, sep's matched filter takes its threshold as an S/N.
    error = np.broadcast_to(np.float32(background.globalrms), image.shape).copy()
    found = sep.extract(image - background, sigmas, err=error, filter_kernel=kernel, minarea=1)
    return np.column_stack([found["x"], found["y"]])


def degraded(image, seed):
    """The image with white noise of three times its rms added, and its new rms."""
    noise = rms(image)
    added = np.random.default_rng(seed).normal(0, 3 * noise, image.shape)
    return image + added, np.sqrt(10) * noise


def real_rows(image, fwhm, seed):
    """For each finder, its real rows and all its rows on the degraded image."""
    noisy, noise = degraded(image, seed)
    rows = {
        "astropeaks": positions(NeymanPearsonFinder(5 * noise, fwhm)(noisy)),
        "DAOStarFinder": positions(DAOStarFinder(5 * noise, fwhm)(without_sky(noisy))),
        "sep": sep_rows(noisy, fwhm),
    }
    truth = maxima(image)
    return {name: (are_real(xy, truth, fwhm).sum(), len(xy)) for name, xy in rows.items()}


def shared_rows(image, fwhm):
    """Count both finders' rows, and those of DAOStarFinder that we have too or take for hits.

    It puts its rows on the rim of a saturated star, often several, where we put one in the middle.
    So "same star" also counts a row that lies on the same unbroken top as one of ours.
    """
    threshold, level = 5 * rms(image), without_sky(image)
    theirs = positions(DAOStarFinder(threshold, fwhm)(level))
    inspection = NeymanPearsonFinder(threshold, fwhm).inspect(image)
    ours, lost = positions(inspection.catalog()), inspection.lost
    on_hits = distances(theirs, positions(lost[lost["rival"] == "hit"])) < 1
    distance, nearest = cKDTree(ours).query(theirs)
    same_place = distance <= max(0.75 * fwhm, 1.5)
    on_hits &= ~same_place  # a star under a hit keeps its row
    between = np.linspace(theirs, ours[nearest], 9)
    line = ndimage.map_coordinates(level, [between[..., 1], between[..., 0]], order=1)
    same_top = (distance <= 3 * fwhm) & (line.min(axis=0) > 0.75 * line.max(axis=0))
    same_star = same_place | (same_top & (line[0] > 4 * threshold) & ~on_hits)
    counts = {"same place": same_place.sum(), "same star": same_star.sum()}
    return {"theirs": np.sum(~on_hits), "on hits": on_hits.sum(), "ours": len(ours), **counts}
