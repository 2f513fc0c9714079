"""Simulated experiments, which the tests run small and the benchmarks large."""

import warnings

import numpy as np
from photutils.utils import NoDetectionsWarning
from scipy.spatial import cKDTree

from astropeaks import NeymanPearsonFinder
from astropeaks.simulation import add_sources, gaussian_field


def _step(shape, fwhm, rng):
    noise = rng.normal(size=shape)
    noise[:, rng.integers(0.4 * shape[1], 0.6 * shape[1]) :] *= 2
    return noise


def _field(spectrum):
    def draw(shape, fwhm, rng):
        # Cut from a larger field, so that opposite edges do not join.
        larger = (shape[0] + 128, shape[1] + 128)
        return gaussian_field(larger, lambda q: spectrum(q, fwhm), rng=rng)[: shape[0], : shape[1]]

    return draw


# The red parts equal the white one at the wavenumber 1/σ of the source.
BACKGROUNDS = {
    "white": lambda shape, fwhm, rng: rng.normal(size=shape),
    "white + q⁻²": _field(lambda q, fwhm: 1 + (q * fwhm / 2.355) ** -2),
    "white + q⁻³": _field(lambda q, fwhm: 1 + (q * fwhm / 2.355) ** -3),
    "smoothed": _field(lambda q, fwhm: np.exp(-((q * fwhm / 5) ** 2))),
    "rms step": _step,
}
PHOTONS = {
    f"Poisson, mean {mean}": lambda shape, fwhm, rng, mean=mean: rng.poisson(mean, shape)
    for mean in (100, 10, 1)
}


def positions(table):
    if table is None:
        return np.zeros((0, 2))
    return np.column_stack([table["x_centroid"], table["y_centroid"]])


def search(finder, image, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NoDetectionsWarning)
        return finder(image, **options)


def distances(points, to):
    """From each point to the nearest of the others."""
    return cKDTree(to).query(points)[0]


def star_grid(size, spacing, rng):
    """Positions on a grid, each at a random fraction of a pixel."""
    line = np.arange(spacing, size - spacing + 1, spacing)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return points + rng.uniform(-0.5, 0.5, points.shape)


def matched_noise(fwhm):
    """The error of an amplitude in unit white noise, for the ideal matched filter."""
    return 1 / (np.sqrt(np.pi) * fwhm / 2.3548)


def star_field(size, fwhm, snr, rng, spacing=None):
    """Stars of one ideal S/N in unit white noise, and their positions."""
    points = star_grid(size, spacing or int(10 * fwhm), rng)
    noise = rng.normal(size=(size, size))
    return add_sources(noise, *points.T, snr * matched_noise(fwhm), fwhm), points


def false_count(background, fwhm, size, n_spurious, images, rng, **options):
    finder = NeymanPearsonFinder(fwhm=fwhm, n_spurious=n_spurious, **options)
    draw = (BACKGROUNDS | PHOTONS)[background]
    return sum(len(positions(search(finder, draw((size, size), fwhm, rng)))) for _ in range(images))


def found_share(finder, size, fwhm, snr, rng, spacing=None):
    """The share of stars with a row within one FWHM, and the number of stars."""
    image, points = star_field(size, fwhm, snr, rng, spacing)
    return np.mean(distances(points, positions(search(finder, image))) < fwhm), len(points)


def false_share(size, fwhm, rate, rng):
    """The false and all rows under `fdr`, among stars of S/N 2 to 10."""
    points = star_grid(size, int(12 * fwhm), rng)
    amplitudes = rng.uniform(2, 10, len(points)) * matched_noise(fwhm)
    image = add_sources(rng.normal(size=(size, size)), *points.T, amplitudes, fwhm)
    rows = positions(NeymanPearsonFinder(fwhm=fwhm, fdr=rate)(image))
    return np.count_nonzero(distances(rows, points) > fwhm), len(rows)


def precision(size, fwhm, snr, rng):
    """Scatters over the Cramér-Rao bound and over the stated errors, and the amplitude's bias."""
    image, points = star_field(size, fwhm, snr, rng)
    table = NeymanPearsonFinder(fwhm=fwhm)(image)
    rows = table[cKDTree(positions(table)).query(points)[1]]
    offsets = positions(rows) - points
    amplitude = snr * matched_noise(fwhm)
    return {
        "stars": len(points),
        "centroid": offsets.std() / (np.sqrt(2) * fwhm / 2.3548 / snr),
        "centroid_error": offsets.std() / np.mean(rows["x_centroid_err"]),
        "bias": np.mean(rows["amplitude"]) / amplitude - 1,
        "amplitude_error": np.std(rows["amplitude"]) / np.mean(rows["amplitude_err"]),
    }
