"""Between the engine's profiles and photutils' PSF models."""

from typing import Any

import numpy as np
from astropy.nddata import NDData
from numpy.typing import NDArray
from photutils.psf import GaussianPSF, GriddedPSFModel, ImagePSF

from astropeaks.engine import Model
from astropeaks.filters.profiles import GaussianProfile, Profile, as_profile
from astropeaks.filters.variation import Variation

# With this many samples to a FWHM, photutils' cubic spline is right to 0.2% of the peak.
_SAMPLES_PER_FWHM, _MOST_OVERSAMPLING = 7.0, 5

# A varying PSF is drawn at so many places along each axis, and read at nearly twice as many.
_PLACES = 7


def to_photutils(model: Model) -> Any:
    """Return the model's source as a PSF of unit flux, in which only flux and position are free."""
    profile, (x, y) = model.profile, psf_places(model)
    if isinstance(profile, GaussianProfile) and len(x) == 1:
        major, minor = profile.widths
        return GaussianPSF(x_fwhm=major, y_fwhm=minor, theta=profile.theta)
    images, oversampling = psf_images(model, x, y)
    if len(x) == 1:
        return ImagePSF(images[0], oversampling=oversampling)
    meta = {"grid_xypos": list(zip(x, y, strict=True)), "oversampling": oversampling}
    return GriddedPSFModel(NDData(images, meta=meta))


def psf_places(model: Model) -> tuple[NDArray, NDArray]:
    """Return the x and y at which the source must be drawn to show it all."""
    variation = model.variation
    return _places((1, 1), 1) if variation is None else _places(variation.shape, _PLACES)


def psf_images(model: Model, x: NDArray, y: NDArray) -> tuple[NDArray, int]:
    """Draw the source at places in the image; each sums to the square of the oversampling."""
    profile, variation = model.profile, model.variation
    oversampling = int(min(np.ceil(_SAMPLES_PER_FWHM / profile.widths[1]), _MOST_OVERSAMPLING))
    half = max(int(profile.reach * oversampling), 2)
    offsets = np.arange(-half, half + 1) / oversampling
    images = np.repeat(profile.on_grid(offsets, offsets)[None], len(x), axis=0)
    if variation is not None:
        terms = [shape.on_grid(offsets, offsets) for shape in variation.shapes]
        images += np.tensordot(variation.at(x, y), terms, 1)
    return images / profile.area, oversampling


def from_grid(grid: Any, shape: tuple[int, ...]) -> tuple[Profile, Variation]:
    """Return the mean profile of a ``GriddedPSFModel`` over an image, and how it varies."""
    places, oversampling = 2 * _PLACES - 1, int(np.max(grid.oversampling))
    mean = as_profile(ImagePSF(grid.data.mean(axis=0), oversampling=grid.oversampling))
    half = int(min(mean.reach, 4 * mean.widths[0]) * oversampling)
    dx, dy = np.meshgrid(*[np.arange(-half, half + 1) / oversampling] * 2)
    stars = [
        np.nan_to_num(grid.evaluate(x + dx, y + dy, 1.0, x, y))
        for x, y in zip(*_places(shape, places), strict=True)
    ]
    flux = grid.data.sum(axis=(1, 2)).mean() / np.prod(grid.oversampling)
    changes = np.array(stars) * mean.area / flux - mean.on_grid(dx[0], dx[0])
    changes = changes.reshape(places, places, *dx.shape).astype(np.float32)
    return mean, Variation.of(changes, oversampling, (shape[0], shape[1]))


def _places(shape: tuple[int, ...], count: int) -> tuple[NDArray, NDArray]:
    y, x = np.meshgrid(*(np.linspace(0, size - 1, count) for size in shape), indexing="ij")
    return x.ravel(), y.ravel()
