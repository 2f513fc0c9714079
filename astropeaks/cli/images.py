"""The search of a FITS image, with the files that the options put beside it."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData, StdDevUncertainty
from numpy.typing import NDArray
from photutils.psf import ImagePSF

from astropeaks.cli.messages import counted
from astropeaks.cli.outputs import Job
from astropeaks.cli.result import Result, Search, summarize
from astropeaks.detection.daofind.tables import use_new_names
from astropeaks.detection.finder import NeymanPearsonFinder, find_catalog
from astropeaks.io import read_image, read_positions
from astropeaks.io.pixels import row_blocks

_FWHM_ORIGINS = {
    "given": "as given",
    "psf": "from the PSF",
    "header": "from the header's beam",
    "measured": "measured from the stars",
}


def prepare(job: Job, options: Namespace, settings: dict[str, Any]) -> Search:
    """Read an image and all that goes with it."""
    image = read_image(job.file, hdu=options.hdu, companions=not options.data_only)
    notes = [*image.notes, _describe(image)]
    mask = options.mask and _read_mask(options.mask, image, notes)
    error = options.error and _read_error(options.error, image, notes)
    psf = options.psf and _read_psf(options.psf, options.oversampling)
    xycoords, ids = _read_pixels(options.positions, image) if options.positions else (None, None)
    if options.no_shape_cuts:
        settings = settings | {"sharpness_range": None, "roundness_range": None}
    finder = NeymanPearsonFinder(**settings, psf=psf, xycoords=xycoords)

    def search() -> Result:
        inspection = finder.inspect(image, mask, error=error) if job.plot else None
        catalog = (
            inspection.catalog() if inspection else find_catalog(finder, image, mask, error=error)
        )
        use_new_names(catalog)
        summary = summarize(catalog)
        if cut := catalog.meta["n_cut_by_shape"]:
            summary += f" {cut} more failed the shape cuts; --no-shape-cuts keeps them."
        if ids is not None:
            catalog["id"][:] = ids
            summary = f"Measured at {counted(len(ids), 'position')}."
        return Result(catalog, [*notes, _describe_beam(catalog.meta)], summary, inspection)

    return search


def _describe(image: NDData) -> str:
    unit = "without a unit" if image.unit is None else f"in {image.unit}"
    sky = "; no WCS, so no sky positions" if image.wcs is None else ""
    return f"It has {_size(image)} pixels, {unit}{sky}."


def _size(image: NDData) -> str:
    return "{1} × {0}".format(*image.data.shape)


def _describe_beam(meta: dict[str, Any]) -> str:
    widths = [meta["fwhm"]] if meta["ratio"] == 1 else [meta["fwhm"], meta["fwhm"] * meta["ratio"]]
    text = " × ".join(f"{width:.3g}" for width in widths) + " pixels"
    return f"The FWHM is {text}, {_FWHM_ORIGINS[meta['fwhm_origin']]}."


def _read_beside(path: Path, flag: str, image: NDData) -> NDData:
    other = read_image(path, companions=False)
    if other.data.shape != image.data.shape:
        raise ValueError(f"{flag} {path} has {_size(other)} pixels, and the image {_size(image)}")
    return other


def _read_mask(path: Path, image: NDData, notes: list[str]) -> NDArray:
    mask = _read_beside(path, "--mask", image).data
    count = sum(int(np.count_nonzero(mask[rows])) for rows in row_blocks(mask.shape))
    share = count / mask.size
    notes.append(f"Left out {counted(count, 'pixel')} ({share:.1%}) where {path} is not 0.")
    if share > 0.5:  # the opposite convention is that of HEALPix masks
        message = f"--mask {path} leaves out {share:.0%} of the image: 0 must mark what is kept"
        warnings.warn(message, stacklevel=1)
    return mask


def _read_error(path: Path, image: NDData, notes: list[str]) -> StdDevUncertainty:
    error = _read_beside(path, "--error", image)
    unit = None if image.unit is None else error.unit
    if unit is not None and not unit.is_equivalent(image.unit):
        raise ValueError(f"--error {path} is in {unit}, and the image in {image.unit}")
    instead = "" if image.uncertainty is None else ", in place of the file's own"
    notes.append(f"The error map is {path}{instead}.")
    return StdDevUncertainty(error.data, unit=unit, copy=False)


def _read_psf(path: Path, oversampling: int | None) -> Any:
    psf = np.array(read_image(path, companions=False).data, dtype=float)
    return psf if oversampling is None else ImagePSF(psf, oversampling=oversampling)


def _read_pixels(path: Path, image: NDData) -> tuple[NDArray, NDArray]:
    """The listed positions that lie in the image, and their places in the list, from 1."""
    positions = read_positions(path)
    if isinstance(positions, SkyCoord):
        if image.wcs is None:
            raise ValueError(f"--positions {path} is on the sky, and the image has no WCS")
        positions = np.column_stack(image.wcs.world_to_pixel(positions))
    inside = np.all((positions > -0.5) & (positions < np.array(image.data.shape[::-1]) - 0.5), 1)
    if not inside.any():
        raise ValueError(f"--positions {path} has no position inside the image")
    if not inside.all():
        outside = counted(int(np.sum(~inside)), "position")
        warnings.warn(f"left out {outside} of {path} outside the image", stacklevel=1)
    return positions[inside], np.flatnonzero(inside) + 1
