"""Elliptical Gaussian and Moffat profiles, and their fit to a stack of stars.

A form is its peak, x and y, the three elements of the root of its curvature, and 1/β, which is 0
for a Gaussian.
"""

import numpy as np
from numpy.typing import NDArray

from astropeaks.filters.profiles import FWHM_PER_SIGMA, GaussianProfile
from astropeaks.numerics.moments import axes_of

# With a larger 1/β, a form's flux would lie mostly where the stars do not show it.
_SOFTEST = 0.5

_STEPS, _SETTLED = 12, 1e-4


def form_of(covariance: NDArray) -> NDArray:
    """Return the Gaussian of unit peak that has a covariance matrix."""
    root = np.linalg.cholesky(np.linalg.inv(2 * covariance))
    return np.array([1.0, 0, 0, root[0, 0], root[1, 0], root[1, 1], 0])


def gaussian_of(form: NDArray) -> GaussianProfile:
    """Return the profile of a form that is Gaussian."""
    root = np.array([[form[3], form[4]], [0, form[5]]])
    (xx, xy), (_, yy) = np.linalg.inv(2 * root.T @ root)
    major, minor, angle = map(float, axes_of(xx, xy, yy))
    return GaussianProfile(major * FWHM_PER_SIGMA, minor / major, angle)


def draw_form(form: NDArray, x: NDArray, y: NDArray) -> NDArray:
    """Return a form's values at offsets in pixels."""
    peak, x0, y0, a, b, c, softness = form.tolist()
    square = (a * (x - x0) + b * (y - y0)) ** 2 + (c * (y - y0)) ** 2
    depth = np.log1p(softness * square) / softness if softness else square
    # Beyond this depth single precision would be subnormal, which is very slow.
    return peak * np.exp(-np.minimum(depth, 60))


def fit_form(start: NDArray, x: NDArray, y: NDArray, values: NDArray, weights: NDArray) -> NDArray:
    """Fit a form to values at offsets, by damped steps. One that starts as a Gaussian stays one."""
    form, size, damping = start, 7 if start[6] else 6, 1e-4
    model = draw_form(form, x, y)
    cost = weights @ (values - model) ** 2
    for _ in range(_STEPS):
        slopes = _slopes(form, x, y, model)[:size]
        normal, pull = slopes * weights @ slopes.T, slopes @ (weights * (values - model))
        stiffness = np.diag(normal) * damping + 1e-300
        if size == 7 and (form[6] >= _SOFTEST if pull[6] > 0 else form[6] <= 1e-4):
            stiffness[6] = 1e9 * normal[6, 6]
        trial = form.copy()
        trial[:size] += np.linalg.solve(normal + np.diag(stiffness), pull)
        trial[6] = min(max(trial[6], 1e-4), _SOFTEST) * (size == 7)
        drawn = draw_form(trial, x, y)
        if not (tried := weights @ (values - drawn) ** 2) <= cost:
            damping = 10 * max(damping, 1e-2)
            continue
        is_settled = cost - tried < _SETTLED * cost
        form, model, cost, damping = trial, drawn, tried, damping / 10
        if is_settled:
            break
    return form


def _slopes(form: NDArray, x: NDArray, y: NDArray, model: NDArray) -> NDArray:
    peak, x0, y0, a, b, c, softness = form
    dx, dy = x - x0, y - y0
    along, up = a * dx + b * dy, c * dy
    spread = softness * (along**2 + up**2)
    slopes = np.empty((7, len(x)))
    slopes[1:6] = a * along, b * along + c * up, -dx * along, -dy * along, -dy * up
    slopes[1:6] *= 2 * model / (1 + spread)
    slopes[0] = model / peak
    slopes[6] = model * (np.log1p(spread) - spread / (1 + spread)) / (softness or 1) ** 2
    return slopes
