"""Frames as real cameras make them: 512 pixels wide, with a hundred stars on a loose grid."""

import io

import numpy as np
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from PIL import Image

from astropeaks.simulation import add_sources
from tests.engine.experiments import distances, matched_noise, positions

SIZE = 512
Y, X = np.mgrid[:SIZE, :SIZE]


def loose_grid(rng, size=SIZE):
    line = np.arange(31, size - 30, 50)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    return points + rng.uniform(-10, 10, points.shape)


def stars(rng, noise, fwhm=3.0, snr=(10, 100), size=SIZE):
    """The light of stars whose S/N in white noise of this rms spans a range, and their places."""
    points = loose_grid(rng, size)
    peaks = rng.permutation(np.geomspace(*snr, len(points))) * noise * matched_noise(fwhm)
    return add_sources(np.zeros((size, size)), *points.T, peaks, fwhm), points


def moffat(x, y, fwhm, beta=2.5):
    return (1 + (2 ** (1 / beta) - 1) * 4 * ((X - x) ** 2 + (Y - y) ** 2) / fwhm**2) ** -beta


def along_and_across(x, y, angle, to=(X, Y)):
    """Offsets from a point, along a line at an angle in degrees and across it."""
    turned = (to[0] - x + 1j * (to[1] - y)) * np.exp(-1j * np.radians(angle))
    return turned.real, turned.imag


def ridge(across, fwhm):
    return 2 ** (-4 * (across / fwhm) ** 2)


def spikes(x, y, angle, fwhm, length):
    """Four spikes of unit height, which fade over a length."""
    arms = (along_and_across(x, y, angle + turn) for turn in (0, 90))
    return sum(ridge(across, fwhm) * np.exp(-np.abs(along) / length) for along, across in arms)


def bled(image, well):
    """Spill the charge above a full well up and down its column."""
    image = image.astype(float)
    for x in np.flatnonzero(image.max(axis=0) > well):
        column, middle = image[:, x], int(image[:, x].argmax())
        excess = np.maximum(column - well, 0).sum()
        np.minimum(column, well, out=column)
        for side in (column[middle:], column[middle::-1]):
            room = well - side
            side += np.clip(excess / 2 - (np.cumsum(room) - room), 0, room)
    return image


def tracks(rng, count, heights):
    """The charge of cosmic rays 2 to 10 pixels long."""
    charge = np.zeros((SIZE, SIZE))
    for _ in range(count):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(2, 11))
        y, x = rng.uniform(11, SIZE - 12, (2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
        charge[np.rint(y).astype(int), np.rint(x).astype(int)] = rng.uniform(*heights)
    return charge


def nebula(height, angle, lane=40.0, radius=200.0):
    """A round glow, and the distance from the middle of the dark lane that crosses it."""
    across = along_and_across(256, 256, angle)[1]
    glow = height * np.exp(-0.5 * ((X - 256) ** 2 + (Y - 256) ** 2) / radius**2)
    return glow * (1 - np.exp(-0.5 * (across / lane) ** 2))


def mosaic(light, gains):
    """Light as a camera sees it through filters with these 2 by 2 gains."""
    y, x = np.indices(light.shape) % 2
    return light * np.reshape(gains, (2, 2))[y, x]


def eight_bits(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(eight_bits(image)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def fpacked(image, levels, dither):
    """An image after tile compression that keeps so many levels to a sigma."""
    file = io.BytesIO()
    method = 1 if dither else -1
    plane = fits.CompImageHDU(
        image.astype("f4"), quantize_level=levels, quantize_method=method, dither_seed=1
    )
    plane.writeto(file)
    return fits.getdata(io.BytesIO(file.getvalue()))


def recipe(image):
    """The image and the threshold that photutils' tutorial gives a finder."""
    _, median, rms = sigma_clipped_stats(image, sigma=3.0)
    return image - median, 5 * rms


def tally(table, points, within=2.0):
    """How many of the stars have a row, and how many rows have no star."""
    rows = positions(table)
    if not len(rows):
        return 0, 0
    return int(np.sum(distances(points, rows) < within)), int(
        np.sum(distances(rows, points) >= within)
    )
