"""SDSS's g and r frames of M2 on one grid, with stars put into both."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy import ndimage
from scipy.spatial import cKDTree

from astropeaks import Band, MultiBandFinder, NeymanPearsonFinder
from tests.bands.band_images import lattice


def on_one_grid(folder, box=np.s_[30:-30, 30:-30]):
    """The frames in nanomaggies; g is moved on to r's pixels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frames = [
            fits.getdata(folder / f"exposures/m2/frame-{band}-002583-2-0136.fits.bz2", header=True)
            for band in "gr"
        ]
        g_wcs, r_wcs = (WCS(header) for _, header in frames)
    g, r = (data.astype(float) for data, _ in frames)
    y, x = (axis[box] for axis in np.indices(r.shape))
    x, y = g_wcs.wcs_world2pix(*r_wcs.wcs_pix2world(x, y, 0), 0)
    return ndimage.map_coordinates(g, [y, x], order=5, mode="nearest"), r[box]


def with_stars(image, psf, places, fluxes):
    image = image.copy()
    for (x, y), flux in zip(places, fluxes, strict=True):
        box = np.s_[int(y) - 10 : int(y) + 11, int(x) - 10 : int(x) + 11]
        rows, columns = np.mgrid[box]
        image[box] += psf.evaluate(columns, rows, flux, x, y)
    return image


def recovered(table, places, radius=1.5):
    return cKDTree(np.c_[table["x_centroid"], table["y_centroid"]]).query(places)[0] < radius


def found_in_each(folder, box):
    """How many stars of about S/N 4.5 in each band are found in g, in r and in both."""
    frames = on_one_grid(folder, box)
    places = lattice(min(frames[0].shape), 28)
    seen = [NeymanPearsonFinder(fwhm=2.8).inspect(frame) for frame in frames]
    # The S/N is that of the open sky, and a place that has a star already would prove nothing.
    fluxes = [4.5 * np.percentile(one.catalog()["psf_flux_err"], 3) for one in seen]
    places = places[~np.any([recovered(one.catalog(), places, 3) for one in seen], axis=0)]
    g, r = (
        with_stars(frame, one.psf, places, np.full(len(places), flux))
        for frame, one, flux in zip(frames, seen, fluxes, strict=True)
    )
    tables = {
        "g": NeymanPearsonFinder(fwhm=2.8)(g),
        "r": NeymanPearsonFinder(fwhm=2.8)(r),
        "both": MultiBandFinder(sed=fluxes)([Band(g, 2.8), Band(r, 2.8)]),
    }
    counts = {name: int(recovered(table, places).sum()) for name, table in tables.items()}
    return counts | {"put in": len(places)}
