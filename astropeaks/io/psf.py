"""PSFs and residual images as FITS files."""

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.wcs import WCS
from numpy.typing import NDArray
from photutils.psf import GriddedPSFModel, ImagePSF

from astropeaks.io.fitsfile import PathLike
from astropeaks.io.formats.common import unit_text
from astropeaks.io.images import read_image


def psf_file(images: NDArray, oversampling: int, places: NDArray) -> fits.HDUList:
    """Return the mean of a PSF's images; if there are several, then all and their (x, y) too."""
    file = fits.HDUList([fits.PrimaryHDU(images.mean(axis=0).astype(np.float32))])
    file[0].header["OVERSAMP"] = oversampling, "samples to a pixel of the image"
    if len(images) > 1:
        file.append(fits.ImageHDU(images.astype(np.float32), name="PSFGRID"))
        columns = np.array(places, float, order="C").view([("x", float), ("y", float)])[:, 0]
        file.append(fits.BinTableHDU(columns, name="PSFPLACE"))
    return file


def read_psf(path: PathLike, oversampling: int | None) -> Any:
    """Return a PSF as an array or a photutils model; `oversampling` overrides the header's."""
    image = read_image(path, companions=False)
    oversampling = oversampling or image.meta.get("OVERSAMP")
    if oversampling is None:
        return np.array(image.data, dtype=float)
    if not (isinstance(oversampling, int | float) and float(oversampling).is_integer()):
        raise ValueError(f"{path}: OVERSAMP is {oversampling!r}; give --oversampling")
    if "OVERSAMP" in image.meta:
        with fits.open(path, memmap=False) as file:
            if "PSFGRID" in file and "PSFPLACE" in file:
                places = [(float(x), float(y)) for x, y in file["PSFPLACE"].data]
                meta = {"grid_xypos": places, "oversampling": int(oversampling)}
                return GriddedPSFModel(NDData(file["PSFGRID"].data.astype(float), meta=meta))
    return ImagePSF(np.array(image.data, dtype=float), oversampling=int(oversampling))


def image_file(pixels: NDArray, unit: Any, wcs: Any) -> fits.HDUList:
    """Return an image with its unit, and with its WCS if FITS can hold that."""
    file = wcs.to_fits(relax=True) if isinstance(wcs, WCS) else fits.HDUList([fits.PrimaryHDU()])
    file[0].data = pixels
    if unit is not None:
        file[0].header["BUNIT"] = unit_text(unit, "fits")
    return file
