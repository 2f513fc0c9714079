"""What the engine is told about the sources and the background."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from astropeaks.filters.profiles import Profile
from astropeaks.filters.spectra import Spectrum
from astropeaks.filters.variation import Variation

# Cutting the matched filter of a red background off at this many FWHM costs under 1% of S/N.
_FILTER_REACH = 6.0

# Limits, in pixels. A narrower source is a single pixel, and a wider one is better binned
# than searched with tiles of thousands of pixels.
SMALLEST_FWHM, LARGEST_FWHM, LARGEST_KERNEL = 0.1, 100.0, 1601

# An assumed profile leaves this much of a real star: 1.4% at 1.3 FWHM, as the error falls off.
DEFAULT_PSF_ERROR = 0.1


@dataclass(frozen=True)
class Model:
    """The source to look for, and what is not to be measured from the data.

    Parameters
    ----------
    profile : Profile
        The source.
    kernel : Kernel2D, optional
        The filter, sized in pixels. By default the matched one.
    spectrum : Spectrum, optional
        The shape of the background's spectrum. By default it is measured.
    artefacts : bool
        Whether the pixels are a detector's own, with its faults. Resampled ones are not.
    detector : bool
        Whether those may be cosmic rays and saturation. A map that was made with a beam has none.
    relative_error : bool
        Whether an error map gives only the pattern of the noise, as a map of hits does.
    profile_error : float
        The share of its peak to which the profile is known in Fourier space. A filter that leaned
        on the tail below that, as it would in beam-smoothed noise, would find only model error.
    diffuse : bool
        Whether to expect knots of diffuse light even where the spectrum shows no sign of it.
    variation : Variation, optional
        How the source changes over the image.
    psf_error : float
        The rms of what is left when a source is subtracted, as a share of its amplitude.
    drift : float
        The share by which the width may have changed since the profile was learned.
    gain : float, optional
        Photons to a unit of the data, for the stated errors. By default they follow the next.
    photon_variance : float
        The variance that a unit of a source's light adds to its pixel, known or measured.
    skewness : float
        Of the noise of a pixel, as far as it comes from counting photons.
    rivals : bool
        Whether peaks are tested against what else they may be.
    sign : {1, -1, 0}
        Whether peaks are sought, or holes, or both. Holes have negative amplitudes.
    learning : {"nothing", "errors", "profile"}
        What the image's stars are to tell: `psf_error` and `photon_variance`, or the profile too.
    photometry : bool
        Whether each peak's χ², shape and aperture flux are wanted.
    aperture_radii : tuple of float
        Of further apertures, in pixels.
    saturation : float, optional
        The value at which the detector saturates, in the data's unit. By default the pixels say.
    checks_saturation : bool
        Whether that level is only a header's, and gives way to pixels that contradict it.
    """

    profile: Profile
    kernel: Any = None
    spectrum: Spectrum | None = None
    artefacts: bool = True
    detector: bool = True
    relative_error: bool = False
    profile_error: float = 0.1
    diffuse: bool = False
    variation: Variation | None = None
    psf_error: float = DEFAULT_PSF_ERROR
    drift: float = 0.0
    gain: float | None = None
    photon_variance: float = 0.0
    rivals: bool = True
    sign: int = 1
    learning: Literal["nothing", "errors", "profile"] = "nothing"
    skewness: float = 0.0
    photometry: bool = True
    aperture_radii: tuple[float, ...] = ()
    saturation: float | None = None
    checks_saturation: bool = False

    def __post_init__(self) -> None:
        major, minor = self.profile.widths
        if major > LARGEST_FWHM or minor < SMALLEST_FWHM:
            raise ValueError(
                f"fwhm must lie between {SMALLEST_FWHM:g} and {LARGEST_FWHM:g} pixels, not "
                f"{major if major > LARGEST_FWHM else minor:g}; bin the image for wider sources"
            )
        if self.kernel is not None and max(self.kernel.shape) > LARGEST_KERNEL:
            raise ValueError(
                f"kernel must be at most {LARGEST_KERNEL} pixels wide, not {self.kernel.shape}"
            )

    @property
    def both_signs(self) -> bool:
        """Whether holes are sought as well as peaks."""
        return self.sign == 0

    @property
    def polarity(self) -> int:
        """The factor on the image that makes peaks of what is sought."""
        return self.sign or 1

    @property
    def width_error(self) -> float:
        """The share by which a star may be narrower or wider than the profile."""
        return float(np.hypot(self.drift, min(self.psf_error, DEFAULT_PSF_ERROR / 2)))

    @property
    def stated_photons(self) -> float:
        """The variance of a unit of light that the stated errors are to include."""
        return self.photon_variance if self.gain is None else 1 / self.gain

    @property
    def reach(self) -> int:
        """The largest radius that the filter may have, in pixels."""
        reach = max(_FILTER_REACH * self.profile.widths[0], 8)
        if hasattr(self.kernel, "fourier"):
            reach = max(reach, _FILTER_REACH * self.kernel.fwhm * self.kernel.alpha * 0.6)
        elif self.kernel is not None:
            reach = max(reach, max(self.kernel.shape) // 2)
        return int(np.ceil(reach))
