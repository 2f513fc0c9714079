"""The engine's record of a peak, in the image's own pixels and unit."""

import numpy as np
from numpy.typing import NDArray

from astropeaks.engine.model import Model
from astropeaks.engine.rivals.names import NONE

PEAK = np.dtype(
    [
        ("x", "f8"),
        ("y", "f8"),
        ("x_err", "f8"),
        ("y_err", "f8"),
        ("amplitude", "f8"),
        ("amplitude_err", "f8"),
        ("snr", "f8"),
        ("nu", "f8"),
        ("kappa", "f8"),
        ("epsilon", "f8"),
        ("noise", "f8"),  # amplitude_err without the error of any neighbour's model
        ("pixel_noise", "f8"),  # the local rms of a pixel
        ("roughness", "f8"),  # the factor in `noise` for a variance that varies from beam to beam
        ("bare_snr", "f8"),  # without what rivals and the neighbours' models take
        ("area", "f8"),  # the flux over the amplitude, in pixels
        *((name, "f8") for name in ("aperture_flux", "aperture_flux_err")),
        *((name, "f4") for name in ("chi2", "own_share", "fwhm", "ellipticity", "angle")),
        *((name, "f4") for name in ("relative_size", "relative_size_err")),
        ("flux_scatter", "f4"),  # the relative error that the PSF's own gives the flux
        ("evidence", "f4"),  # the χ² by which the rival explains it, or has won
        ("confusion", "f4"),  # the factor on `noise` for the stars that are too faint to fit
        ("flags", "i4"),
        ("rival", "i4"),  # the index, in `RIVALS`, of the one that takes most
    ]
)


def peak_dtype(model: Model) -> np.dtype:
    """Return PEAK, with the flux and its error in each of a model's further apertures."""
    count = len(model.aperture_radii)
    return np.dtype([*PEAK.descr, ("apertures", "f8", (count, 2))]) if count else PEAK


def unmeasured(places: NDArray, flags: int, model: Model) -> NDArray:
    """Return peaks of NaN at rows of x and y."""
    peaks = np.zeros(len(places), peak_dtype(model))
    blank(peaks, np.ones(len(places), bool))
    (peaks["x"], peaks["y"]), peaks["flags"], peaks["rival"] = places.T, flags, NONE
    return peaks


def blank(peaks: NDArray, chosen: NDArray) -> None:
    """Set the measurements of some peaks to NaN."""
    for name in set(peaks.dtype.names or ()) - {"x", "y", "flags", "rival"}:
        peaks[name][chosen] = np.nan
