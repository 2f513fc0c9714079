"""Draw sources on the pixels of a HEALPix map, and take them out of it."""

import math

import numpy as np
from numpy.typing import NDArray

from astropeaks.healpix.geometry.pixels import healpy, pixel_at, pixel_vectors
from astropeaks.healpix.geometry.plane import Floats, compass
from astropeaks.healpix.geometry.rings import pixel_size
from astropeaks.healpix.instrument.beams import Shape
from astropeaks.healpix.instrument.identify import Instrument
from astropeaks.healpix.maps.sky import Sky

# A source is drawn out to where it is this faint, and no farther than this many FWHM.
_FAINTEST, _FARTHEST = 1e-6, 8.0
# A beam under this many pixels wide is summed over the true pixels: their mean window is too rough.
_NARROW_BEAM = 1.5

# What a source leaves is fitted within this many FWHM, or pixels, on a polynomial of this degree
# that takes up the diffuse sky.
_FITTED_FWHM, _FITTED_PIXELS, _SKY_DEGREE = 2.5, 4.0, 4
# Under this many pixels to a beam, their own shapes are a term too, summed over so many squared.
_SHAPED_PIXELS, _SUBPIXELS = 5.0, 4
# Each term of that fit counts as far as it exceeds this many of its errors.
_SIGNIFICANT = 3.0
# Below this S/N a misfit would have to be a fifth of the source to be significant.
_LEAST_REFITTED = 15.0


def draw_sources(
    values: NDArray, sky: Sky, instrument: Instrument, centres: Floats, fluxes: Floats
) -> None:
    """Add sources to values on a map's pixels. Fluxes are in the map's unit times steradians."""
    shape, size = instrument.beam.shape, pixel_size(sky.nside)
    if instrument.pixel_window and shape.fwhm < _NARROW_BEAM * size:
        _draw_narrow(values, sky, instrument, centres, fluxes)
        return
    radii, profile = _tabulated(instrument.recorded)
    reach = radii[np.flatnonzero(abs(profile) > _FAINTEST * profile[0])[-1]]
    for centre, flux in zip(centres, fluxes, strict=True):
        pixels = healpy().query_disc(sky.nside, centre, reach, nest=sky.nest)
        chords = np.linalg.norm(pixel_vectors(sky.nside, pixels, sky.nest) - centre, axis=-1)
        values[pixels] += flux * np.interp(2 * np.arcsin(np.minimum(chords / 2, 1)), radii, profile)


def _tabulated(shape: Shape) -> tuple[Floats, Floats]:
    radii = np.linspace(0, min(_FARTHEST * shape.fwhm, np.pi), 2048)
    return radii, shape.at(radii)


def _draw_narrow(
    values: NDArray, sky: Sky, instrument: Instrument, centres: Floats, fluxes: Floats
) -> None:
    """Share the flux among the pixels, through points on a sunflower spiral over the beam."""
    shape, turn = instrument.beam.shape, np.arange(8192) + 0.5
    radii = np.linspace(0, 2 * shape.fwhm, 256)
    radius, angle = radii[-1] * turn / turn.size, turn * np.pi * (3 - math.sqrt(5))
    shares = radius * np.interp(radius, radii, shape.at(radii))
    shares /= shares.sum() * pixel_size(sky.nside) ** 2
    offsets = np.column_stack([-radius * np.cos(angle), radius * np.sin(angle)])
    for centre, flux in zip(centres, fluxes, strict=True):
        held = pixel_at(sky.nside, centre + offsets @ compass(centre), sky.nest)
        pixels, which = np.unique(held, return_inverse=True)
        values[pixels] += flux * np.bincount(which, shares)


def without_sources(
    sky: Sky, instrument: Instrument, centres: Floats, fluxes: Floats, errors: Floats
) -> NDArray:
    """Return a copy of a map without some sources, NaN where it has no value.

    Fluxes and their errors are in the map's unit times steradians. A bright source is fitted again
    in the map's own pixels, since a twentieth of a pixel in its position would leave a dipole.
    """
    values, known = sky.copied(), np.isfinite(fluxes)
    draw_sources(values, sky, instrument, centres[known], -fluxes[known])
    profile, beam = _tabulated(instrument.recorded), _tabulated(instrument.beam.shape)
    fwhm = instrument.recorded.fwhm
    reach = max(_FITTED_FWHM * fwhm, _FITTED_PIXELS * pixel_size(sky.nside))
    bright = np.flatnonzero(abs(fluxes) > _LEAST_REFITTED * errors)
    for n in bright[np.argsort(-abs(fluxes[bright]))]:
        pixels = healpy().query_disc(sky.nside, centres[n], reach, nest=sky.nest)
        x, y = compass(centres[n]) @ pixel_vectors(sky.nside, pixels, sky.nest).T / fwhm
        source, used = np.interp(np.hypot(x, y) * fwhm, *profile), ~np.isnan(sky.take(pixels)[0])
        left = np.where(used, values[pixels], np.nan)
        shapes = source * np.array([np.ones(x.size), x, y, x * x + y * y, x * x - y * y, x * y])
        if instrument.pixel_window and fwhm < _SHAPED_PIXELS * pixel_size(sky.nside):
            shapes = np.vstack(
                [shapes, _true_average(sky, beam, centres[n], pixels, reach) - source]
            )
        values[pixels] -= _misfit(left, shapes, x, y, errors[n])
    return values


def _true_average(
    sky: Sky, beam: tuple[Floats, Floats], centre: Floats, pixels: NDArray, reach: float
) -> Floats:
    """Return a tabulated beam averaged over some pixels, each in its own shape."""
    nside = _SUBPIXELS * sky.nside
    fine = healpy().query_disc(nside, centre, reach + 2 * pixel_size(sky.nside))
    vectors, order = pixel_vectors(nside, fine, False), np.argsort(pixels)
    parents = pixel_at(sky.nside, vectors, sky.nest)
    kept = np.isin(parents, pixels)
    values = np.interp(np.linalg.norm(vectors[kept] - centre, axis=1), *beam, right=0.0)
    which = order[np.searchsorted(pixels, parents[kept], sorter=order)]
    return np.bincount(which, values, len(pixels)) / _SUBPIXELS**2


def _misfit(left: NDArray, shapes: Floats, x: Floats, y: Floats, error: float) -> Floats | float:
    """Return the significant part of some shapes, the first a source whose flux has `error`."""
    degrees = [(i, j) for i in range(_SKY_DEGREE + 1) for j in range(_SKY_DEGREE + 1 - i)]
    smooth, used = np.array([x**i * y**j for i, j in degrees]), ~np.isnan(left)
    if np.count_nonzero(used) < 1.5 * (len(shapes) + len(smooth)):
        return 0.0
    # The shapes are made independent of the sky and of each other, so that each is judged alone.
    axes, mixing = np.linalg.qr(np.r_[smooth, shapes][:, used].T)
    axes, mixing = axes[:, len(smooth) :], mixing[len(smooth) :, len(smooth) :]
    seen, noise = left[used] @ axes, _SIGNIFICANT * error * abs(mixing[0, 0])
    seen *= 1 - (noise / np.maximum(abs(seen), noise + 1e-300)) ** 2
    return np.linalg.lstsq(mixing, seen, rcond=1e-4)[0] @ shapes
