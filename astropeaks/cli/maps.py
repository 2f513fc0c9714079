"""The search of a HEALPix map, with the files that the options put beside it."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.cli.messages import counted
from astropeaks.cli.outputs import Job
from astropeaks.cli.products import needs_inspection, with_products
from astropeaks.cli.result import Result, Search, summarize
from astropeaks.healpix.finder import HealpixFinder
from astropeaks.healpix.geometry.pixels import healpy
from astropeaks.io import SkyMap, read_map, read_positions

_FRAME_NAMES = {"galactic": "Galactic", "icrs": "equatorial", "barycentricmeanecliptic": "ecliptic"}


def prepare(job: Job, options: Namespace, settings: dict[str, Any]) -> Search:
    """Read a map and all that goes with it."""
    noise_files = {name: path for name in ("variance", "hits") if (path := getattr(options, name))}
    own_noise = not (options.data_only or noise_files)
    sky = read_map(job.file, column=options.column, hdu=options.hdu, noise=own_noise)
    if _is_mask(sky.values):
        raise ValueError("holds only 0 and 1, so it is a mask, for --mask, and no map of the sky")
    finder = _finder(options, settings)
    if options.unit:
        sky = replace(sky, unit=options.unit[0], temperature=options.unit[1])
    notes: list[str] = []
    arguments = {
        "mask": options.mask and read_mask(options.mask, notes),
        "frame": options.frame,
        "galactic_cut": options.galactic_cut,
        "polarization": options.polarization,
        **{name: _read_noise(path, name, sky, notes) for name, path in noise_files.items()},
    }

    if options.positions:
        return at_positions(job, options.positions, partial(finder, sky, **arguments), notes)

    def search() -> Result:
        inspection = finder.inspect(sky, **arguments) if needs_inspection(job, options) else None
        catalog = (
            inspection.catalog(deboost=options.deboost) if inspection else finder(sky, **arguments)
        )
        said = [*catalog.meta["notes"], *notes, *_describe(catalog.meta, sky)]
        return with_products(Result(catalog, said, summarize(catalog), inspection), job, options)

    return search


def at_positions(
    job: Job, path: Path, measure: Callable[..., QTable], notes: list[str], is_map: bool = True
) -> Search:
    """Read ``--positions``, at which a finder is to `measure`."""
    if job.targets != [job.output]:
        raise ValueError(
            "--positions searches nothing, so there is no --plot, --limit-map or --source-mask, "
            "nor any other map"
        )
    positions = read_positions(path)
    if is_map and not isinstance(positions, SkyCoord):
        raise ValueError(f"--positions {path} is in pixels, and a map needs places on the sky")

    def search() -> Result:
        catalog = measure(positions=positions)
        if masked := int(np.isnan(catalog["snr"]).sum()):
            kind = "map" if is_map else "image"
            message = f"the {kind} is masked at {counted(masked, 'position')} of {path}"
            warnings.warn(message, stacklevel=1)
        summary = f"Measured at {counted(len(catalog) - masked, 'position')}."
        return Result(catalog, [*catalog.meta["notes"], *notes], summary)

    return search


def _is_mask(values: NDArray) -> bool:
    return bool(values.min() == 0 and values.max() == 1 and np.isin(values, (0, 1)).all())


def _finder(options: Namespace, settings: dict[str, Any]) -> HealpixFinder:
    fwhm, density = options.fwhm, options.spurious_density
    if isinstance(fwhm, float):
        raise ValueError(f"for a map, --fwhm is an angle, such as {fwhm:g}arcmin or {fwhm:g}deg")
    return HealpixFinder(
        **settings | {"spurious_density": density and density / u.deg**2},
        sign=options.sign,
        beam=options.beam,
        frequency=options.frequency,
        pixel_window=not options.no_pixel_window,
    )


def _describe(meta: dict[str, Any], sky: SkyMap) -> list[str]:
    layout = f"nside {meta['nside']}, {'NESTED' if meta['nest'] else 'RING'}"
    unit = "without a unit" if sky.unit is None else f"in {sky.unit}"
    unit += f"_{sky.temperature.upper()}" if sky.temperature else ""
    return [
        f"The map is {layout}, {_FRAME_NAMES[meta['frame']]}, {unit}.",
        f"Searched {meta['sky_fraction']:.1%} of the sky for a beam of {meta['fwhm_arcmin']:.4g}'.",
    ]


def _read_beside(path: Path, notes: list[str]) -> SkyMap:
    other = read_map(path, noise=False)
    # The first note names the column, as the caller's own note does.
    notes.extend(f"{path}: {note}" for note in other.notes[1:])
    return other


def read_mask(path: Path, notes: list[str]) -> SkyMap:
    """Read ``--mask`` for a map, and say which of its columns was taken."""
    mask = _read_beside(path, notes)
    low, high = np.fmin.reduce(mask.values), np.fmax.reduce(mask.values)
    # Apodising in harmonic space rings a little beyond 0 and 1.
    if low < -0.5 or high > 1.5:
        raise ValueError(f"--mask {path} has values from {low:g} to {high:g}, and not 0 to 1")
    notes.append(f"Kept the sky where column {mask.column} of {path} is 1.")
    return mask


def _read_noise(path: Path, name: str, sky: SkyMap, notes: list[str]) -> NDArray:
    """Only the pattern of the noise is used, so its unit does not matter."""
    noise, option = _read_beside(path, notes), f"--{name} {path}"
    if noise.nside != sky.nside:
        raise ValueError(f"{option} has nside {noise.nside}, and the map {sky.nside}")
    if noise.frame and sky.frame and noise.frame != sky.frame:
        theirs, ours = _FRAME_NAMES[noise.frame], _FRAME_NAMES[sky.frame]
        raise ValueError(f"{option} is {theirs}, and the map {ours}")
    if np.fmin.reduce(noise.values) < 0:
        raise ValueError(f"{option} has negative values in its column {noise.column}")
    notes.append(f"The noise follows column {noise.column} of {path}.")
    if noise.nest == sky.nest:
        return noise.values
    return healpy().reorder(noise.values, n2r=noise.nest, r2n=sky.nest)
