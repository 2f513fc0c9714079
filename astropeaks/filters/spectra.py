"""Power spectra of the background."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# From below the lowest frequency that any filter passes to the corner of the Fourier plane.
_FREQUENCIES = np.geomspace(1e-3, np.pi * np.sqrt(2), 256)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An isotropic power spectrum, interpolated in log power and constant beyond its ends.

    Parameters
    ----------
    q : ndarray
        Increasing wavenumbers, in radians per pixel.
    power : ndarray
        The power at `q`. When it is measured, white noise of rms σ has power σ².
    """

    q: NDArray
    power: NDArray

    @classmethod
    def white(cls, power: float = 1.0) -> "Spectrum":
        """Return a flat spectrum."""
        return cls(_FREQUENCIES[[0, -1]], np.full(2, power))

    @cached_property
    def is_white(self) -> bool:
        """Whether the power is the same at every wavenumber."""
        return bool(self.power.min() == self.power.max())

    def __call__(self, q: ArrayLike) -> NDArray:
        """Return the power at wavenumbers `q`, in radians per pixel."""
        return np.exp(np.interp(np.asarray(q), self.q, np.log(self.power)))


def as_spectrum(spectrum: Any) -> Spectrum:
    """Turn an index γ of ``q**-γ``, a function P(q) or columns (q, P) into a spectrum."""
    if isinstance(spectrum, Spectrum):
        return spectrum
    q = _FREQUENCIES
    if isinstance(spectrum, Real):
        power = q ** -float(spectrum)
    elif callable(spectrum):
        power = values_at(spectrum(q), q)
    else:
        q, power = _columns(spectrum)
    if not np.isfinite(power).all() or power.min() < 0 or power.max() <= 0:
        raise ValueError("spectrum must be finite and positive")
    # A smoothed background underflows to zero, which has no logarithm.
    return Spectrum(q, np.maximum(power, power.max() * 1e-30))


def values_at(power: Any, q: NDArray) -> NDArray:
    """Return what a user's spectrum gave for wavenumbers `q` as one number for each."""
    try:
        return np.broadcast_to(np.asarray(power, dtype=float), q.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"spectrum must give a number for each wavenumber, not {power!r:.40}"
        ) from None


def _columns(table: Any) -> tuple[NDArray, NDArray]:
    expected = "spectrum must be a power-law index, a function P(q) or two columns (q, P)"
    try:
        columns = np.array(table, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}, not {type(table).__name__}") from None
    if columns.ndim != 2 or 2 not in columns.shape or columns.size < 4:
        raise ValueError(f"{expected}, not an array of shape {columns.shape}")
    q, power = columns if len(columns) == 2 else columns.T
    if not (np.isfinite(q).all() and q[0] >= 0 and (np.diff(q) > 0).all()):
        raise ValueError("the wavenumbers of spectrum must be non-negative and increasing")
    return q, power
