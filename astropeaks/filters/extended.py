"""Extended sources, as they are before the beam or the PSF."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.special import j1, spherical_jn

from astropeaks.filters.profiles import ImageProfile, Profile

# A source is a stack of this many uniform discs or balls, which gives its transform to 1e-4.
_LAYERS = 1200
# Radians of phase at the source's edge. The steps resolve the ripple of that edge until it has
# died away, and then follow the power law of the core.
_PHASES = np.r_[np.arange(0, 10, 0.1), np.arange(10, 200, 0.5), np.geomspace(200, 1e5, 200)]
# A convolved source is tabulated with at least this many samples to the PSF's FWHM.
_SAMPLES_PER_FWHM = 5.0
# The widest table, in samples from its middle: 34 MB.
_LARGEST_HALF = 1024
# No source is sought whose FWHM is more pixels than this, whether it is a PSF or a profile.
_WIDEST = 100.0


class ExtendedProfile(ABC):
    """A round source of unit flux, with a radius and an edge at `cut` times that."""

    cut: float

    @property
    @abstractmethod
    def size(self) -> Any:
        """The radius that a catalogue reports: an angle, or a number of pixels."""

    @abstractmethod
    def _layers(self, radius: NDArray) -> NDArray:
        """Return the density at radii in units of `size`."""

    @abstractmethod
    def _uniform(self, radius: NDArray, phase: NDArray) -> NDArray:
        """Return the transform of uniform layers, up to a constant factor."""

    @cached_property
    def _spline(self) -> CubicSpline:
        edges = self.cut * np.linspace(0, 1, _LAYERS + 1) ** 2
        steps = -np.diff(self._layers((edges[1:] + edges[:-1]) / 2), append=0.0)
        phase = np.maximum(_PHASES, 1e-6)[:, None] * edges[1:] / self.cut
        table = self._uniform(edges[1:], phase) @ steps
        if not (np.isfinite(table).all() and table[0]):
            raise ValueError(f"profile has no finite flux with the parameters of {self}")
        return CubicSpline(_PHASES, table / table[0], bc_type="clamped")

    def transform(self, q: ArrayLike) -> NDArray:
        """Return the Fourier transform, which is 1 at 0, at wavenumbers in radians per `size`."""
        return self._spline(np.minimum(np.abs(q) * self.cut, _PHASES[-1]))

    def radians(self) -> float:
        """Return `size` on the sphere."""
        if not isinstance(self.size, u.Quantity):
            raise TypeError(f"in a map, the size of {self} must be an angle, such as 4 * u.arcmin")
        return float(self.size.to_value(u.rad))

    def pixels(self, side: float | None) -> float:
        """Return `size` in an image whose pixels have this side in radians, if that is known."""
        if not isinstance(self.size, u.Quantity):
            return float(self.size)
        if side is None:
            raise ValueError(f"the size of {self} is an angle, but the image has no celestial WCS")
        return self.radians() / side

    def _check(self, radius: str, *positive: str) -> None:
        size = getattr(self, radius)
        if isinstance(size, u.Quantity) and size.unit == u.pix and size.isscalar:
            object.__setattr__(self, radius, size := float(size.value))
        is_angle = isinstance(size, u.Quantity) and size.unit.is_equivalent(u.rad)
        if not (is_angle or isinstance(size, Real)) or np.ndim(size):
            raise TypeError(f"{radius} must be one angle or a number of pixels, not {size!r}")
        for name in (radius, *positive):
            value = getattr(self, name)
            number = value.value if name == radius and is_angle else value
            if not (isinstance(number, Real) and 0 < float(number) < np.inf):
                raise ValueError(f"{name} must be positive and finite, not {value!r}")


@dataclass(frozen=True, repr=False)
class BetaProfile(ExtendedProfile):
    """The isothermal β model of a galaxy cluster, before the beam or the PSF.

    The surface brightness is ``(1 + r**2 / core**2) ** ((1 - 3 * beta) / 2)``.

    Parameters
    ----------
    core : `~astropy.units.Quantity` or float
        The core radius: an angle or, for a flat image, a number of pixels.
    beta : float, optional
        Above 1/3. With 1, the wings fall as the inverse square of the radius.
    cut : float, optional
        The source ends at this many core radii. Its flux is all that lies within.

    Examples
    --------
    >>> import astropy.units as u
    >>> from astropeaks import BetaProfile
    >>> BetaProfile(4 * u.arcmin)
    BetaProfile(4.0 arcmin, beta=1, cut=10)
    """

    core: Any
    beta: float = 1.0
    cut: float = 10.0

    def __post_init__(self) -> None:
        self._check("core", "beta", "cut")
        if self.beta <= 1 / 3:
            raise ValueError(f"beta must be above 1/3 for the source to fade, not {self.beta}")

    @property
    def size(self) -> Any:
        """The core radius."""
        return self.core

    def _layers(self, radius: NDArray) -> NDArray:
        return (1 + radius**2) ** ((1 - 3 * self.beta) / 2)

    def _uniform(self, radius: NDArray, phase: NDArray) -> NDArray:
        return radius**2 * j1(phase) / phase

    def __repr__(self) -> str:
        return f"BetaProfile({self.core}, beta={self.beta:g}, cut={self.cut:g})"


@dataclass(frozen=True, repr=False)
class GNFWProfile(ExtendedProfile):
    """A generalised NFW pressure profile, seen in projection, before the beam or the PSF.

    The pressure is ``x**-gamma * (1 + x**alpha) ** ((gamma - beta) / alpha)``, where
    ``x = c500 * r / r500``. The defaults are the universal profile of Arnaud et al. (2010).

    Parameters
    ----------
    r500 : `~astropy.units.Quantity` or float
        The radius θ₅₀₀: an angle or, for a flat image, a number of pixels.
    c500 : float, optional
        The concentration.
    alpha, beta, gamma : float, optional
        The slopes in the middle, outside and inside. `gamma` is from 0 to under 2.
    cut : float, optional
        The gas ends on a sphere of this many `r500`. The flux is that of the whole sphere.
    """

    r500: Any
    _: KW_ONLY
    c500: float = 1.177
    alpha: float = 1.0510
    beta: float = 5.4905
    gamma: float = 0.3081
    cut: float = 5.0

    def __post_init__(self) -> None:
        self._check("r500", "c500", "alpha", "beta", "cut")
        if not (isinstance(self.gamma, Real) and 0 <= self.gamma < 2):
            raise ValueError(f"gamma must be from 0 to under 2, not {self.gamma!r}")

    @property
    def size(self) -> Any:
        """The radius θ₅₀₀."""
        return self.r500

    def _layers(self, radius: NDArray) -> NDArray:
        x = self.c500 * radius
        return x**-self.gamma * (1 + x**self.alpha) ** ((self.gamma - self.beta) / self.alpha)

    def _uniform(self, radius: NDArray, phase: NDArray) -> NDArray:
        # The transform of a projection is a slice through that of the ball.
        return radius**3 * spherical_jn(1, phase) / phase

    def __repr__(self) -> str:
        names = "c500", "alpha", "beta", "gamma", "cut"
        return f"GNFWProfile({self.r500}, {', '.join(f'{n}={getattr(self, n):g}' for n in names)})"


def as_profiles(profile: Any) -> tuple[ExtendedProfile, ...]:
    """Return the argument ``profile``, which is None, one profile or several, as a tuple."""
    if profile is None:
        return ()
    profiles = tuple(profile) if isinstance(profile, list | tuple) else (profile,)
    if not profiles or not all(isinstance(one, ExtendedProfile) for one in profiles):
        raise TypeError(
            f"profile must be a BetaProfile, a GNFWProfile or a list of them, not {profile!r}"
        )
    if len({isinstance(one.size, u.Quantity) for one in profiles}) > 1:
        raise ValueError("the sizes of the profiles must all be angles, or all be in pixels")
    return profiles


def sizes_of(profiles: tuple[ExtendedProfile, ...]) -> Any:
    """Return the profiles' sizes: angles in the unit of the first, or plain pixels."""
    sizes = [profile.size for profile in profiles]
    return u.Quantity(sizes) if isinstance(sizes[0], u.Quantity) else np.array(sizes, float)


@lru_cache(maxsize=32)
def convolved(psf: Profile, source: ExtendedProfile, radius: float) -> ImageProfile:
    """Return a source whose size is `radius` pixels, as it appears through a PSF."""
    reach = psf.reach + source.cut * radius
    sampling = min(np.ceil(_SAMPLES_PER_FWHM / psf.widths[1]), _LARGEST_HALF / reach)
    if sampling * psf.widths[1] < 1:
        raise ValueError(f"{source} reaches {reach:.5g} pixels; bin the image or lower its cut")
    half = int(np.ceil(reach * sampling))
    size = fft.next_fast_len(2 * half + 1, real=True)
    offsets = (np.arange(size) - half) / sampling
    q = 2 * np.pi * sampling * np.hypot(fft.fftfreq(size)[:, None], fft.rfftfreq(size))
    modes = fft.rfft2(psf.on_grid(offsets, offsets)) * source.transform(q * radius)
    seen = ImageProfile(fft.irfft2(modes, (size, size))[: 2 * half + 1, : 2 * half + 1], sampling)
    if seen.widths[0] > _WIDEST:
        raise ValueError(
            f"profile must be at most {_WIDEST:g} pixels wide, but {source} has a FWHM of "
            f"{seen.widths[0]:.4g}; bin the image"
        )
    return seen
