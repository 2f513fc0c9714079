"""Fit a power law to each source's fluxes, whose errors the shared sky correlates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# The fit starts from the best of these indices.
_TRIED = np.arange(-5.0, 5.1, 0.5)
# A Gaussian prior of this width keeps the index of a source that shows in one band finite. It
# moves an index that is known to 0.5 by a hundredth of itself.
_WIDEST = 5.0
_STEPS = 6


class PowerLaw(NamedTuple):
    """Each band's flux for a flat spectrum, in its own unit, and the logarithm of its frequency."""

    flat: NDArray
    log_frequency: NDArray


def fit_indices(
    law: PowerLaw, fluxes: NDArray, errors: NDArray, correlation: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the spectral indices of fluxes [source, band], and their errors.

    They are NaN for a source that has no light, or fluxes at fewer than two frequencies.
    """
    known = np.isfinite(fluxes) & (errors > 0)
    # A band without a flux is made independent of the others, and given no model.
    inverse = np.linalg.inv(
        np.where(known[:, None] & known[..., None], correlation, np.eye(len(correlation)))
    )
    errors, x = np.where(known, errors, np.inf), law.log_frequency - law.log_frequency.mean()
    seen, flat = np.where(known, fluxes, 0) / errors, law.flat / errors
    flat /= np.maximum(flat.max(axis=1, keepdims=True), 1e-300)

    def product(one: NDArray, other: NDArray) -> NDArray:
        return np.einsum("si,sij,sj->s", one, inverse, other)

    def fitted(index: NDArray | float) -> tuple[NDArray, NDArray, NDArray]:
        model = flat * np.exp(np.multiply.outer(index, x))
        power = np.maximum(product(model, model), 1e-300)
        return model, power, np.maximum(product(model, seen), 0) / power

    gains = [p * a**2 - (t / _WIDEST) ** 2 for t in _TRIED for _, p, a in [fitted(t)]]
    index = _TRIED[np.argmax(gains, axis=0)]
    for _ in range(_STEPS):
        model, power, amplitude = fitted(index)
        slope = amplitude[:, None] * (
            model * x - model * (product(model, model * x) / power)[:, None]
        )
        information = product(slope, slope) + _WIDEST**-2
        index = index + np.clip(
            (product(slope, seen) - index / _WIDEST**2) / information, -0.5, 0.5
        )
    spans = np.where(known, x, -np.inf).max(axis=1) > np.where(known, x, np.inf).min(axis=1)
    usable = np.where(spans & (amplitude > 0), 1.0, np.nan)
    return usable * index, usable / np.sqrt(information)
