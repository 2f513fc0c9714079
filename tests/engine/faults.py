"""A plain field of 64 stars, and the faults that cameras and skies put on it."""

import numpy as np
from scipy import ndimage

from astropeaks.simulation import add_sources

SIZE = 384
Y, X = np.mgrid[:SIZE, :SIZE]


def field(rng, fwhm=3.0, peak=10.0):
    """The light of stars on a loose grid, and their places."""
    line = np.linspace(31, SIZE - 31, 8)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    points = points + rng.uniform(-10, 10, points.shape)
    return add_sources(np.zeros((SIZE, SIZE)), *points.T, peak, fwhm), points


def noise(rng):
    return rng.normal(size=(SIZE, SIZE))


def turned(x, y, angle):
    return (X - x + 1j * (Y - y)) * np.exp(-1j * np.radians(angle))


def amplifiers(level, x=192, y=192, angle=0):
    place = turned(x - 0.5, y - 0.5, angle)
    return level * np.array([0, 1, 0.6, -0.5])[(place.real > 0) + 2 * (place.imag > 0)]


def step(level, x=180, angle=0):
    return level * (turned(x - 0.5, 192, angle).real > 0)


def ghost(level, x=200, y=180, angle=0, radii=(28, 70)):
    """The image of a pupil: a flat ring with four vanes."""
    place = turned(x, y, angle)
    ring = (abs(place) > radii[0]) & (abs(place) < radii[1])
    return level * (ring & (np.minimum(abs(place.real), abs(place.imag)) > 2))


def clouds(rng, width=50, share=1 / 3):
    """Where flat clouds about so wide cover the field."""
    smooth = ndimage.gaussian_filter(noise(rng), width / 4, mode="wrap")
    return smooth > np.quantile(smooth, 1 - share)


def dashes(rng, count=150, length=5, angle=30, charges=(60, 600)):
    """Hot pixels, as the stack of frames that drift draws them out."""
    image, steps = np.zeros((SIZE, SIZE)), np.linspace(-0.5, 0.5, 4 * length) * (length - 1)
    for charge in np.geomspace(*charges, count):
        x, y = rng.uniform(10, SIZE - 11, 2)
        along = x + 1j * y + steps * np.exp(1j * np.radians(angle))
        (u, i), (v, j) = np.modf(along.real), np.modf(along.imag)
        for row, column, share in (
            (0, 0, (1 - u) * (1 - v)),
            (0, 1, u * (1 - v)),
            (1, 0, (1 - u) * v),
            (1, 1, u * v),
        ):
            np.add.at(
                image, (j.astype(int) + row, i.astype(int) + column), share * charge / len(steps)
            )
    return image


def scan_noise(radius=185, rise=30, scale=3):
    """The rms of a map whose coverage fades at its rim, and NaN beyond that."""
    distance = abs(turned(191.5, 191.5, 0)) - radius
    return np.where(distance < 0, 1 + (rise - 1) * np.exp(np.minimum(distance, 0) / scale), np.nan)


def seamed(rng, widths, size=640, seam=0.5, axis=0, flux=1000.0):
    """A mosaic of 196 stars whose FWHM jumps at a seam; their places, and which are beyond it."""
    line = np.linspace(28, size - 28, 14)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    points = points + rng.uniform(-8, 8, points.shape)
    beyond, image = points[:, axis] > seam * size, rng.normal(size=(size, size))
    for fwhm, side in zip(widths, (~beyond, beyond), strict=True):
        image = add_sources(image, *points[side].T, flux / (1.1331 * fwhm**2), fwhm)
    return image, points, beyond
