"""Read the images of all the patches at the centres of HEALPix pixels."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from astropeaks.healpix.geometry.frames import rotation
from astropeaks.healpix.geometry.pixels import pixel_vectors
from astropeaks.healpix.geometry.plane import Floats
from astropeaks.healpix.geometry.rings import covering_runs, run_indices
from astropeaks.healpix.patches import NEIGHBOURS, Patch
from astropeaks.healpix.search import SkySearch


def mosaic(search: SkySearch, name: str) -> NDArray:
    """One of the patches' images on the map's pixels, each from the patch that holds it."""
    nside = search.skies[0].nside
    result = np.full(12 * nside**2, np.nan, np.float32)
    for patch, pixels, vectors in _covered(search, nside):
        own = search.tiling.owner(vectors) == search.tiling.cells.index(patch.cell)
        result[pixels[own]] = _read(patch, name, vectors[own])
    return result


def threshold_noise(search: SkySearch, nside: int) -> NDArray:
    """The amplitude that has an S/N of 1, fading from each patch's to the next across a seam."""
    total, weights = np.zeros((2, 12 * nside**2), np.float32)
    searched, width = np.zeros(total.size, bool), NEIGHBOURS * search.layout.fwhm
    for patch, pixels, vectors in _covered(search, nside):
        noise, depth = _read(patch, "threshold_noise", vectors), patch.cell.depth(vectors)
        known = noise > 0
        weight = 1 + np.sin(np.pi / 2 * np.clip(depth[known] / width, -1, 1))
        total[pixels[known]] += weight * np.log(noise[known])
        weights[pixels[known]] += weight
        searched[pixels[known & (depth > -1e-9)]] = True
    return np.exp(total / np.where(searched, weights, np.nan))


def _covered(search: SkySearch, nside: int) -> Iterator[tuple[Patch, NDArray, Floats]]:
    """Each patch, with the unmasked pixels of its core and their Galactic vectors."""
    sky = search.skies[0]
    turn = rotation("galactic", sky.frame)
    for patch in search.patches:
        plane, (rows, columns) = patch.plane.rotated(turn), patch.core
        ends = np.array([[columns.start, columns.stop], [rows.start, rows.stop]])
        half_x, half_y = abs(np.array(plane.tangents(*ends))).max(axis=1)
        pixels = run_indices(nside, covering_runs(nside, plane.axes, half_x, half_y), sky.nest)
        vectors = pixel_vectors(nside, pixels, sky.nest) @ turn
        kept = abs(vectors[:, 2]) >= math.sin(search.galactic_cut)
        if nside == sky.nside:
            kept &= search.has_data(pixels)
        yield patch, pixels[kept], vectors[kept]


def _read(patch: Patch, name: str, vectors: Floats) -> NDArray:
    """Interpolate one of a patch's images at Galactic vectors."""
    assert patch.maps is not None
    x, y = patch.plane.to_pixel(vectors)
    places = np.stack([y - patch.core[0].start, x - patch.core[1].start])
    if name == "snr":
        image = patch.maps.filtered / patch.maps.noise / patch.calibration.filter.statistics.phi_rms
    else:
        image = getattr(patch.maps, name)
    nearest = ndimage.map_coordinates(image, places, order=0, mode="nearest")
    if name.endswith("noise"):
        return nearest
    # Linear interpolation would lower a peak by a tenth.
    values = ndimage.map_coordinates(np.nan_to_num(image), places, order=3, mode="nearest")
    return np.where(np.isnan(nearest), math.nan, values)
