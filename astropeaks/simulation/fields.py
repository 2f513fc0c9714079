"""Gaussian random fields."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from astropeaks.filters.spectra import values_at
from astropeaks.io.limits import MAX_UNPACKED_PIXELS


def gaussian_field(
    shape: tuple[int, int],
    spectrum: Callable[[np.ndarray], Any] | float = 1.0,
    *,
    rng: np.random.Generator | int,
    periodic: bool = True,
) -> np.ndarray:
    """A homogeneous, isotropic Gaussian field with a given power spectrum.

    Parameters
    ----------
    shape : (int, int)
        Rows and columns.
    spectrum : callable or float, optional
        The power P(q), with q in radians per pixel. The field's variance is the mean of P over
        the Fourier modes, so a number gives white noise of that variance. Where P diverges at
        q = 0, the field has zero mean.
    rng : `numpy.random.Generator` or int
        The source of randomness, or a seed for one.
    periodic : bool, optional
        With `False` the field is cut from one twice as wide and high, so that, as in a real
        image, opposite edges do not join.

    Returns
    -------
    `numpy.ndarray`

    Examples
    --------
    >>> from astropeaks.simulation import gaussian_field
    >>> gaussian_field((128, 256), lambda q: 1 + (q / 0.3) ** -3, rng=1).shape
    (128, 256)
    """
    rows, columns = _checked_shape(shape)
    grid = (rows, columns) if periodic else (2 * rows, 2 * columns)
    q = 2 * np.pi * np.hypot(fft.fftfreq(grid[0])[:, None], fft.rfftfreq(grid[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        values = spectrum(q) if callable(spectrum) else spectrum
    power = np.array(values_at(values, q))
    if callable(spectrum) and not np.isfinite(power[0, 0]):
        power[0, 0] = 0
    bad = ~(np.isfinite(power) & (power >= 0))
    if bad.any():
        raise ValueError(
            f"spectrum must be finite and not negative, but is {power[bad][0]} at q={q[bad][0]:g}"
        )
    modes = fft.rfft2(np.random.default_rng(rng).standard_normal(grid))
    modes *= np.sqrt(power)
    return np.ascontiguousarray(fft.irfft2(modes, grid, overwrite_x=True)[:rows, :columns])


def _checked_shape(shape: Any) -> tuple[int, int]:
    """The rows and columns of an image."""
    if np.shape(shape) != (2,) or min(shape) < 1:
        raise ValueError(f"shape must be two positive integers, not {shape!r}")
    if not all(isinstance(side, int | np.integer) for side in shape):
        raise TypeError(f"shape must be two positive integers, not {shape!r}")
    if int(shape[0]) * int(shape[1]) > MAX_UNPACKED_PIXELS:
        raise ValueError(f"shape {shape} is past the limit of {MAX_UNPACKED_PIXELS:,} pixels")
    return int(shape[0]), int(shape[1])
