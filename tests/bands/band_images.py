"""Flat images in several bands, drawn without the package."""

import numpy as np
from scipy.signal import fftconvolve
from scipy.spatial import cKDTree


def lattice(side, spacing, seed=0):
    """Rows of x and y, about `spacing` apart."""
    line = np.arange(spacing / 2 + 2, side - spacing / 2, spacing)
    places = np.reshape(np.meshgrid(line, line), (2, -1)).T
    return places + np.random.default_rng(seed).uniform(-1.5, 1.5, places.shape)


def stars(shape, places, fluxes, fwhm):
    sigma = fwhm / np.sqrt(8 * np.log(2))
    along_y, along_x = (
        np.exp(-0.5 * ((np.arange(side) - centres[:, None]) / sigma) ** 2)
        for side, centres in zip(shape, places.T[::-1], strict=True)
    )
    return (along_y.T * fluxes) @ along_x / (2 * np.pi * sigma**2)


def beta_shape(core):
    """A β = 1 model of unit flux, cut at ten core radii."""
    half = int(np.ceil(10 * core))
    fine = (np.arange(3 * (2 * half + 1)) - 3 * half - 1) / 3
    radius = np.hypot(fine[:, None], fine) / core
    shape = ((radius <= 10) / (1 + radius**2)).reshape(2 * half + 1, 3, -1, 3).sum(axis=(1, 3))
    return shape / shape.sum()


def clusters(shape, places, fluxes, fwhm, core):
    return fftconvolve(stars(shape, places, fluxes, fwhm), beta_shape(core), "same")


def flux_error(fwhm, rms=1.0, core=None):
    """Of the matched filter in white noise."""
    side = 2 * int(3 * fwhm + 10 * (core or 0)) + 1
    one = (side, side), np.array([[side // 2] * 2], float), 1.0, fwhm
    return rms / np.linalg.norm(clusters(*one, core) if core else stars(*one))


def noise(count, side, seed):
    return np.random.default_rng(seed).standard_normal((count, side, side))


def nearest(table, places, radius):
    """The rows nearest to some places, and which of them lie within a radius."""
    distance, row = cKDTree(np.c_[table["x_centroid"], table["y_centroid"]]).query(places)
    return table[row], distance < radius
