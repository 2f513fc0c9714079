"""Artificial sources for flat images."""

from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from astropeaks.filters.kernels import checked
from astropeaks.filters.profiles import GaussianProfile, Profile, as_profile


def add_sources(
    image: Any,
    x: ArrayLike,
    y: ArrayLike,
    amplitude: Any,
    fwhm: float | None = None,
    *,
    psf: Any = None,
) -> Any:
    """Add point sources, without photon noise, to a copy of an image.

    Parameters
    ----------
    image : 2-D array, `~astropy.units.Quantity` or masked array
        It is not changed.
    x, y : float or array_like
        The column and the row of each source, in pixels from 0. They may lie off the image.
    amplitude : float, array_like or `~astropy.units.Quantity`
        The peak of each. Bare numbers are in the image's unit.
    fwhm : float, optional
        The FWHM of a Gaussian source as the pixels record it, in pixels.
    psf : 2-D array or photutils PSF model, optional
        Any other shape, in place of `fwhm`, as for `~astropeaks.NeymanPearsonFinder`.

    Returns
    -------
    array
        Of floats, with the image's unit and mask.

    Examples
    --------
    >>> import numpy as np
    >>> from astropeaks.simulation import add_sources
    >>> add_sources(np.zeros((9, 9)), x=4, y=2, amplitude=8.0, fwhm=2.0)[2, 2:7].round(3)
    array([0.5, 4. , 8. , 4. , 0.5])
    """
    profile = source_profile(fwhm, psf)
    if np.ndim(image) != 2:
        raise ValueError(f"image must be a 2-D array, not of shape {np.shape(image)}")
    result = np.asanyarray(image)
    result = result.astype(np.result_type(result.dtype, np.float32))
    pixels = np.asarray(result)
    if isinstance(amplitude, u.Quantity):
        amplitude = amplitude.to_value(getattr(image, "unit", u.one))
    if not all(np.isfinite(values).all() for values in (x, y, amplitude)):
        raise ValueError("x, y and amplitude must be finite")
    reach = profile.reach
    for x0, y0, peak in _together(x, y, amplitude):
        rows, columns = (
            np.arange(
                *(min(max(int(end), 0), length) for end in (centre - reach, centre + reach + 2))
            )
            for centre, length in zip((y0, x0), pixels.shape, strict=True)
        )
        pixels[np.ix_(rows, columns)] += peak * profile.sample(columns - x0, rows[:, None] - y0)
    return result


def _together(x: ArrayLike, y: ArrayLike, amplitude: ArrayLike) -> np.broadcast:
    try:
        return np.broadcast(x, y, amplitude)
    except ValueError:
        shapes = ", ".join(str(np.shape(values)) for values in (x, y, amplitude))
        raise ValueError(f"x, y and amplitude must have the same length, not {shapes}") from None


def source_profile(fwhm: Any, psf: Any) -> Profile:
    """Return the shape that one of the two arguments gives."""
    if (fwhm is None) == (psf is None):
        raise ValueError("give either fwhm or psf")
    return GaussianProfile(checked("fwhm", fwhm)) if psf is None else as_profile(psf)
