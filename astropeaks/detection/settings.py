"""The flat finder's settings, and the checks on them."""

import sys
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.convolution import Kernel

from astropeaks.detection.columns import check_prior
from astropeaks.detection.flux import gigahertz
from astropeaks.engine import Criterion, Reference
from astropeaks.filters.extended import as_profiles
from astropeaks.filters.profiles import as_profile
from astropeaks.filters.spectra import as_spectrum
from astropeaks.numerics.parallel import Spread

CRITERIA = ("threshold", "snr", "n_spurious", "spurious_density", "fdr")
SHARPNESS, ROUNDNESS = (0.2, 1.0), (-1.0, 1.0)
GAUSSIAN = "gaussian"

# In pixels. Each source is drawn on a stamp of this radius.
_WIDEST_APERTURE = 300


@dataclass(eq=False, repr=False)
class Settings:
    """The arguments of `NeymanPearsonFinder`, which describes them. Never changed once made."""

    threshold: Any
    fwhm: Any
    ratio: float
    theta: Any
    sigma_radius: float
    sharpness_range: Any
    roundness_range: Any
    exclude_border: bool
    n_brightest: Any
    peak_max: Any
    xycoords: Any
    min_separation: Any
    scale_threshold: bool
    snr: float | None
    n_spurious: float | None
    spurious_density: float | None
    fdr: float | None
    kernel: Any
    psf: Any
    spectrum: Any
    prior: Any
    gain: Any
    rivals: bool
    sign: int
    frequency: Any
    profile: Any
    saturation: Any
    aperture_radii: Any
    workers: int | None
    executor: Any
    progress_bar: bool
    calibration: Reference | None = None  # no argument, but what `calibrated` keeps
    calibration_lost: bool = False  # whether a pickle had one that this release cannot use

    def __post_init__(self) -> None:
        for name in ARGUMENTS:
            _check_range(getattr(self, name), name)
        self.criterion()
        self.spread()
        self.threshold = checked_level(self.threshold, "threshold", (0, 2))
        self.peak_max = checked_level(self.peak_max, "peak_max", (0,))
        for name in ("exclude_border", "scale_threshold", "rivals"):
            _check_switch(getattr(self, name), name)
        self.fwhm = _size(self.fwhm)
        if not (_is_number(self.ratio) and 0 < self.ratio <= 1):
            raise ValueError(f"ratio must be > 0 and <= 1.0, not {self.ratio!r}")
        theta = self.theta.to_value(u.deg) if _is_angle(self.theta) else self.theta
        if not (_is_number(theta) and np.isfinite(theta)):
            raise ValueError(f"theta must be a finite angle in degrees, not {self.theta!r}")
        self.theta = theta % 360.0
        if not (_is_number(self.sigma_radius) and 0 < self.sigma_radius < np.inf):
            raise ValueError(f"sigma_radius must be positive and finite, not {self.sigma_radius!r}")
        self.sharpness_range = _range(self.sharpness_range, "sharpness_range")
        self.roundness_range = _range(self.roundness_range, "roundness_range")
        self.n_brightest = _count(self.n_brightest)
        self.xycoords = _positions(self.xycoords)
        separation = self.min_separation = _without_pixel_unit(self.min_separation)
        if separation is not None and not (_is_number(separation) and 0 <= separation < np.inf):
            raise ValueError(f"min_separation must be >= 0 pixels and finite, not {separation!r}")
        self.saturation = checked_level(self.saturation, "saturation", (0,))
        self.aperture_radii = _radii(self.aperture_radii)
        check_kernel(self.kernel)
        check_prior(self.prior)
        if self.frequency is not None:
            gigahertz(self.frequency)
        self.gain, self.sign = _gain(self.gain), checked_sign(self.sign)
        if isinstance(self.psf, str) and self.psf != GAUSSIAN:
            raise TypeError(f"psf must be an image, a model or {GAUSSIAN!r}, not {self.psf!r}")
        # Made once: drawing a PSF model takes longer than searching a small image.
        self.profiles = as_profiles(self.profile)
        self.psf_profile = (
            None if self.psf is None or isinstance(self.psf, str) else as_profile(self.psf)
        )
        self.power = None if self.spectrum is None else as_spectrum(self.spectrum)

    def __getstate__(self) -> dict[str, Any]:
        # An executor belongs to the process that made it.
        return {**vars(self), "executor": None}

    @property
    def pixel_fwhm(self) -> float | None:
        """`fwhm`, if it was given in pixels."""
        return None if isinstance(self.fwhm, u.Quantity) else self.fwhm

    def criterion(self) -> Criterion:
        """Return the one criterion that is set."""
        return Criterion.choose(**{name: getattr(self, name) for name in CRITERIA})

    def spread(self) -> Spread:
        """Return how the work is to be spread."""
        return Spread(self.workers, self.executor, self.progress_bar)

    def recorded(self) -> dict[str, Any]:
        """Return the settings that shape a catalogue."""
        unrecorded = ("workers", "executor", "progress_bar")
        return {name: getattr(self, name) for name in ARGUMENTS if name not in unrecorded}


ARGUMENTS = tuple(field.name for field in fields(Settings) if "calibration" not in field.name)

# A calibration holds for these arguments as they were.
CALIBRATED_FOR = ("fwhm", "ratio", "theta", "kernel", "psf", "spectrum")
UNCALIBRATED: dict[str, Any] = {"calibration": None, "calibration_lost": False}


def checked_sign(sign: Any) -> int:
    """Refuse a sign that is not 1, -1 or 0."""
    if isinstance(sign, bool) or not (_is_number(sign) and sign in (1, -1, 0)):
        raise ValueError(f"sign must be 1 for peaks, -1 for holes or 0 for both, not {sign!r}")
    return int(sign)


def _gain(gain: Any) -> float | None:
    if gain is None:
        return None
    value = gain.value if isinstance(gain, u.Quantity) else gain
    if isinstance(value, bool) or not (_is_number(value) and 0 < value < np.inf):
        raise ValueError(f"gain must be one positive number of electrons per unit, not {gain!r}")
    return float(value)


def check_kernel(kernel: Any) -> None:
    """Refuse a filter that is not a finite astropy kernel."""
    if kernel is None:
        return
    # A CustomKernel of two dimensions is no Kernel2D.
    if not (isinstance(kernel, Kernel) and kernel.array.ndim == 2):
        raise TypeError(f"kernel must be an astropy Kernel2D, not {type(kernel).__name__}")
    if not np.isfinite(kernel.array).all():
        raise ValueError("kernel must be finite")


def _is_number(value: Any) -> bool:
    plain_array = type(value) is np.ndarray and value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, Real) or plain_array


def _is_angle(value: Any) -> bool:
    return isinstance(value, u.Quantity) and value.unit.is_equivalent(u.deg)


def _without_pixel_unit(length: Any) -> Any:
    in_pixels = isinstance(length, u.Quantity) and length.unit in (u.pix, u.dimensionless_unscaled)
    return length.value if in_pixels else length


def _check_range(value: Any, name: str) -> None:
    # Python's integers have no upper bound.
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise ValueError(f"{name} is too large for a floating-point number")


def _check_switch(value: Any, name: str) -> None:
    # Any text would count as true, "False" too.
    if not (value is None or isinstance(value, Real | np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def checked_level(level: Any, name: str, dimensions: tuple[int, ...]) -> Any:
    """Check a setting that is in the image's unit; a masked entry becomes NaN."""
    if level is None:
        return None
    values = np.asarray(getattr(level, "value", level))
    if values.dtype.kind not in "fiu" or values.ndim not in dimensions:
        shapes = "a number or a 2-D array" if 2 in dimensions else "a number"
        raise TypeError(f"{name} must be {shapes}, not {type(level).__name__} {values.shape}")
    if values.ndim == 0 and np.isnan(values):
        raise ValueError(f"{name} must not be NaN")
    if np.ma.is_masked(level):
        return level.astype(float).filled(np.nan)
    return level if values.ndim == 0 or isinstance(level, u.Quantity) else values


def _size(fwhm: Any) -> Any:
    if fwhm is None:
        return None
    fwhm = _without_pixel_unit(fwhm)
    value = fwhm.value if isinstance(fwhm, u.Quantity) else fwhm
    if not _is_number(value):
        raise TypeError(f"fwhm must be a scalar value, not {type(fwhm).__name__} {np.shape(fwhm)}")
    if isinstance(fwhm, u.Quantity) and not _is_angle(fwhm):
        raise u.UnitsError(f"fwhm must be in pixels or an angle, not in '{fwhm.unit}'")
    if not 0 < value < np.inf:
        raise ValueError(f"fwhm must be positive and finite, not {fwhm}")
    return fwhm


def _radii(radii: Any) -> tuple[float, ...] | None:
    if radii is None:
        return None
    if isinstance(radii := _without_pixel_unit(radii), u.Quantity):
        raise u.UnitsError(f"aperture_radii must be in pixels, not in '{radii.unit}'")
    values = np.array(radii, object, ndmin=1).tolist()
    if not all(_is_number(radius) and 0.5 <= radius <= _WIDEST_APERTURE for radius in values):
        limits = f"from 0.5 to {_WIDEST_APERTURE} pixels"
        raise ValueError(f"aperture_radii must be numbers {limits}, not {radii!r}")
    return tuple(map(float, values))


def _range(bounds: Any, name: str) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if np.shape(bounds) != (2,):
        raise ValueError(f"{name} must be a 2-element (lower, upper) tuple or None, not {bounds!r}")
    if not (all(map(_is_number, bounds)) and bounds[0] <= bounds[1]):
        raise ValueError(f"{name} must be two numbers, the lower one first, not {bounds!r}")
    return bounds[0], bounds[1]


def _count(n_brightest: Any) -> int | None:
    if n_brightest is None:
        return None
    if isinstance(n_brightest, bool) or not _is_number(n_brightest):
        raise TypeError(f"n_brightest must be an integer, not {n_brightest!r}")
    if n_brightest <= 0:
        raise ValueError(f"n_brightest must be > 0, not {n_brightest}")
    if not float(n_brightest).is_integer():
        raise ValueError(f"n_brightest must be an integer, not {n_brightest}")
    return int(n_brightest)


def _positions(xycoords: Any) -> Any:
    if xycoords is None:
        return None
    xycoords, expected = _without_pixel_unit(xycoords), "shaped as an Nx2 array of numbers"
    if isinstance(xycoords, u.Quantity):
        raise u.UnitsError(f"xycoords must be in pixels, not in '{xycoords.unit}'")
    try:
        positions = np.array(xycoords)
    except ValueError:
        raise ValueError(f"xycoords must be {expected}, but its rows differ") from None
    if positions.ndim != 2 or positions.shape[1] != 2 or positions.dtype.kind not in "fiu":
        raise ValueError(f"xycoords must be {expected}, not {positions.shape} {positions.dtype}")
    return positions
