"""Warn of a mask, errors or a gain that the pixels contradict, and say what is used.

What the user passed is kept. What only a file said gives way to the pixels.
"""

import warnings
from dataclasses import replace

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from astropeaks.detection.claims.evidence import (
    Peaks,
    bright_peaks,
    error_over_scatter,
    masked_share,
)
from astropeaks.detection.observation import Observation
from astropeaks.engine import Calibration
from astropeaks.io.planes.quality import Flags, Rule, as_integers

# A mask is questioned if it hides this share of the bright stars, and so many. A few are often
# masked on purpose.
_NEARLY_ALL, _LEAST_HIDDEN = 0.85, 5

# Resampling alone can make true errors twice the scatter of the pixels.
_FAR_ERRORS = 3.0

# The gain that is measured under narrow stars varies by a factor of two between frames of a night.
_FAR_GAIN = 6.0

# A gain this many times the measured one is the user's way to leave the photons out.
_NO_PHOTONS = 1e5


class ContradictionWarning(AstropyUserWarning):
    """The pixels of an image contradict its mask, its errors or its gain."""


def questioned(observation: Observation) -> Observation:
    """Return the observation with the mask and the errors that are to be used."""
    if observation.image.mask is not None:
        observation = _with_checked_mask(observation)
    if observation.image.error is not None and not observation.relative_error:
        observation = _with_checked_errors(observation)
    return observation


def with_checked_gain(
    observation: Observation, calibration: Calibration, given: float | None
) -> tuple[Observation, bool]:
    """Compare the gain of a search with the measured one; say whether to search again without it.

    `given` is the user's gain, if there is one.
    """
    stated, variance = calibration.model.gain, calibration.model.photon_variance
    if stated is None or stated == np.inf or not variance > 0:
        return observation, False
    ratio = stated * variance
    # Smoothing takes the roughness by which photons are measured, and so feigns a high gain.
    is_low = ratio < 1 / _FAR_GAIN and calibration.filter.spectrum.is_white
    if not (is_low or _FAR_GAIN < ratio < (np.inf if given is None else _NO_PHOTONS)):
        return observation, False
    doubt = f"is {stated:.3g} electrons per unit, but the stars' noise shows {1 / variance:.2g}."
    if given is not None:
        return _said(observation, f"The gain that was given {doubt} It was used as given."), False
    observation = _said(observation, f"The header's gain {doubt} The measured gain was used.")
    return replace(observation, trusts_gain=False), True


def _with_checked_errors(observation: Observation) -> Observation:
    ratio = error_over_scatter(observation.image)
    if 1 / _FAR_ERRORS < ratio < _FAR_ERRORS:
        return observation
    doubt = f"implies a noise {ratio:.2g} times the scatter of the pixels."
    if observation.file_errors:
        # A map that is too high describes other data, such as the cube behind an image. One that is
        # too low may only lack the sky's own confusion, and still shows where the noise is higher.
        if ratio > 1:
            observation, used = observation.without_errors(), "It was not used"
        else:
            observation, used = (
                replace(observation, relative_error=True),
                "Only its pattern was used",
            )
        message = f"The file's error or variance map {doubt} {used}, and the noise was measured."
        return _said(observation, message)
    used = "used as given" if ratio > 1 else "kept as the least noise"
    advice = "check that it is an rms"
    return _said(observation, f"The error that was given {doubt} It was {used}; {advice}.")


def _with_checked_mask(observation: Observation) -> Observation:
    share = masked_share(observation.image)
    if share in (0, 1) or not _hides_the_stars(peaks := bright_peaks(observation.image)):
        return observation
    count = np.count_nonzero(peaks.starlike & peaks.hidden)
    doubt = f"The mask covers {count} of {np.count_nonzero(peaks.starlike)} bright peaks"
    # A mask of most of the image covers the stars by its size, and not because it marks them.
    flags = tuple(_without_source_bits(f, peaks) if share < 0.5 else f for f in observation.flags)
    changed = [new for new, old in zip(flags, observation.flags, strict=True) if new is not old]
    if not changed:
        used = "It was used as it is; check that it marks bad pixels, and not the sources."
        return _said(observation, f"{doubt} and {share:.0%} of the image. {used}")
    used = " and ".join(_describe(one) for one in changed)
    reason = "so the file's flags are taken to mark sources"
    return _said(observation.with_flags(flags), f"{doubt}, {reason}. The search left out {used}.")


def _hides_the_stars(peaks: Peaks) -> bool:
    stars = int(np.sum(peaks.starlike & peaks.hidden))
    # A mask of cosmic rays may cover most peaks rightly, but then most of them are narrow.
    narrow = int(np.sum(~peaks.starlike & peaks.hidden))
    return stars >= max(_LEAST_HIDDEN, _NEARLY_ALL * int(peaks.starlike.sum()), narrow)


def _without_source_bits(flags: Flags, peaks: Peaks) -> Flags:
    """Return flags whose meaning was guessed with a rule that spares the stars; else the same."""
    stars = peaks.starlike & peaks.hidden
    values = flags.values[peaks.rows[stars], peaks.columns[stars]]
    if not flags.rule.is_guess or np.mean(values != 0) < _NEARLY_ALL:
        return flags
    integers = as_integers(values)
    marks = sum(1 << n for n in range(63) if np.mean(integers >> n & 1) >= _NEARLY_ALL)
    # Where the stars share no bit, or differ in the rest, the values number them.
    is_numbered = not marks or np.mean(integers & ~marks != 0) > 0.5
    return replace(flags, rule=Rule(0 if is_numbered else ~marks))


def _describe(flags: Flags) -> str:
    pixels = f"only the pixels with {flags.rule}" if flags.rule.bits else "no pixel for its flags"
    return f"{pixels} in {flags.name}"


def _said(observation: Observation, message: str) -> Observation:
    """Warn, and keep the message for the catalogue's notes."""
    warnings.warn(message, ContradictionWarning, stacklevel=3)
    return replace(observation, notes=(*observation.notes, message))
