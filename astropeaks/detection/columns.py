"""The columns and the metadata that the catalogues of both finders share."""

from typing import Any

import numpy as np
from astropy import units as u
from numpy.typing import NDArray

from astropeaks._version import __version__
from astropeaks.engine import Criterion, Decision, Survey
from astropeaks.filters.extended import ExtendedProfile

DESCRIPTIONS = {
    "id": "Row number, from 1",
    "x_centroid": "Column of the source, in pixels from 0",
    "y_centroid": "Row of the source, in pixels from 0",
    "sharpness": "DAOFIND sharpness",
    "roundness1": "DAOFIND roundness from four-fold symmetry",
    "roundness2": "DAOFIND roundness from the marginal fits",
    "n_pixels": "Number of pixels in the DAOFIND kernel",
    "peak": "Value of the pixel nearest to the source",
    "flux": "Sum of the pixels in the DAOFIND kernel's footprint",
    "mag": "-2.5 log10(flux)",
    "daofind_mag": "-2.5 log10 of the DAOFIND amplitude over the threshold",
    "x_centroid_err": "Standard error of x_centroid, in pixels",
    "y_centroid_err": "Standard error of y_centroid, in pixels",
    "amplitude": "Peak of the source above the background",
    "amplitude_err": "Standard error of amplitude",
    "snr": "Signal-to-noise ratio of the Neyman-Pearson detector",
    "psf_flux": "Flux of a point source of this amplitude",
    "psf_flux_err": "Standard error of psf_flux",
    "flux_density": "psf_flux times the solid angle of a pixel, in janskys",
    "flux_density_err": "Standard error of flux_density",
    "nu": "Height of the filtered peak over its rms",
    "kappa": "Curvature of the filtered peak over its rms",
    "epsilon": "Shear of the filtered peak over the rms of the curvature",
    "p_value": "Chance that a background peak is as strong",
    "n_spurious": "Background peaks this strong expected in the whole searched area",
    "likelihood_ratio": "Density of such peaks with a source from the prior over that without",
    "flags": "Sum of astropeaks.Flag bits",
    "sky_centroid": "Position on the sky",
    "roughness": "Local rms of the background over that of its wider surroundings",
    "q_flux": "Flux in Stokes Q, in the IAU's convention",
    "q_flux_err": "Standard error of q_flux",
    "u_flux": "Flux in Stokes U, in the IAU's convention",
    "u_flux_err": "Standard error of u_flux",
    "p_flux": "Polarised flux, corrected for the bias of noise",
    "p_flux_err": "Standard error of p_flux",
    "p_upper_limit": "99% upper limit on the polarised flux, where it is not significant",
    "p_angle": "Angle of the polarisation, east of north",
    "p_angle_err": "Standard error of p_angle",
    "chi2": "Chi-square of the PSF fit over its degrees of freedom",
    "own_share": "Share of the light under the source that is its own, not its neighbours'",
    "fwhm": "Measured FWHM, as the geometric mean of the axes, in pixels",
    "ellipticity": "1 less the measured minor axis over the major",
    "angle": "Of the measured major axis, in degrees counter-clockwise from +x",
    "aperture_flux": "Flux in a circular aperture, without the background and the neighbours",
    "aperture_flux_err": "Standard error of aperture_flux",
    "relative_size": "Measured FWHM over the PSF's at that place: 1 for a star",
    "relative_size_err": "Standard error of relative_size",
    "rival": "What explains the peak better than a source does",
    "evidence": "Chi-square by which the rival explains the peak",
    "size": "Radius of the best profile: an angle, or else in pixels",
    "accepted": "Whether the peak is in the catalogue",
}


def with_unit(values: NDArray, unit: u.UnitBase | None) -> Any:
    """Return a contiguous copy of the values, as a Quantity if there is a unit."""
    return np.array(values) if unit is None else u.Quantity(np.array(values), unit, copy=False)


def peak_columns(
    peaks: NDArray,
    part: NDArray,
    survey: Survey,
    unit: u.UnitBase | None,
    flux: tuple[Any, u.UnitBase | None],
    prior: Any = None,
) -> dict[str, Any]:
    """Return the columns from ``amplitude`` to ``flags``.

    `flux` holds the flux of a source of unit amplitude, one for all or one each, and its unit.
    `part` is the index in `survey` of the part that holds each peak.
    """
    snr = np.array(peaks["snr"])
    p_value = survey.p_value(snr, part)
    with np.errstate(over="ignore"):
        total, total_err = peaks["amplitude"] * flux[0], peaks["amplitude_err"] * flux[0]
    columns = {
        "amplitude": with_unit(peaks["amplitude"], unit),
        "amplitude_err": with_unit(peaks["amplitude_err"], unit),
        "snr": snr,
        "psf_flux": with_unit(total, flux[1]),
        "psf_flux_err": with_unit(total_err, flux[1]),
        **{name: np.array(peaks[name]) for name in ("nu", "kappa", "epsilon")},
        "p_value": p_value,
        "n_spurious": p_value * survey.n_peaks
        if len(survey.areas) == 1
        else survey.n_spurious(snr),
    }
    if prior is not None:
        columns["likelihood_ratio"] = ratio = np.zeros(len(peaks))
        for index in np.unique(part):
            statistics, own = survey.statistics[index], part == index
            ratio[own] = statistics.likelihood_ratio(snr[own] * statistics.phi_rms, prior)
    return {**columns, "flags": np.array(peaks["flags"])}


def describe_columns(table: Any, own: dict[str, str] | None = None) -> None:
    """Give each known column of a table its description, or else a finder's `own`."""
    known = DESCRIPTIONS | (own or {})
    for name, column in table.columns.items():
        # The further apertures are numbered.
        if text := known.get(name.rstrip("_0123456789") if "aperture" in name else name):
            column.info.description = text


def decision_meta(criterion: Criterion, decision: Decision, settings: dict[str, Any]) -> dict:
    """Return the metadata that says how a catalogue was made, as plain values."""
    return {
        "astropeaks_version": __version__,
        "criterion": criterion.name,
        "snr_threshold": float(decision.snr),
        "n_spurious_expected": float(decision.n_spurious),
        "settings": {name: plain(value) for name, value in settings.items()},
    }


def plain(value: Any) -> Any:
    """Return a setting as a number, a list of them or a short text, which any format can hold."""
    if isinstance(value, u.Quantity) and value.isscalar:
        return str(value)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if (
        isinstance(value, tuple | list)
        and (len(value) <= 2 or type(value) is tuple)
        and all(map(np.isscalar, value))
    ):
        return [plain(item) for item in value]
    if isinstance(value, ExtendedProfile):
        return repr(value)
    if isinstance(value, tuple | list) and value and isinstance(value[0], ExtendedProfile):
        return [repr(item) for item in value]
    if isinstance(value, np.ndarray | tuple | list):
        # The entries of a list of spectra may differ in length.
        shape = np.shape(value if isinstance(value, np.ndarray) else np.array(value, object))
        return f"<array; shape={shape}>"
    if hasattr(value, "dist"):  # a frozen scipy distribution
        keywords = (f"{name}={plain(item)}" for name, item in value.kwds.items())
        return f"{value.dist.name}({', '.join([*(str(plain(a)) for a in value.args), *keywords])})"
    return repr(value) if hasattr(value, "fourier") else type(value).__name__


def check_prior(prior: Any) -> None:
    """Refuse a prior that is not a distribution."""
    if prior is not None and not hasattr(prior, "cdf"):
        raise TypeError(f"prior must be a frozen scipy.stats distribution, not {prior!r}")
