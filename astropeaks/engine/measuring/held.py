"""Measure at given places: their positions are held, and their fluxes solved with all others'."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.filtering.template import places_of
from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.fitting.rounds import SOURCE_LEVEL
from astropeaks.engine.fitting.solver import HELD, Bar, Solver
from astropeaks.engine.flags import Flag
from astropeaks.engine.measuring.peaks import held_peaks, pieces_of
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.neighbours import pairs_within

# Places closer than this many pixels are one place that was given twice.
_SAME_PLACE = 0.01

# A fitted source within this many FWHM of a place is the one that is meant.
_SAME_SOURCE = 0.55

# A group of held sources and free ones has settled after so many calls of the solver.
_PASSES = 4


def measure_held(fit: Fit, places: NDArray) -> NDArray:
    """Return a PEAK for each place x + iy of the padded arrays, with NaN where none can be had."""
    first = np.arange(len(places))
    one, other, _ = pairs_within(places + 1e-9, _SAME_PLACE, places)
    np.minimum.at(first, one, other)
    while not np.array_equal(first[first], first):
        first = first[first]
    distinct, rows = np.unique(first, return_inverse=True)
    on_top = _hold(fit, places[distinct])
    peaks = held_peaks(fit, len(distinct))
    peaks["flags"][on_top] |= Flag.SATURATED
    peaks = peaks.take(rows)
    peaks["flags"][np.bincount(rows)[rows] > 1] |= Flag.DUPLICATE
    return peaks


def _hold(fit: Fit, places: NDArray) -> NDArray:
    """Put sources at the places, first in the fit's list; say which stand on saturated stars."""
    reach = max(_SAME_SOURCE * fit.filter.fwhm, 1.0)
    noise, is_free = nearest(fit.background.noise, places), np.ones(len(fit.sources), bool)
    # A piece of a listed source is no neighbour, and would take some of its light.
    piece, host = pieces_of(fit)
    place, source, _ = pairs_within(places + 1e-9, reach, places_of(fit.sources))
    is_free[source] = False
    is_free[piece[~is_free[host]]] = False
    shares = fit.sources[source, 0] / np.bincount(source, minlength=len(is_free))[source]
    start = np.bincount(place, shares, len(places)) + 1e-3 * noise
    on_top = fit.release_saturated(places, reach)
    held = np.column_stack([start, places.real, places.imag])
    fit.sources = np.concatenate([held, fit.sources[is_free]])
    for _ in range(_PASSES):
        fit.subtract()
        fit.fill_gaps(exact=True)
        white = fit.whitened(fit.sources).copy()
        bar = Bar(*np.zeros((3, len(fit.sources))))
        bar.snr[: len(held)], bar.snr[len(held) :] = HELD, SOURCE_LEVEL
        solver = Solver(fit.pixels(white), fit.template, fit.model.psf_error, fit.bounds)
        sources = solver.solve(fit.sources, bar, np.arange(len(fit.sources)))
        fit.sources = sources[(sources[:, 0] != 0) | (bar.snr == HELD)]
    fit.subtract()
    fit.refilter(exact=True)
    return on_top
