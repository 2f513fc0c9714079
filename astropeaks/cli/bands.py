"""The search of several files as the bands of one sky."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u

from astropeaks.bands.band import Band
from astropeaks.bands.finder import MultiBandFinder
from astropeaks.cli.arguments import PER_BAND
from astropeaks.cli.images import in_unit
from astropeaks.cli.maps import at_positions, read_mask
from astropeaks.cli.outputs import Job
from astropeaks.cli.products import needs_inspection, with_products
from astropeaks.cli.result import Result, Search, summarize
from astropeaks.io import read_image, read_map
from astropeaks.io.images import holds_map


def prepare(job: Job, options: Namespace, settings: dict[str, Any]) -> Search:
    """Read all the bands."""
    bands = [_band(file, place, options) for place, file in enumerate(options.files)]
    notes = [f"Band {n} is {file}." for n, file in enumerate(options.files, 1)]
    settings = {name: value for name, value in settings.items() if name not in ("fwhm", "spectrum")}
    mask = options.mask
    if is_map := holds_map(job.file, hdu=options.hdu):
        mask = mask and read_mask(mask, notes)
        settings["spurious_density"] = (density := options.spurious_density) and density / u.deg**2
    finder = MultiBandFinder(seds=options.sed, **settings)
    given = {"bands": bands, "mask": mask, "galactic_cut": options.galactic_cut}
    if options.positions:
        return at_positions(job, options.positions, partial(finder, **given), notes, is_map)

    def search() -> Result:
        inspection = finder.inspect(**given) if needs_inspection(job, options) else None
        catalog = inspection.catalog(deboost=options.deboost) if inspection else finder(**given)
        said = [*notes, *catalog.meta["notes"]]
        return with_products(Result(catalog, said, summarize(catalog), inspection), job, options)

    return search


def _band(file: Path, place: int, options: Namespace) -> Band:
    lists = {name: getattr(options, name) or [None] for name in PER_BAND}
    own: dict[str, Any] = {name: values[place % len(values)] for name, values in lists.items()}
    if not holds_map(file, hdu=options.hdu):
        image = read_image(file, hdu=options.hdu, companions=not options.data_only)
        return Band(in_unit(image, options), **own)
    sky = read_map(file, column=options.column, hdu=options.hdu, noise=not options.data_only)
    if options.unit:
        sky = replace(sky, unit=options.unit[0], temperature=options.unit[1])
    return Band(sky, **own, frame=options.frame, pixel_window=not options.no_pixel_window)
