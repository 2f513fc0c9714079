"""The noise that a new source would be judged by, with what its neighbours and rivals add."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.rivals.contest import misfit_of
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.mesh import Mesh
from astropeaks.numerics.stamps import paint_discs

# Trial sources have the S/N of a usual threshold. They stand a FWHM apart, or so many pixels.
_TRIAL_SNR, _LEAST_SPACING = 5.0, 3.0

# Within this many FWHM of a fitted source, the threshold is the one that it had to reach.
_OWN_GROUND = 0.6


def disturbed_noise(fit: Fit) -> NDArray:
    """Return the amplitude at which a source would reach the threshold, over that threshold."""
    frame, noise = fit.frame, fit.background.noise
    spacing = max(fit.model.profile.fwhm, _LEAST_SPACING)
    mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, spacing)
    x, y = np.meshgrid(*((edges[1:] + edges[:-1] - 1) / 2 for edges in (mesh.columns, mesh.rows)))
    places = (x + 1j * y).ravel()
    trials = np.column_stack([_TRIAL_SNR * nearest(noise, places), places.real, places.imag])
    factor = mesh.interpolate(_factors(fit, trials).reshape(x.shape))
    if len(fit.sources):
        own, (_, x, y) = np.zeros(factor.shape, bool), np.array(fit.sources.T, order="C")
        paint_discs(own, x, y, np.full(len(x), max(_OWN_GROUND * fit.model.profile.fwhm, 1.0)))
        source = cKDTree(fit.sources[:, 1:]).query(np.argwhere(own)[:, ::-1])[1]
        factor[own] = _factors(fit, fit.sources)[source]
    return noise * factor


def _factors(fit: Fit, peaks: NDArray) -> NDArray:
    """Return by what factor the neighbours and rivals of some peaks raise their thresholds."""
    around = fit.surroundings(peaks, fit.neighbours())
    rms = nearest(fit.background.noise, around.place).astype(float)
    variance, height = rms**2 + misfit_of(around), np.zeros(len(rms))
    if fit.model.rivals:
        # Most of an image has no bright neighbour, and judging all of it would double the time.
        near = np.isin(np.arange(len(rms)), around.disturbed)
        verdict = fit.judge(around.among(near))
        height[near] = np.maximum(verdict.height, 0)
        variance[near] += verdict.variance / fit.filter.height_noise**2
    return (np.sqrt(variance) + height / _TRIAL_SNR) / rms
