"""Source profiles: what a point source looks like in the pixels."""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from scipy import ndimage
from scipy.interpolate import BSpline, PPoly
from scipy.sparse import csr_array

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))

# A Gaussian has fallen to 3e-8 here, below the precision of the filtered image.
_GAUSSIAN_REACH = 2.5

# Wings beyond this many FWHM add nothing to a detection, and would slow every stage.
_LARGEST_REACH = 10.0

# The spline of a higher peak would overflow.
_LARGEST_VALUE = 1e300


class Profile(ABC):
    """A point source of unit peak, as the pixels record it."""

    @property
    @abstractmethod
    def widths(self) -> tuple[float, float]:
        """The major and minor FWHM, in pixels."""

    @property
    @abstractmethod
    def reach(self) -> float:
        """The radius, in pixels, beyond which the source is ignored."""

    @abstractmethod
    def sample(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return the source's value at offsets from its centre, in pixels."""

    def on_grid(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return `sample` at every pair of two lists of offsets, as [y, x]."""
        return self.sample(dx[None, :], dy[:, None])

    @property
    def fwhm(self) -> float:
        """The geometric mean of the two widths, in pixels."""
        return math.sqrt(math.prod(self.widths))

    @cached_property
    def area(self) -> float:
        """The flux of a source of unit peak, in pixels."""
        step = min(self.widths[1] / 3, max(1.0, self.reach / 300))
        offsets = np.arange(-np.ceil(self.reach / step), np.ceil(self.reach / step) + 1) * step
        return float(self.sample(offsets[None, :], offsets[:, None]).sum() * step**2)


@dataclass(frozen=True)
class GaussianProfile(Profile):
    """An elliptical Gaussian.

    Parameters
    ----------
    major : float
        FWHM along the major axis, in pixels.
    ratio : float
        Minor over major axis.
    theta : float
        Angle of the major axis, in degrees counter-clockwise from +x.
    """

    major: float
    ratio: float = 1.0
    theta: float = 0.0

    @property
    def widths(self) -> tuple[float, float]:
        """The major and minor FWHM, in pixels."""
        return self.major, self.major * self.ratio

    @property
    def reach(self) -> float:
        """The radius, in pixels, beyond which the source is ignored."""
        return _GAUSSIAN_REACH * self.major

    @cached_property
    def area(self) -> float:
        """The flux of a source of unit peak, in pixels."""
        return float(2 * np.pi * self.ratio * (self.major / FWHM_PER_SIGMA) ** 2)

    def sample(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return the source's value at offsets from its centre, in pixels."""
        cos, sin = np.cos(np.radians(self.theta)), np.sin(np.radians(self.theta))
        along, across = dx * cos + dy * sin, (dy * cos - dx * sin) / self.ratio
        return np.exp(-0.5 * (along**2 + across**2) * (FWHM_PER_SIGMA / self.major) ** 2)


@dataclass(frozen=True, eq=False)
class RadialProfile(Profile):
    """A round source, tabulated finely enough to interpolate linearly.

    Parameters
    ----------
    radius : ndarray
        Increasing radii from 0, in pixels.
    values : ndarray
        The source at those radii, in any unit.
    """

    radius: NDArray
    values: NDArray

    @cached_property
    def widths(self) -> tuple[float, float]:
        """The major and minor FWHM, in pixels."""
        half = self.values[0] / 2
        outer = int(np.argmax(self.values < half))
        if outer == 0:
            raise ValueError("the profile must peak at its centre and fall below half of that")
        pair = [outer, outer - 1]
        fwhm = 2 * float(np.interp(half, self.values[pair], self.radius[pair]))
        return fwhm, fwhm

    @property
    def reach(self) -> float:
        """The radius, in pixels, beyond which the source is ignored."""
        lit = self.radius[np.abs(self.values) > 1e-5 * self.values[0]]
        return min(float(lit[-1]), _LARGEST_REACH * self.fwhm)

    def sample(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return the source's value at offsets from its centre, in pixels."""
        return np.interp(np.hypot(dx, dy), self.radius, self.values, right=0.0) / self.values[0]


@dataclass(frozen=True, eq=False)
class TableShape:
    """A smooth function through the samples of an image, about its middle, and 0 beyond it."""

    image: NDArray = field(repr=False)
    oversampling: float

    @cached_property
    def _spline(self) -> NDArray:
        # Quintic, because a cubic flattens a core of two or three pixels by several per cent.
        return ndimage.spline_filter(self.image, order=5, mode="grid-constant")

    def sample(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return the values at offsets in pixels."""
        rows, columns = np.broadcast_arrays(
            dy * self.oversampling + (self.image.shape[0] - 1) / 2,
            dx * self.oversampling + (self.image.shape[1] - 1) / 2,
        )
        inside = (np.abs(dy) * self.oversampling <= self.image.shape[0] / 2) & (
            np.abs(dx) * self.oversampling <= self.image.shape[1] / 2
        )
        values = np.zeros(rows.shape)
        values[inside] = ndimage.map_coordinates(
            self._spline, [rows[inside], columns[inside]], order=5, prefilter=False, mode="mirror"
        )
        return values

    def on_grid(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return `sample` at every pair of two lists of offsets, as [y, x]."""
        rows, top = _quintic_weights(dy * self.oversampling, self.image.shape[0])
        is_square = dx is dy and self.image.shape[0] == self.image.shape[1]
        columns, left = (
            (rows, top)
            if is_square
            else _quintic_weights(dx * self.oversampling, self.image.shape[1])
        )
        return rows @ (columns @ self._padded[left, top]).T

    @cached_property
    def _padded(self) -> NDArray:
        """The spline with three more nodes on each side, as [x, y]."""
        return np.pad(self._spline, 3, mode="reflect").T.copy()


# The six pieces of a quintic B-spline, as polynomials in the distance from the node below.
_QUINTIC: NDArray = PPoly.from_spline(BSpline.basis_element(np.arange(7.0)).tck).c[:, 10:4:-1]
_TAPS = np.arange(1, 7, dtype=np.int32)

# Up to this size a dense matrix is multiplied sooner than a sparse one is built.
_MOST_DENSE = 100


def _quintic_weights(offsets: NDArray, size: int) -> tuple[Any, slice]:
    """Return the matrix that reads a spline at offsets from its middle, and the nodes read.

    Those are counted in a spline that is padded by three.
    """
    places = np.minimum(np.maximum(offsets + (size - 1) / 2, -0.5), size - 0.5)
    first = np.floor(places)
    weights = np.vander(places - first, 6) @ _QUINTIC * (np.abs(offsets) <= size / 2)[:, None]
    nodes = first.astype(np.int32)[:, None] + _TAPS
    used = slice(nodes.min(initial=size), nodes.max(initial=0) + 1)
    shape = len(places), max(used.stop - used.start, 0)
    if max(shape) <= _MOST_DENSE:
        matrix = np.zeros(shape)
        matrix[np.arange(len(places))[:, None], nodes - used.start] = weights
        return matrix, used
    starts = np.arange(0, weights.size + 1, 6, dtype=np.int32)
    return csr_array((weights.ravel(), nodes.ravel() - used.start, starts), shape), used


@dataclass(frozen=True, eq=False)
class ImageProfile(Profile):
    """A source given as an image, centred on the middle of its array.

    Parameters
    ----------
    image : ndarray
        The source, in any unit.
    oversampling : float
        Samples of `image` to a pixel, along each axis.
    farthest : float
        How many FWHM of it are subtracted from an image, at most.
    """

    image: NDArray = field(repr=False)
    oversampling: float = 1.0
    farthest: float = _LARGEST_REACH

    @cached_property
    def _shape(self) -> TableShape:
        return TableShape(self.image, self.oversampling)

    @cached_property
    def _core(self) -> tuple[float, NDArray]:
        """The peak value, and the offsets of a fine grid's points above half of it."""
        rows, columns = np.nonzero(self.image >= self.image.max() / 2)
        centre = (np.array(self.image.shape) - 1) / 2
        extent = max(np.abs(rows - centre[0]).max(), np.abs(columns - centre[1]).max()) + 1
        offsets = np.linspace(-extent, extent, 81) / self.oversampling
        (dx, dy), values = np.meshgrid(offsets, offsets), self._shape.on_grid(offsets, offsets)
        above = values >= values.max() / 2
        return float(values.max()), np.stack([dx[above], dy[above]])

    @cached_property
    def widths(self) -> tuple[float, float]:
        """The major and minor FWHM, in pixels."""
        # A filled ellipse is four standard deviations across.
        minor, major = 4 * np.sqrt(np.linalg.eigvalsh(np.cov(self._core[1])))
        return float(major), float(minor)

    @property
    def reach(self) -> float:
        """The radius, in pixels, beyond which the source is ignored."""
        return min(max(self.image.shape) / 2 / self.oversampling, self.farthest * self.fwhm)

    @cached_property
    def area(self) -> float:
        """The flux of a source of unit peak, in pixels."""
        return float(self.image.sum() / self.oversampling**2 / self._core[0])

    def sample(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return the source's value at offsets from its centre, in pixels."""
        return self._shape.sample(dx, dy) / self._core[0]

    def on_grid(self, dx: NDArray, dy: NDArray) -> NDArray:
        """Return `sample` at every pair of two lists of offsets, as [y, x]."""
        return self._shape.on_grid(dx, dy) / self._core[0]


def as_profile(psf: Any) -> Profile:
    """Turn an image, an astropy kernel or a photutils PSF model into a profile."""
    if isinstance(psf, Profile):
        return psf
    if hasattr(psf, "param_names"):
        return _model_profile(psf)
    image = getattr(psf, "array", psf.data if hasattr(psf, "uncertainty") else psf)
    try:
        image = np.array(image, dtype=float)
    except (TypeError, ValueError):
        message = f"psf must be an image or a photutils PSF model, not {type(psf).__name__}"
        raise TypeError(message) from None
    return _image_profile(image, 1.0)


def _image_profile(image: NDArray, oversampling: float) -> ImageProfile:
    if image.ndim != 2 or min(image.shape) < 3:
        raise ValueError(f"psf must be a 2-D image of at least 3×3, not of shape {image.shape}")
    if not np.isfinite(image).all() or image.max() <= 0 or image.sum() <= 0:
        raise ValueError("psf must be finite, with a positive peak and sum")
    if image.max() > _LARGEST_VALUE:
        raise ValueError(f"psf must have a peak under {_LARGEST_VALUE:g}, not {image.max():g}")
    if image.min() >= image.max() / 2:
        raise ValueError("psf must fall below half of its peak inside its array")
    profile = ImageProfile(image, oversampling)
    offset = float(np.hypot(*profile._core[1].mean(axis=1)))
    if offset > max(0.75, 0.3 * profile.fwhm):
        raise ValueError(f"psf must be centred in its array, but peaks {offset:.1f} pixels away")
    if offset > 0.5:  # as when an even-sized array is centred on one of its pixels
        message = f"psf peaks {offset:.1f} pixels from its array's middle, which shifts positions"
        warnings.warn(message, AstropyUserWarning, stacklevel=2)
    return profile


def _model_profile(model: Any) -> ImageProfile:
    """Draw a PSF model about its own position, on a grid suited to its width."""
    names = getattr(model, "x_name", "x_0"), getattr(model, "y_name", "y_0")
    if not all(name in model.param_names for name in names):
        raise TypeError(f"a psf model needs the parameters x_0 and y_0, not {model.param_names}")
    x_0, y_0 = (float(getattr(model, name).value) for name in names)

    def draw(reach: float, oversampling: float) -> NDArray:
        half = int(np.ceil(reach * oversampling))
        dx, dy = np.meshgrid(*[np.arange(-half, half + 1) / oversampling] * 2)
        # Image-based models are NaN or zero outside their own arrays.
        return np.nan_to_num(np.asarray(model(x_0 + dx, y_0 + dy), dtype=float))

    fwhm = _image_profile(draw(64, 1.0), 1.0).fwhm
    oversampling = float(np.clip(np.ceil(8 / fwhm), 1, 8))
    image = draw(_LARGEST_REACH * fwhm, oversampling)
    lit = np.argwhere(np.abs(image) > 1e-7 * image.max())
    trim = int(min(lit.min(), len(image) - 1 - lit.max(), len(image) // 2 - 2))
    return _image_profile(image[trim : len(image) - trim, trim : len(image) - trim], oversampling)
