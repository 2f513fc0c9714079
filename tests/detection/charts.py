"""Maps of the microwave sky in flat projections, with sources drawn by their angles on the sky."""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy import fft, ndimage

from astropeaks.simulation.sky import cmb_spectrum

FWHM, FREQUENCY, PIXEL = 1.4 * u.arcmin, 150 * u.GHz, 0.5 * u.arcmin
# The peak of 1 Jy, from dB/dT = 398.5 MJy/sr per K at 150 GHz.
MICROKELVINS_PER_JANSKY = 1 / (398.5 * 1.1331 * FWHM.to_value(u.rad) ** 2)


def plate_carree(south, north, columns):
    """The WCS and the shape of a strip about RA 0, as ACT's maps have them."""
    step, wcs = PIXEL.to_value(u.deg), WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-step, step]
    wcs.wcs.crpix = [columns / 2, 1 - south / step]
    return wcs, (round((north - south) / step), columns)


def grid(shape, spacing, rng):
    """Rows of x and y on a loose grid."""
    y, x = np.mgrid[spacing // 2 : shape[0] - 20 : spacing, spacing // 2 : shape[1] - 20 : spacing]
    return np.column_stack([x.ravel(), y.ravel()]) + rng.uniform(-8, 8, (x.size, 2))


def sources(wcs, shape, places, peaks, fwhm=FWHM, half=20):
    """Round Gaussians on the sky, read at the centres of the pixels."""
    offsets = np.arange(-half, half + 1)
    x, y = np.broadcast_arrays(
        np.rint(places[:, 0, None, None]).astype(int) + offsets,
        np.rint(places[:, 1, None, None]).astype(int) + offsets[:, None],
    )
    centres = wcs.pixel_to_world(*places.T)[:, None, None]
    radius = (centres.separation(wcs.pixel_to_world(x, y)) / fwhm).to_value(u.one)
    light = np.reshape(peaks, (-1, 1, 1)) * 2 ** (-4 * radius**2)
    inside = (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0]) & np.isfinite(light)
    image = np.zeros(shape)
    np.add.at(image, (y[inside], x[inside]), light[inside])
    return image


def cmb(wcs, shape, rng):
    """The CMB through the beam on a strip about RA 0, which is narrow enough to be laid flat."""
    step = PIXEL.to_value(u.rad)
    ell = 2 * np.pi * np.hypot(fft.fftfreq(shape[0], step)[:, None], fft.rfftfreq(shape[1], step))
    beam = np.exp(-0.5 * (ell * FWHM.to_value(u.rad) / 2.3548) ** 2)
    modes = fft.rfft2(rng.standard_normal(shape)) * np.sqrt(cmb_spectrum(ell)) * beam / step
    y, x = np.indices(shape, float)
    x = shape[1] / 2 + (x - shape[1] / 2) * cosines(wcs, shape)
    return ndimage.map_coordinates(fft.irfft2(modes, shape), [y, x], order=3, mode="nearest")


def cosines(wcs, shape):
    """cos δ of each row of a plate carrée map, as a column."""
    return np.cos(wcs.pixel_to_world(0, np.arange(shape[0])).dec.rad)[:, None]


def pixel_rms(wcs, shape, depth=10.0):
    """The noise of each pixel for an even depth in µK·arcmin."""
    return np.broadcast_to(depth / PIXEL.value / np.sqrt(cosines(wcs, shape)), shape)


def matched(wcs, places, found: SkyCoord):
    """The row nearest to each place, and whether it is within half a beam."""
    row, offset, _ = wcs.pixel_to_world(*places.T).match_to_catalog_sky(found)
    return row, offset < FWHM / 2
