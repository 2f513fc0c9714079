"""Warn of a catalogue that is empty, mostly cut or mostly noise, or of an unexpected width."""

import warnings

from astropy.utils.exceptions import AstropyUserWarning
from photutils.utils import exceptions

from astropeaks.detection.daofind.thresholds import warn_if_mostly_noise
from astropeaks.detection.selection import Rows, Run
from astropeaks.detection.settings import ROUNDNESS, SHARPNESS, Settings

# A learned width is questioned if it is off the stated one by this factor.
_FAR_WIDTH = 1.6


def warn_of_rows(run: Run, rows: Rows) -> None:
    """Say why the rows of a search are not what was likely meant."""
    if not len(rows.peaks):
        message = "No sources were found."
        if not run.search.survey.area:
            message = "No sources were found: every pixel is masked or not finite."
        elif rows.cuts:
            message = f"Sources were found, but none pass the cuts of {' and '.join(rows.cuts)}."
        warnings.warn(message, exceptions.NoDetectionsWarning, stacklevel=4)
    elif rows.n_misshapen > max(2 * len(rows.peaks), 10) and _has_default_ranges(run.settings):
        message = (
            f"The default sharpness and roundness ranges removed {rows.n_misshapen} sources and "
            f"left {len(rows.peaks)}. Give their shape as psf, or turn the ranges off."
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=4)
    _warn_of_width(run)
    if rows.criterion.name == "threshold" and run.pixels is None:
        warn_if_mostly_noise(rows.peaks["snr"], rows.decision, run.search)


def _warn_of_width(run: Run) -> None:
    stated, learned = run.beam.gaussian.fwhm, run.search.calibration.model.profile.fwhm
    is_far = not 1 / _FAR_WIDTH < learned / stated < _FAR_WIDTH
    if is_far and run.beam.origin == "given" and run.search.calibration.psf is not None:
        message = (
            f"The stars have a FWHM of {learned:.3g} pixels, far from the {stated:.3g} that was "
            'given, and theirs was used. If they are no stars, give psf="gaussian".'
        )
        warnings.warn(message, AstropyUserWarning, stacklevel=5)


def _has_default_ranges(settings: Settings) -> bool:
    return (settings.sharpness_range, settings.roundness_range) == (SHARPNESS, ROUNDNESS)
