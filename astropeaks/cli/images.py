"""The search of an image, or of all the chips of a file."""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.nddata import NDData
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.cli.arguments import ALL_CHIPS
from astropeaks.cli.beside import Beside
from astropeaks.cli.held import in_listed_order, summarize_held
from astropeaks.cli.messages import counted
from astropeaks.cli.outputs import Job
from astropeaks.cli.products import needs_inspection, with_products
from astropeaks.cli.result import Result, Search, summarize
from astropeaks.detection.chips import search_chips
from astropeaks.detection.daofind.tables import use_new_names
from astropeaks.detection.finder import NeymanPearsonFinder, find_catalog
from astropeaks.detection.inspection import describe_lost, describe_psf, model_of
from astropeaks.detection.observation import Observation, unpack
from astropeaks.detection.psf_models import psf_images, psf_places
from astropeaks.io import read_image
from astropeaks.io.asdf import is_asdf
from astropeaks.io.images import FitsImage, as_plane, choose_chips, open_planes, read_chip
from astropeaks.io.planes.roles import Plane, chip_label, chips_of
from astropeaks.io.psf import psf_file, read_psf

_FWHM_ORIGINS = {
    "given": "as given",
    "psf": "from the PSF",
    "header": "from the header's beam",
    "measured": "measured from the stars",
}


def prepare(job: Job, options: Namespace, settings: dict[str, Any]) -> Search:
    """Read an image and all that goes with it."""
    psf = options.psf
    settings = settings | {
        "psf": read_psf(psf, options.oversampling) if isinstance(psf, Path) else psf,
        "gain": options.gain,
        "rivals": not options.no_rivals,
        "sign": options.sign,
        "frequency": options.frequency,
        "saturation": options.saturation,
        "aperture_radii": options.aperture_radii,
    }
    if options.no_shape_cuts or options.positions:
        settings |= {"sharpness_range": None, "roundness_range": None}
    if options.hdu == ALL_CHIPS and not is_asdf(job.file):
        return partial(_search_all, job.file, options, NeymanPearsonFinder(**settings))
    with ExitStack() as files:
        image, chip, chips = _read_one(job.file, options, files)
        beside = Beside(options, [chip], chips, files)
        extras = beside.of(chip, image)
    if extras.ids is not None and not options.hold:
        beside.check_positions(extras.ids)
    notes = [*image.notes, _describe(image), *extras.notes]
    finder = NeymanPearsonFinder(**settings, xycoords=None if options.hold else extras.xycoords)

    def search() -> Result:
        given = {"mask": extras.mask, "error": extras.error, "polarization": options.polarization}
        inspection = finder.inspect(image, **given) if needs_inspection(job, options) else None
        if inspection:
            catalog = inspection.catalog(deboost=options.deboost)
        elif options.hold:
            catalog = finder.measure(image, extras.xycoords, **given)
        else:
            catalog = find_catalog(finder, image, **given)
        use_new_names(catalog)
        summary = (
            summarize_held(catalog, options.positions)
            if options.hold
            else _finish(catalog, extras.ids)
        )
        said = [*notes, _describe_beam(catalog.meta), *catalog.meta.get("notes", ())]
        result = Result(catalog, said, summary, inspection, images=_products(job, inspection))
        return with_products(result, job, options)

    return search


def _products(job: Job, inspection: Any) -> dict[Path, Any]:
    """The FITS images that were asked for."""
    files = {}
    if job.psf_file:
        model = model_of(inspection)
        places = psf_places(model)
        files[job.psf_file] = psf_file(*psf_images(model, *places), np.transpose(places))
    return files


def _read_one(file: Path, options: Namespace, files: ExitStack) -> tuple[Any, Plane, list[Plane]]:
    """The image to search, its chip, and all the chips of its file."""
    key = None if options.hdu == ALL_CHIPS else options.hdu
    if is_asdf(file):
        image = in_unit(read_image(file, hdu=key, companions=not options.data_only), options)
        chip = as_plane(image, file)
        return image, chip, [chip]
    planes = files.enter_context(open_planes(file, bool(options.polarization)))
    chip, *others = choose_chips(planes, key)
    image = in_unit(read_chip(chip, planes, not options.data_only, others), options)
    # A name alone, such as SCI, may be that of several chips.
    if isinstance(key, str):
        others = [other for other in planes if other.name == chip.name and other is not chip]
    if others:
        names = "; ".join(chip_label(other, planes) for other in others)
        warnings.warn(
            f"searched chip {chip_label(chip, planes)} alone, and left out {names}. "
            "--hdu all searches them all",
            stacklevel=1,
        )
    return image, chip, chips_of(planes)


def in_unit(image: FitsImage, options: Namespace) -> FitsImage:
    """The image with ``--unit`` in place of its own."""
    if not options.unit:
        return image
    (unit, temperature), noise = options.unit, image.uncertainty
    noise = noise and type(noise)(noise.array, copy=False)
    header = image.meta.copy()
    header["BUNIT"] = f"{unit}_{temperature}" if temperature else str(unit)
    renamed = FitsImage(image.data, noise, image.mask, image.wcs, header, unit)
    renamed.stokes = image.stokes
    return renamed.as_read(image.notes, image.file_flags)


def _search_all(file: Path, options: Namespace, finder: NeymanPearsonFinder) -> Result:
    notes: dict[str, list[str]] = {}
    ids: dict[str, Any] = {}
    with ExitStack() as files:
        planes = files.enter_context(open_planes(file, bool(options.polarization)))
        chips = chips_of(planes)
        beside = Beside(options, chips, chips, files)

        def read(name: str, chip: Plane) -> tuple[Observation, NDArray | None]:
            image = in_unit(read_chip(chip, planes, not options.data_only), options)
            extras = beside.of(chip, image)
            notes[name], ids[name] = [*image.notes, _describe(image), *extras.notes], extras.ids
            seen = unpack(image, extras.mask, extras.error, None, options.polarization)
            return seen, extras.xycoords

        named = {chip_label(chip, planes): chip for chip in chips}
        readers = {name: partial(read, name, chip) for name, chip in named.items()}
        catalog = search_chips(finder, readers, hold=options.hold)
    places = np.concatenate(list(ids.values())) if options.positions else None
    if places is not None and options.hold:
        catalog = in_listed_order(catalog, places)
        summary = summarize_held(catalog, options.positions)
    else:
        if places is not None:
            beside.check_positions(places)
        summary = _finish(catalog, places)
    said = [
        " ".join([f"Chip {name}:", *notes[name], _describe_beam(meta)])
        for name, meta in catalog.meta["chips"].items()
    ]
    return Result(catalog, [*said, *catalog.meta.get("notes", ())], summary)


def _finish(catalog: QTable, ids: NDArray | None) -> str:
    """Number the rows as their list of positions does, if there is one, and sum them up."""
    if ids is not None:
        catalog["id"][:] = ids
        return f"Measured at {counted(len(ids), 'position')}."
    summary = summarize(catalog)
    if cut := catalog.meta["n_cut_by_shape"]:
        summary += f" {cut} more failed the shape cuts; --no-shape-cuts keeps them."
    if lost := describe_lost(catalog.meta):
        summary += f" Peaks lost to rivals: {lost}; --no-rivals keeps them."
    return summary


def _describe(image: NDData) -> str:
    unit = "without a unit" if image.unit is None else f"in {image.unit}"
    sky = "; no WCS, so no sky positions" if image.wcs is None else ""
    return f"It has {_size(image)} pixels, {unit}{sky}."


def _size(image: NDData) -> str:
    return "{1} × {0}".format(*image.data.shape)


def _describe_beam(meta: dict[str, Any]) -> str:
    widths = [meta["fwhm"]] if meta["ratio"] == 1 else [meta["fwhm"], meta["fwhm"] * meta["ratio"]]
    text = " × ".join(f"{width:.3g}" for width in widths) + " pixels"
    said = f"The FWHM is {text}, {_FWHM_ORIGINS[meta['fwhm_origin']]}."
    if meta["n_psf_stars"]:
        said += f" The PSF is {describe_psf(meta)}, with a FWHM of {meta['psf_fwhm']:.3g}."
    return said
