"""What the command writes beside a catalogue, for any of the finders."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from astropeaks.cli.outputs import Job
from astropeaks.cli.result import Result
from astropeaks.healpix import source_mask, source_weights
from astropeaks.io.mapwriter import MapProduct
from astropeaks.io.psf import image_file

# Without --count-edges, this many bins span a factor of ten.
_BINS_PER_DECADE = 5


def needs_inspection(job: Job, options: Namespace) -> bool:
    """Say whether more is asked for than a catalogue can give."""
    paths = job.plot, job.psf_file, job.residual, job.limit_map, job.completeness_map, job.counts
    return any(paths) or options.deboost


def with_products(result: Result, job: Job, options: Namespace) -> Result:
    """Return a result with the maps and the counts that were asked for."""
    catalog, inspection, tables = result.catalog, result.inspection, {}
    maps: dict[Path, tuple[Any, str]] = {}
    if job.residual:
        subtracted, unit = inspection.subtracted, inspection.unit
        maps[job.residual] = subtracted if unit is None else subtracted << unit, "RESIDUAL"
    if job.limit_map:
        maps[job.limit_map] = inspection.detection_limit(), "LIMIT"
    if job.completeness_map:
        maps[job.completeness_map] = inspection.completeness(options.at_flux), "COMPLETENESS"
    if job.source_mask:
        maps[job.source_mask] = ~source_mask(catalog), "MASK"
    if job.source_weights:
        taper = {} if options.taper is None else {"taper": options.taper}
        maps[job.source_weights] = source_weights(catalog, **taper), "WEIGHT"
    if job.counts:
        tables[job.counts] = inspection.number_counts(options.count_edges or _edges(catalog))
    if "nside" in catalog.meta:
        layout = catalog.meta["nest"], catalog.meta["frame"]
        products = {path: MapProduct(*named, *layout) for path, named in maps.items()}
        return replace(result, maps=products, tables=tables)
    images = {
        path: image_file(np.asarray(values), getattr(values, "unit", None), inspection.wcs)
        for path, (values, _) in maps.items()
    }
    return replace(result, images=result.images | images, tables=tables)


def _edges(catalog: QTable) -> np.ndarray:
    """Return round edges that hold all of a catalogue's fluxes."""
    flux = np.abs(np.asarray(catalog["psf_flux"]))
    if not (steps := _BINS_PER_DECADE * np.log10(flux[flux > 0])).size:
        raise ValueError("there is no source to choose the bins of --counts by; give --count-edges")
    return 10 ** (np.arange(np.floor(steps.min()), np.floor(steps.max()) + 2) / _BINS_PER_DECADE)
