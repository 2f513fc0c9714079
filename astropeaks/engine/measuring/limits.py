"""The noise that a new source would be judged by, with what its neighbours and rivals add."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.fitting.fit import Fit
from astropeaks.engine.rivals.contest import judge, misfit_of
from astropeaks.numerics.interpolation import nearest
from astropeaks.numerics.mesh import Mesh

# Trial sources have the S/N of a usual threshold. They stand a FWHM apart, or so many pixels.
_TRIAL_SNR, _LEAST_SPACING = 5.0, 3.0


def disturbed_noise(fit: Fit) -> NDArray:
    """Return the amplitude at which a source would reach the threshold, over that threshold."""
    frame, noise = fit.frame, fit.background.noise
    spacing = max(fit.model.profile.fwhm, _LEAST_SPACING)
    mesh = Mesh.over(frame.shape, frame.pad, frame.mesh.padded_shape, spacing)
    x, y = np.meshgrid(*((edges[1:] + edges[:-1] - 1) / 2 for edges in (mesh.columns, mesh.rows)))
    rms = nearest(noise, (x + 1j * y).ravel()).astype(float)
    trials = np.column_stack([_TRIAL_SNR * rms, x.ravel(), y.ravel()])
    around = fit.surroundings(trials, fit.neighbours())
    variance, height = rms**2 + misfit_of(around), np.zeros(len(rms))
    if fit.model.rivals:
        # Most of an image has no bright neighbour, and judging all of it would double the time.
        near = np.isin(np.arange(len(rms)), around.disturbed)
        verdict = judge(around.among(near))
        height[near] = np.maximum(verdict.height, 0)
        variance[near] += verdict.variance / fit.filter.height_noise**2
    factor = ((np.sqrt(variance) + height / _TRIAL_SNR) / rms).reshape(x.shape)
    return noise * mesh.interpolate(factor)
