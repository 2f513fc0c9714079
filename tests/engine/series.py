"""A night of raw frames from a small telescope: its bright stars and their light curves."""

from functools import cache

import numpy as np
from astropy.io import fits
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture, aperture_photometry
from scipy import ndimage
from scipy.spatial import cKDTree

from tests.engine.experiments import positions

RADII = (2.5, 3, 4, 5)


@cache
def frames(folder):
    """Each frame by the time in its name."""
    paths = sorted((folder / "series").glob("*.gz"))
    return {path.name[-14:-8]: fits.getdata(path).astype(float) for path in paths}


def bright_stars(image, count=50):
    """The brightest lone maxima that are neither saturated nor single pixels, by a plain filter."""
    smooth = ndimage.median_filter(image, 3) + ndimage.gaussian_filter(image, 1) / 100
    tops = np.argwhere(smooth == ndimage.maximum_filter(smooth, 21))
    tops = tops[np.all((tops > 15) & (tops < np.array(image.shape) - 16), axis=1)]
    tops = tops[ndimage.maximum_filter(image, 5)[tuple(tops.T)] < 3300]
    return tops[np.argsort(-smooth[tuple(tops.T)])[:count], ::-1].astype(float)


def followed(stars, table):
    """Where some stars are in another frame, from its catalogue's brightest rows."""
    rows = positions(table[np.argsort(-table["psf_flux"])[:150]])
    offsets = (rows[:, None] - stars).reshape(-1, 2)
    shift = offsets[cKDTree(offsets).query_ball_point(offsets, 1.5, return_length=True).argmax()]
    distance, row = cKDTree(rows).query(stars + shift)
    terms = np.column_stack([stars, np.ones(len(stars))])
    return terms @ np.linalg.lstsq(terms[distance < 2], rows[row[distance < 2]])[0]


def light_curves(finder, images):
    """The scatter of 25 bright stars by `measure`, its stated error, and that in each aperture."""
    stars, curves = bright_stars(images[len(images) // 2], 60), []
    stars = stars[np.all((stars > [110, 70]) & (stars < [540, 430]), axis=1)][:25]
    for image in images:
        places = followed(stars, finder(image))
        table, sky = (
            finder.measure(image, places),
            ApertureStats(image, CircularAnnulus(places, 9, 14)).median,
        )
        sums = (
            aperture_photometry(image, CircularAperture(places, r))["aperture_sum"]
            - np.pi * r**2 * sky
            for r in RADII
        )
        curves.append([table["psf_flux_err"] / table["psf_flux"], table["psf_flux"], *sums])
    errors, *fluxes = np.moveaxis(np.array(curves), 1, 0)
    fluxes = fluxes / np.median(fluxes, axis=1, keepdims=True)
    scatter = np.median(np.std(fluxes / np.median(fluxes, axis=2, keepdims=True), axis=1), axis=1)
    return scatter[0], np.median(errors), scatter[1:]
