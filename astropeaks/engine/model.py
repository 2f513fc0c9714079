"""What the engine is told about the sources and the background."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from astropeaks.filters.profiles import Profile
from astropeaks.filters.spectra import Spectrum

# Cutting the matched filter of a red background off at this many FWHM costs under 1% of S/N.
_FILTER_REACH = 6.0

# Limits, in pixels. A narrower source is a single pixel, and a wider one is better binned
# than searched with tiles of thousands of pixels.
SMALLEST_FWHM, LARGEST_FWHM, LARGEST_KERNEL = 0.1, 100.0, 1601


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
        Whether to mask hot pixels and bad lines, which resampled images do not show as such.
    relative_error : bool
        Whether an error map gives only the pattern of the noise, as a map of hits does.
    profile_error : float
        The share of its peak to which the profile is known in Fourier space. A filter that leaned
        on the tail below that, as it would in beam-smoothed noise, would find only model error.
    diffuse : bool
        Whether to expect knots of diffuse light even where the spectrum shows no sign of it.
    """

    profile: Profile
    kernel: Any = None
    spectrum: Spectrum | None = None
    artefacts: bool = True
    relative_error: bool = False
    profile_error: float = 0.1
    diffuse: bool = False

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
    def reach(self) -> int:
        """The largest radius that the filter may have, in pixels."""
        reach = max(_FILTER_REACH * self.profile.widths[0], self.profile.reach, 8)
        if hasattr(self.kernel, "fourier"):
            reach = max(reach, _FILTER_REACH * self.kernel.fwhm * self.kernel.alpha * 0.6)
        elif self.kernel is not None:
            reach = max(reach, max(self.kernel.shape) // 2)
        return int(np.ceil(reach))
