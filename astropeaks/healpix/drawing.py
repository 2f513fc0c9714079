"""Draw sources on the pixels of a HEALPix map, and take them out of it."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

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
# A narrow source is moved so many times, by slopes that are taken over this share of its FWHM.
_MOVES, _STEP = 4, 0.1
# Each term of that fit counts as far as it exceeds this many of its errors.
_SIGNIFICANT = 3.0
# Below this S/N a misfit would have to be a fifth of the source to be significant.
_LEAST_REFITTED = 15.0


def draw_sources(
    values: NDArray, sky: Sky, instrument: Instrument, centres: Floats, fluxes: Floats
) -> None:
    """Add sources to values on a map's pixels. Fluxes are in the map's unit times steradians."""
    if _is_narrow(instrument, sky.nside):
        for centre, flux in zip(centres, fluxes, strict=True):
            pixels, which = np.unique(_pixels_under(sky, instrument, centre), return_inverse=True)
            values[pixels] += (
                flux * np.bincount(which, _spiral(instrument)[1]) / pixel_size(sky.nside) ** 2
            )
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


def _is_narrow(instrument: Instrument, nside: int) -> bool:
    return instrument.pixel_window and _spiral(instrument)[2] < _NARROW_BEAM * pixel_size(nside)


@lru_cache(maxsize=4)
def _spiral(instrument: Instrument) -> tuple[Floats, Floats, float]:
    """Return points on a sunflower spiral over the beam, their shares of the flux, and the FWHM."""
    shape, turn = instrument.beam.shape, np.arange(8192) + 0.5
    radii = np.linspace(0, 2 * shape.fwhm, 256)
    radius, angle = radii[-1] * turn / turn.size, turn * np.pi * (3 - math.sqrt(5))
    shares = radius * np.interp(radius, radii, shape.at(radii))
    offsets = np.column_stack([-radius * np.cos(angle), radius * np.sin(angle)])
    return offsets, shares / shares.sum(), shape.fwhm


def _pixels_under(sky: Sky, instrument: Instrument, centre: Floats) -> NDArray:
    return pixel_at(sky.nside, centre + _spiral(instrument)[0] @ compass(centre), sky.nest)


def _shares(sky: Sky, instrument: Instrument, centre: Floats, pixels: NDArray) -> Floats:
    """Return a narrow source of unit flux in some rising pixels, which hold all of it."""
    which = np.searchsorted(pixels, _pixels_under(sky, instrument, centre))
    return (
        np.bincount(which, _spiral(instrument)[1], len(pixels) + 1)[:-1]
        / pixel_size(sky.nside) ** 2
    )


def without_sources(
    sky: Sky, instrument: Instrument, centres: Floats, fluxes: Floats, errors: Floats
) -> NDArray:
    """Return a copy of a map without some sources, NaN where it has no value.

    Fluxes and their errors are in the map's unit times steradians. A bright source is fitted again
    in the map's own pixels, since a twentieth of a pixel in its position would leave a dipole.
    """
    values, known = sky.copied(), np.isfinite(fluxes)
    centres, fluxes, errors = centres[known], fluxes[known], errors[known]
    draw_sources(values, sky, instrument, centres, -fluxes)
    profile, beam = _tabulated(instrument.recorded), _tabulated(instrument.beam.shape)
    fwhm, size = instrument.recorded.fwhm, pixel_size(sky.nside)
    reach = max(_FITTED_FWHM * fwhm, _FITTED_PIXELS * size)
    for n in _refitted(centres, fluxes, errors, reach).tolist():
        centre, flux = centres[n : n + 1], fluxes[n : n + 1]
        pixels = np.sort(healpy().query_disc(sky.nside, centre[0], reach, nest=sky.nest))
        x, y = compass(centre[0]) @ pixel_vectors(sky.nside, pixels, sky.nest).T / fwhm
        fit, source = (
            _Stamp(pixels, ~np.isnan(sky.take(pixels)[0]), x, y),
            np.interp(np.hypot(x, y) * fwhm, *profile),
        )
        if not fit.is_enough:
            continue
        shapes = source * np.array([np.ones(x.size), x, y, x * x + y * y, x * x - y * y, x * y])
        if _is_narrow(instrument, sky.nside):
            _recentre(values, sky, instrument, fit, centre, flux)
        elif instrument.pixel_window and fwhm < _SHAPED_PIXELS * size:
            shapes = np.vstack(
                [shapes, _true_average(sky, beam, centre[0], pixels, reach) - source]
            )
        values[pixels] -= fit.significant(values, shapes, errors[n]) @ shapes
    return values


def _refitted(centres: Floats, fluxes: Floats, errors: Floats, reach: float) -> NDArray:
    """Return the bright sources and their neighbours, brightest first.

    A neighbour's flux has taken up some of the bright source's misfit, or is nothing else.
    """
    bright = abs(fluxes) > _LEAST_REFITTED * errors
    order = np.argsort(-abs(fluxes))
    return order[cKDTree(centres[bright]).query(centres[order])[0] < 2 * reach]


def _recentre(
    values: NDArray, sky: Sky, instrument: Instrument, fit: "_Stamp", centre: Floats, flux: Floats
) -> None:
    """Move a subtracted source to its best place, which coarse pixels make a nonlinear problem.

    The catalogue has only guessed at the source's place in its pixel, so every change counts.
    """
    step = _STEP * _spiral(instrument)[2]
    for _ in range(_MOVES):
        axes = compass(centre[0])
        here, east, north = (
            _shares(sky, instrument, c, fit.pixels) for c in (centre[0], *(centre + step * axes))
        )
        change = fit.significant(values, np.array([here, east - here, north - here]), 0.0)
        move = np.clip(change[1:] / flux, -3, 3) * step @ axes
        centre, before, flux = centre + move, flux * here, flux + change[0]
        values[fit.pixels] += before - flux * _shares(sky, instrument, centre[0], fit.pixels)


def _true_average(
    sky: Sky, beam: tuple[Floats, Floats], centre: Floats, pixels: NDArray, reach: float
) -> Floats:
    """Return a tabulated beam averaged over some pixels, each in its own shape."""
    nside = _SUBPIXELS * sky.nside
    fine = healpy().query_disc(nside, centre, reach + 2 * pixel_size(sky.nside))
    vectors = pixel_vectors(nside, fine, False)
    parents = pixel_at(sky.nside, vectors, sky.nest)
    kept = np.isin(parents, pixels)
    values = np.interp(np.linalg.norm(vectors[kept] - centre, axis=1), *beam, right=0.0)
    which = np.searchsorted(pixels, parents[kept])
    return np.bincount(which, values, len(pixels)) / _SUBPIXELS**2


class _Stamp:
    """The pixels about a bright source, which of them are unmasked, and their offsets in FWHM."""

    def __init__(self, pixels: NDArray, used: NDArray, x: Floats, y: Floats) -> None:
        degrees = [(i, j) for i in range(_SKY_DEGREE + 1) for j in range(_SKY_DEGREE + 1 - i)]
        self.pixels, self._used, self._smooth = (
            pixels,
            used,
            np.array([x**i * y**j for i, j in degrees]),
        )
        self.is_enough = np.count_nonzero(used) > 2 * len(degrees)

    def significant(self, values: NDArray, shapes: Floats, error: float) -> Floats:
        """Return the significant multiples of some shapes; that of the first has this `error`."""
        # The shapes are made independent of the sky and of each other, so each is judged alone.
        axes, mixing = np.linalg.qr(np.r_[self._smooth, shapes][:, self._used].T)
        axes, mixing = axes[:, -len(shapes) :], mixing[-len(shapes) :, -len(shapes) :]
        seen, noise = (
            values[self.pixels[self._used]] @ axes,
            _SIGNIFICANT * error * abs(mixing[0, 0]),
        )
        seen *= 1 - (noise / np.maximum(abs(seen), noise + 1e-300)) ** 2
        return np.linalg.lstsq(mixing, seen, rcond=1e-4)[0]
